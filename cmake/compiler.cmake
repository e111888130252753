# The compiler, the language, the warnings, and how a target is compiled as one translation unit.
if(MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM")
  message(FATAL_ERROR "The inner loops need the vector extensions and the options of GCC or Clang. "
                      "On Windows, pass -G Ninja -DCMAKE_CXX_COMPILER=clang++")
elseif(WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  message(FATAL_ERROR "On Windows, GCC spills AVX registers to a misaligned stack: use Clang")
endif()
if(WIN32)
  add_compile_definitions(NOMINMAX WIN32_LEAN_AND_MEAN _CRT_SECURE_NO_WARNINGS)
  add_compile_options(-fno-delayed-template-parsing)
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(
  "$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;$<$<BOOL:${HMGLIB_WERROR}>:-Werror>>")

# `level` is the optimisation in a release. The linker keeps any one copy of an inline function, so
# no level may be below -O1.
function(hmglib_compile_as_one target level)
  set_target_properties(${target} PROPERTIES UNITY_BUILD ${HMGLIB_UNITY} UNITY_BUILD_BATCH_SIZE 0
                        UNITY_BUILD_RELOCATABLE ON)
  target_compile_options(${target} PRIVATE "$<$<CONFIG:Release>:${level}>")
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # At -O2, GCC would vectorise only loops of a known length. It collects garbage from 512 MiB on.
    target_compile_options(${target} PRIVATE -fvect-cost-model=dynamic
                           --param=ggc-min-heapsize=524288)
  endif()
endfunction()
