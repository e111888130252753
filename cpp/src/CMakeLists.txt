file(GLOB_RECURSE sources CONFIGURE_DEPENDS RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}" *.cpp)
list(FILTER sources EXCLUDE REGEX "batched/cuda/|simd/.*routines.cpp|runtime/os/")

add_library(hmglib STATIC)
add_library(hmglib::hmglib ALIAS hmglib)
target_include_directories(hmglib PUBLIC "$<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>")
target_compile_features(hmglib PUBLIC cxx_std_17)
target_link_libraries(hmglib PUBLIC Threads::Threads)

add_library(hmglib_settings INTERFACE)
target_include_directories(hmglib_settings INTERFACE ../include .)
# Only the inner loops may fuse a product and a sum, so the rest rounds alike on every processor.
target_compile_options(hmglib_settings INTERFACE -fno-math-errno -ffp-contract=off)
target_link_libraries(hmglib PRIVATE "$<BUILD_INTERFACE:hmglib_settings>")

# These two depend on options, and stand alone so that a change of those rebuilds nothing else.
set(alone core/backends.cpp backends/cpu/simd/dispatch.cpp)
list(REMOVE_ITEM sources ${alone})

if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  list(APPEND sources runtime/os/linux.cpp runtime/os/control_groups.cpp runtime/os/posix.cpp
       runtime/os/posix_file.cpp)
elseif(APPLE)
  # So do the files whose system headers define common words.
  list(APPEND alone runtime/os/macos.cpp)
  list(APPEND sources runtime/os/posix.cpp runtime/os/posix_file.cpp)
elseif(WIN32)
  list(APPEND alone runtime/os/windows.cpp runtime/os/windows_file.cpp)
  target_link_libraries(hmglib PRIVATE advapi32)
else()
  message(FATAL_ERROR "cpp/src/runtime/os has no code for ${CMAKE_SYSTEM_NAME}")
endif()
list(APPEND sources runtime/os/processor.cpp)

# Compiles the folders that follow `level` as one translation unit, which parses the headers and
# instantiates their templates once. The files of a unit must not share a file-local name:
# tests/test_units.py names any that do.
function(hmglib_add_unit name level)
  list(JOIN ARGN "|" folders)
  set(own ${sources})
  list(FILTER own INCLUDE REGEX "^(${folders})/")
  list(REMOVE_ITEM sources ${own})
  set(sources ${sources} PARENT_SCOPE)
  add_library(hmglib_${name} OBJECT ${own})
  hmglib_compile_as_one(hmglib_${name} ${level})
  target_link_libraries(hmglib_${name} PRIVATE hmglib_settings hmglib_host_thrust)
  target_sources(hmglib PRIVATE $<TARGET_OBJECTS:hmglib_${name}>)
endfunction()

hmglib_add_unit(patterns -O2 backends/batched geometry)
hmglib_add_unit(compression -O2 backends/cpu compression linalg)
hmglib_add_unit(operators -O2 core distributed krylov)
hmglib_add_unit(kernels -O2 kernels io runtime)
hmglib_add_unit(factors -O2 preconditioner likelihood kriging)
target_sources(hmglib PRIVATE ${alone} ${sources})

# The inner loops, once per instruction set.
include("${PROJECT_SOURCE_DIR}/cmake/instruction_sets.cmake")
foreach(name IN LISTS instruction_sets)
  add_library(hmglib_${name} OBJECT backends/cpu/simd/routines.cpp
              backends/cpu/simd/spectral_routines.cpp)
  target_include_directories(hmglib_${name} PRIVATE ../include .)
  target_compile_definitions(hmglib_${name} PRIVATE HMGLIB_ISA=${name})
  target_compile_options(hmglib_${name} PRIVATE -O2 -fno-math-errno -ffp-contract=fast
                         ${flags_for_${name}})
  # Keeps the steps on several vectors interleaved as they are written.
  target_compile_options(hmglib_${name} PRIVATE "$<$<CXX_COMPILER_ID:GNU>:-fno-tree-ter>")
  target_sources(hmglib PRIVATE $<TARGET_OBJECTS:hmglib_${name}>)
  string(TOUPPER ${name} capitals)
  set_property(SOURCE backends/cpu/simd/dispatch.cpp APPEND
               PROPERTY COMPILE_DEFINITIONS HMGLIB_WITH_${capitals})
endforeach()
