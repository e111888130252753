# Links the same device code a second time, to ci/ptxsim in place of the CUDA runtime.
if(NOT TARGET hmglib_cuda)
  message(FATAL_ERROR "HMGLIB_PTXSIM needs the back end \"cuda\", and so nvcc")
endif()
target_compile_options(hmglib_cuda PRIVATE "$<$<COMPILE_LANGUAGE:CUDA>:--no-compress;-lineinfo>")

set(ptxsim_source "${PROJECT_SOURCE_DIR}/ci/ptxsim")
set(ptxsim_folder "${PROJECT_BINARY_DIR}/ptxsim")
cmake_path(GET CMAKE_CUDA_COMPILER PARENT_PATH nvcc_folder)
set(ptxsim_build "${CMAKE_COMMAND}" -E env "PATH=${nvcc_folder}:$ENV{PATH}"
                 "${ptxsim_source}/build" "${ptxsim_folder}")
add_custom_target(ptxsim COMMAND ${ptxsim_build} BYPRODUCTS "${ptxsim_folder}/libptxsim.so" VERBATIM)

# It names the library by its file, which leaves the real runtime out.
add_library(hmglib_simulated INTERFACE)
add_dependencies(hmglib_simulated hmglib ptxsim)
target_include_directories(hmglib_simulated INTERFACE cpp/include cpp/src)
target_include_directories(hmglib_simulated SYSTEM INTERFACE "${ptxsim_source}/src"
                           ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
target_link_libraries(hmglib_simulated INTERFACE $<TARGET_FILE:hmglib>
                      "${ptxsim_folder}/libptxsim.so" Threads::Threads)

if(HMGLIB_PYTHON)
  Python_add_library(simulated_plugin MODULE WITH_SOABI cpp/bindings/cuda/plugin.cpp)
  set_target_properties(simulated_plugin PROPERTIES OUTPUT_NAME _cuda
                        LIBRARY_OUTPUT_DIRECTORY "${ptxsim_folder}")
  target_link_libraries(simulated_plugin PRIVATE hmglib_simulated)
  target_link_options(simulated_plugin PRIVATE LINKER:--exclude-libs,ALL)
endif()
