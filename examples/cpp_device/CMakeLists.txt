# A CUDA project that uses an installed hmglib: cmake -S . -B build -DCMAKE_PREFIX_PATH=<prefix>
cmake_minimum_required(VERSION 3.24)
project(hmglib_device_example LANGUAGES CXX CUDA)

find_package(hmglib 0.1 REQUIRED)

add_executable(functor functor.cu)
target_link_libraries(functor PRIVATE hmglib::hmglib)
