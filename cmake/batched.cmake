# The back end "cuda", where nvcc is found.
set(HMGLIB_CUDA AUTO CACHE STRING "Build the CUDA back end: AUTO, ON or OFF")
set(HMGLIB_MAGMA AUTO CACHE STRING "Use MAGMA's batched GEMV on CUDA: AUTO, ON or OFF")

set(batched "${PROJECT_SOURCE_DIR}/cpp/src/backends/batched")

if(NOT HMGLIB_CUDA)
  return()
endif()
if(NOT CMAKE_SYSTEM_NAME STREQUAL "Linux")
  if(NOT HMGLIB_CUDA STREQUAL "AUTO")
    message(FATAL_ERROR "The back end \"cuda\" is built only on Linux")
  endif()
  return()
endif()
if(HMGLIB_CUDA STREQUAL "AUTO")
  include(CheckLanguage)
  check_language(CUDA)
  if(NOT CMAKE_CUDA_COMPILER)
    message(STATUS "No working nvcc was found, so the back end \"cuda\" is left out")
    return()
  endif()
endif()

if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  set(CMAKE_CUDA_ARCHITECTURES OFF)
endif()
set(CMAKE_CUDA_RUNTIME_LIBRARY None)  # it is linked by its path, below
enable_language(CUDA)
if(CMAKE_CUDA_COMPILER_VERSION VERSION_LESS 12)
  if(NOT HMGLIB_CUDA STREQUAL "AUTO")
    message(FATAL_ERROR "The back end \"cuda\" needs CUDA 12 or later")
  endif()
  message(STATUS "nvcc is older than CUDA 12, so the back end \"cuda\" is left out")
  return()
endif()

if(CMAKE_CUDA_ARCHITECTURES)
  string(REPLACE ";" ", " architectures "${CMAKE_CUDA_ARCHITECTURES}")
  set(generate)
elseif(HMGLIB_PTXSIM)
  # One pass of nvcc's front end serves the simulator, and ptxas with its count of registers.
  set(architectures "sm_80, sm_90 and PTX 75")
  set(generate -arch=compute_75 -code=sm_80,sm_90,compute_75)
else()
  include(cmake/architectures.cmake)
  hmglib_find_architectures(known present)
  hmglib_choose_architectures("${known}" "${present}" generate architectures)
endif()
message(STATUS "The back end \"cuda\" is built for ${architectures}")

# This governs only the host code that queues the work. Device code is always optimised in full.
string(REPLACE -O3 -O1 CMAKE_CUDA_FLAGS_RELEASE "${CMAKE_CUDA_FLAGS_RELEASE}")
file(GLOB_RECURSE cuda_sources CONFIGURE_DEPENDS "${batched}/cuda/*.cu")
add_library(hmglib_cuda OBJECT ${cuda_sources})
set_target_properties(hmglib_cuda PROPERTIES CUDA_STANDARD 17 CUDA_VISIBILITY_PRESET hidden)
target_include_directories(hmglib_cuda PRIVATE cpp/include cpp/src)
target_compile_definitions(hmglib_cuda PRIVATE "HMGLIB_ARCHITECTURES=\"${architectures}\"")
# CCCL 3.3.0 to 3.3.3 let a scan's kernel overlap the one before it on any GPU from 9.0 on, although
# only code compiled for compute_90 or higher then waits for it (NVIDIA/cccl#9134). The architectures
# may be the user's, and PTX runs on later GPUs, so nothing may overlap.
target_compile_definitions(hmglib_cuda PRIVATE CCCL_DISABLE_PDL)
target_compile_options(hmglib_cuda PRIVATE
  "$<$<COMPILE_LANGUAGE:CUDA>:${generate};--extended-lambda;-Werror=cross-execution-space-call>"
  "$<$<AND:$<COMPILE_LANGUAGE:CUDA>,$<BOOL:${HMGLIB_WERROR}>>:-Werror=all-warnings>")
target_sources(hmglib PRIVATE $<TARGET_OBJECTS:hmglib_cuda>)
set_target_properties(hmglib PROPERTIES CUDA_ARCHITECTURES "${CMAKE_CUDA_ARCHITECTURES}")
set_source_files_properties(cpp/src/core/backends.cpp TARGET_DIRECTORY hmglib
                            PROPERTIES COMPILE_DEFINITIONS HMGLIB_WITH_CUDA)

# By its path, so that a project that links the installed library need not enable CUDA.
find_library(HMGLIB_CUDART cudart_static REQUIRED HINTS ${CMAKE_CUDA_IMPLICIT_LINK_DIRECTORIES}
             "${CMAKE_CUDA_COMPILER_TOOLKIT_ROOT}/lib64" "${CMAKE_CUDA_COMPILER_TOOLKIT_ROOT}/lib")
target_link_libraries(hmglib PRIVATE "${HMGLIB_CUDART}" ${CMAKE_DL_LIBS} rt)

set(magma_adapter no_magma.cpp)
if(HMGLIB_PTXSIM)
  if(HMGLIB_MAGMA AND NOT HMGLIB_MAGMA STREQUAL "AUTO")
    message(FATAL_ERROR "MAGMA cannot run under ptxsim: turn HMGLIB_MAGMA or HMGLIB_PTXSIM off")
  endif()
elseif(HMGLIB_MAGMA)
  find_path(HMGLIB_MAGMA_INCLUDE magma_v2.h HINTS ${MAGMA_ROOT} ENV MAGMA_ROOT
            PATHS /usr/local/magma PATH_SUFFIXES include)
  find_library(HMGLIB_MAGMA_LIBRARY libmagma.so HINTS ${MAGMA_ROOT} ENV MAGMA_ROOT
               PATHS /usr/local/magma PATH_SUFFIXES lib lib64)
  set(magma_folders "${HMGLIB_MAGMA_INCLUDE}" ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
  set(magma_problem "magma_v2.h or libmagma.so was not found: set MAGMA_ROOT")
  set(magma_works OFF)
  if(HMGLIB_MAGMA_INCLUDE AND HMGLIB_MAGMA_LIBRARY)
    # Its headers need those of cuBLAS and cuSPARSE, and the adapter needs 32-bit integers.
    set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
    set(folders "${PROJECT_SOURCE_DIR}/cpp/include;${PROJECT_SOURCE_DIR}/cpp/src;${magma_folders}")
    try_compile(magma_compiles "${PROJECT_BINARY_DIR}/magma" "${batched}/cuda/magma.cpp"
                CMAKE_FLAGS "-DINCLUDE_DIRECTORIES=${folders}" OUTPUT_VARIABLE magma_problem)
    unset(CMAKE_TRY_COMPILE_TARGET_TYPE)
    set(magma_works ${magma_compiles})
  endif()
  if(magma_works)
    message(STATUS "Found MAGMA: ${HMGLIB_MAGMA_LIBRARY}")
    set(magma_adapter magma.cpp)
    target_include_directories(hmglib_cuda SYSTEM PRIVATE ${magma_folders})
    target_link_libraries(hmglib PRIVATE "${HMGLIB_MAGMA_LIBRARY}")
  elseif(NOT HMGLIB_MAGMA STREQUAL "AUTO")
    message(FATAL_ERROR "MAGMA is not usable: ${magma_problem}")
  else()
    message(STATUS "No usable MAGMA was found, so the built-in batched GEMV serves")
  endif()
endif()
target_sources(hmglib_cuda PRIVATE "${batched}/cuda/${magma_adapter}")
