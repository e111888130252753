# A project that uses an installed hmglib: cmake -S . -B build -DCMAKE_PREFIX_PATH=<prefix>
cmake_minimum_required(VERSION 3.24)
project(hmglib_examples LANGUAGES CXX)

find_package(hmglib 0.1 REQUIRED)

enable_testing()
foreach(example tour errors)
  add_executable(${example} ${example}.cpp)
  target_link_libraries(${example} PRIVATE hmglib::hmglib)
  add_test(NAME ${example} COMMAND ${example})
endforeach()
