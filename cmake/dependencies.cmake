# Third-party headers come from Python packages, or from the system where those are missing.
find_package(Threads REQUIRED)
if(HMGLIB_PYTHON)
  find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
else()
  find_package(Python QUIET COMPONENTS Interpreter)
endif()

set(HMGLIB_PYTHON_PATH)
if(Python_EXECUTABLE)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import sys; print(*filter(None, sys.path), sep=';', end='')"
    OUTPUT_VARIABLE HMGLIB_PYTHON_PATH)
  string(REPLACE "\\" "/" HMGLIB_PYTHON_PATH "${HMGLIB_PYTHON_PATH}")
endif()

# Sets `variable` to the folder that holds `header`. An isolated build has its packages in a new
# place each time, so a cached folder that is gone is looked up again.
function(hmglib_find_header variable header package)
  if(${variable} AND NOT EXISTS "${${variable}}/${header}")
    unset(${variable} CACHE)
  endif()
  find_path(${variable} ${header} HINTS ${HMGLIB_PYTHON_PATH} PATHS /usr/local/cuda
            PATH_SUFFIXES ${ARGN} NO_CMAKE_FIND_ROOT_PATH)
  if(NOT ${variable})
    message(FATAL_ERROR "${header} was not found: pip install ${package}, or set ${variable}")
  endif()
endfunction()

# Thrust's package has no wheel for macOS, but those for Linux hold only headers.
set(thrust_package nvidia-cuda-cccl==13.0.85)
set(thrust_download "${PROJECT_BINARY_DIR}/thrust")
if(APPLE AND Python_EXECUTABLE AND NOT HMGLIB_THRUST_DIR AND NOT EXISTS "${thrust_download}")
  message(STATUS "Downloading ${thrust_package} with pip")
  execute_process(COMMAND "${Python_EXECUTABLE}" -m pip install --quiet --no-deps --only-binary :all:
                          --platform manylinux2014_x86_64 --target "${thrust_download}"
                          ${thrust_package})
endif()
list(PREPEND HMGLIB_PYTHON_PATH "${thrust_download}")
hmglib_find_header(HMGLIB_THRUST_DIR thrust/version.h ${thrust_package} nvidia/cu13/include/cccl
                   include/cccl)
add_library(hmglib_host_thrust INTERFACE)
target_include_directories(hmglib_host_thrust SYSTEM INTERFACE "${HMGLIB_THRUST_DIR}")
target_compile_definitions(hmglib_host_thrust INTERFACE
                           THRUST_DEVICE_SYSTEM=THRUST_DEVICE_SYSTEM_CPP)
if(WIN32)
  target_compile_options(hmglib_host_thrust INTERFACE
                         "--include=${PROJECT_SOURCE_DIR}/cpp/src/runtime/os/windows_thrust.hpp")
endif()

if(HMGLIB_PYTHON)
  hmglib_find_header(HMGLIB_DLPACK_DIR dlpack/dlpack.h apache-tvm-ffi tvm_ffi/include)
  find_package(pybind11 2.12 CONFIG REQUIRED HINTS ${HMGLIB_PYTHON_PATH}
               PATH_SUFFIXES pybind11/share/cmake/pybind11)
endif()
