find_package(doctest 2.4.9 CONFIG QUIET)
if(NOT doctest_FOUND)
  message(FATAL_ERROR "HMGLIB_TESTS needs doctest 2.4.9 or later: apt-get install doctest-dev, "
                      "or set doctest_DIR to the folder of doctestConfig.cmake")
endif()

add_library(test_settings INTERFACE)
target_include_directories(test_settings INTERFACE ../src magma)
target_compile_options(test_settings INTERFACE -O1)
target_link_libraries(test_settings INTERFACE hmglib hmglib_host_thrust)

# Unoptimised, and with each assertion a single call, doctest adds little to the build.
add_library(test_main OBJECT main.cpp)
target_include_directories(test_main PRIVATE ../src)
target_compile_options(test_main PRIVATE -O0)
target_compile_definitions(test_main PUBLIC DOCTEST_CONFIG_SUPER_FAST_ASSERTS)
target_link_libraries(test_main PUBLIC doctest::doctest hmglib)

add_library(in_checking_space INTERFACE)
target_compile_definitions(in_checking_space INTERFACE HMGLIB_CHECKING HMGLIB_WITH_MAGMA)
# Thrust binds references to null on purpose. A null that is followed still faults.
set(sanitizers -fsanitize=address,undefined -fno-sanitize=null -fno-sanitize-recover=all)
target_compile_options(in_checking_space INTERFACE ${sanitizers} -g1)
target_link_options(in_checking_space INTERFACE ${sanitizers})

# The real adapter to MAGMA, on a stand-in that enforces MAGMA's contract.
add_library(magma_stand_in STATIC ../src/backends/batched/cuda/magma.cpp magma/stand_in.cpp
            ../src/backends/batched/patterns/algorithms.cpp)
target_link_libraries(magma_stand_in PRIVATE test_settings in_checking_space)

# The batched back end in the checking space. It takes the place of "cuda".
add_library(simulated_device OBJECT simulated_device.cpp)
target_link_libraries(simulated_device PUBLIC test_settings in_checking_space magma_stand_in)

# Builds <suite>_test.cpp as the program <suite>_<space>. Further arguments are libraries.
function(hmglib_add_test suite space)
  add_executable(${suite}_${space} ${suite}_test.cpp)
  target_link_libraries(${suite}_${space} PRIVATE test_main test_settings ${ARGN})
  add_test(NAME ${suite}_${space} COMMAND ${suite}_${space})
  # doctest would let a program pass that holds no test.
  set_tests_properties(${suite}_${space} PROPERTIES FAIL_REGULAR_EXPRESSION "test cases: +0 ")
endfunction()

# Device code is built twice: for the host's space, and for the checking space under sanitizers.
foreach(suite patterns geometry linear_algebra spectral)
  hmglib_add_test(${suite} host)
  hmglib_add_test(${suite} checking in_checking_space magma_stand_in)
endforeach()
hmglib_add_test(planted_bugs checking in_checking_space magma_stand_in)
hmglib_add_test(backend checking simulated_device)

# Host code: a line per file.
hmglib_add_test(control_groups host)
hmglib_add_test(interpolative_decomposition host)
hmglib_add_test(preconditioner host)
hmglib_add_test(sampler host)

if(HMGLIB_PYTHON)
  Python_add_library(simulated_plugin MODULE WITH_SOABI ../bindings/cuda/plugin.cpp)
  set_target_properties(simulated_plugin PROPERTIES OUTPUT_NAME _cuda)
  target_link_libraries(simulated_plugin PRIVATE simulated_device)
  target_link_options(simulated_plugin PRIVATE LINKER:--exclude-libs,ALL)
endif()
