# The language, the warnings, and how a target is compiled as one translation unit.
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
