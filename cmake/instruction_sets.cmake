# Sets `instruction_sets` to those that the inner loops are built for, and `flags_for_<set>`.
set(flags_for_baseline)
set(flags_for_avx2 -mavx2 -mfma -mtune=skylake)
set(flags_for_avx512 -mavx512f -mavx512dq -mavx512vl -mfma)

# The compiler knows its target. CMAKE_SYSTEM_PROCESSOR does not follow CMAKE_OSX_ARCHITECTURES.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" HMGLIB_X86_64)

set(instruction_sets baseline)
if(HMGLIB_X86_64 AND HMGLIB_NATIVE)
  execute_process(COMMAND "${CMAKE_CXX_COMPILER}" -march=native -dM -E
                          "${PROJECT_SOURCE_DIR}/cpp/include/hmglib/array.hpp" -std=c++17
                  OUTPUT_VARIABLE macros COMMAND_ERROR_IS_FATAL ANY)
  if(macros MATCHES "__AVX512DQ__" AND macros MATCHES "__AVX512VL__")
    set(instruction_sets avx512)
  elseif(macros MATCHES "__AVX2__" AND macros MATCHES "__FMA__")
    set(instruction_sets avx2)
  endif()
elseif(HMGLIB_X86_64)
  list(APPEND instruction_sets avx2 avx512)
endif()
message(STATUS "The inner loops are built for ${instruction_sets}")
