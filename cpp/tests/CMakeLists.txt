find_package(doctest 2.4.9 CONFIG QUIET)
if(NOT doctest_FOUND)
  message(FATAL_ERROR "HMGLIB_TESTS needs doctest 2.4.9 or later: apt-get install doctest-dev, "
                      "or set doctest_DIR to the folder of doctestConfig.cmake")
endif()

add_library(test_settings INTERFACE)
target_include_directories(test_settings INTERFACE ../src)
target_compile_options(test_settings INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:-O1>")

# Unoptimised, and with each assertion a single call, doctest adds little to the build.
add_library(test_main OBJECT main.cpp)
target_include_directories(test_main PRIVATE ../include ../src)
target_compile_options(test_main PRIVATE -O0)
target_compile_definitions(test_main PUBLIC DOCTEST_CONFIG_SUPER_FAST_ASSERTS)
target_link_libraries(test_main PUBLIC doctest::doctest)

# Thrust binds references to null on purpose. A null that is followed still faults.
add_library(sanitized INTERFACE)
set(sanitizers -fsanitize=address,undefined -fno-sanitize=null -fno-sanitize-recover=all)
if(NOT WIN32 AND NOT CMAKE_CROSSCOMPILING)
  target_compile_options(sanitized INTERFACE ${sanitizers} -g1)
  target_link_options(sanitized INTERFACE ${sanitizers})
endif()

set(libraries_for_host hmglib hmglib_host_thrust)
set(libraries_for_sanitized ${libraries_for_host} sanitized)
set(libraries_for_simulated hmglib_simulated)

# Builds the program <suite>_<kind> from <suite>_test.cpp, or from the further arguments.
function(hmglib_add_test suite kind)
  if(NOT ARGN)
    set(ARGN ${suite}_test.cpp)
  endif()
  add_executable(${suite}_${kind} ${ARGN})
  target_link_libraries(${suite}_${kind} PRIVATE test_main test_settings ${libraries_for_${kind}})
  add_test(NAME ${suite}_${kind} COMMAND ${suite}_${kind})
  # doctest would let a program pass that holds no test.
  set_tests_properties(${suite}_${kind} PROPERTIES FAIL_REGULAR_EXPRESSION "test cases: +0 ")
endfunction()

# The batched source in the host's space. Sanitizers see undefined behaviour, which ptxsim cannot.
foreach(suite patterns geometry linear_algebra spectral)
  hmglib_add_test(${suite} sanitized)
endforeach()
hmglib_add_test(functor host)

# Host code: a line per file.
if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  hmglib_add_test(control_groups host)
endif()
hmglib_add_test(interpolative_decomposition host)
hmglib_add_test(kernels host)
hmglib_add_test(preconditioner host)
hmglib_add_test(sampler host)
hmglib_add_test(system host)

if(HMGLIB_PTXSIM)
  add_test(NAME ptxsim COMMAND ${ptxsim_build} test)

  hmglib_add_test(functor simulated functor_test.cu)
  set_target_properties(functor_simulated PROPERTIES CUDA_STANDARD 17 CUDA_ARCHITECTURES 75-virtual)
  target_compile_options(functor_simulated PRIVATE --no-compress -lineinfo)

  # The real adapter to MAGMA, on a stand-in that enforces MAGMA's contract.
  hmglib_add_test(magma simulated magma_test.cpp magma/stand_in.cpp
                  ../src/backends/batched/cuda/magma.cpp)
  target_include_directories(magma_simulated PRIVATE magma)
  set_tests_properties(magma_simulated PROPERTIES ENVIRONMENT PTXSIM_DEVICES=3)
endif()
