#include <unistd.h>

#include <atomic>

#include "backends/batched/cuda/cuda_space.hpp"
#include "backends/batched/cuda/probe.hpp"

namespace hmglib::gpu {
namespace {

/// Compute capabilities, times ten: the lowest that the kernels are written for, and the lowest
/// that CUDA 13 compiles for.
constexpr int kOldest = 60, kOldestOfCuda13 = 75;

// Atomics, since a forked child could find a mutex locked.
std::atomic<pid_t> probed_in{0};
std::atomic<std::uint64_t> proven{0};  ///< a bit per device; any beyond are probed each time

__global__ void probe() {}

std::string release_name(int version) {
  return std::to_string(version / 1000) + "." + std::to_string(version % 1000 / 10);
}

int driver_version() {
  int version = 0;
  dismiss(cudaDriverGetVersion(&version));
  return version;
}

cudaDeviceProp properties_of(int device) {
  cudaDeviceProp properties{};
  check(cudaGetDeviceProperties(&properties, device), "query the device");
  return properties;
}

std::string describe(const cudaDeviceProp& device) {
  return device.name + (", compute capability " + std::to_string(device.major)) + "." +
         std::to_string(device.minor);
}

std::string driver_obstacle() {
  const char* const forked =
      "CUDA cannot start, as in a process forked from one that used it; start processes with the "
      "method \"spawn\"";
  if (probed_in != 0 && probed_in != getpid()) return forked;
  if (driver_version() == 0) return "no NVIDIA driver is installed";
  int count = 0;
  const cudaError_t status = cudaGetDeviceCount(&count);
  dismiss(status);
  if (status == cudaErrorInsufficientDriver) {
    return "the driver supports CUDA " + release_name(driver_version()) +
           ", but this build needs " + release_name(CUDART_VERSION);
  }
  if (status == cudaErrorInitializationError) return forked;
  if (status != cudaSuccess) return cudaGetErrorString(status);
  return count > 0 ? "" : "no CUDA device is visible";
}

std::string how_to_rebuild(const cudaDeviceProp& device) {
  const int capability = 10 * device.major + device.minor;
  if (capability < kOldest) return "No build can, since the kernels need 6.0 or higher";
  return std::string("Rebuild it") + (capability < kOldestOfCuda13 ? " under CUDA 12" : "") +
         " with: pip install . -C cmake.define.CMAKE_CUDA_ARCHITECTURES=" +
         std::to_string(capability);
}

std::string launch_obstacle(int device) {
  const Scope scope(device, cudaStreamPerThread);
  const cudaError_t status =
      cudaLaunchKernel(reinterpret_cast<const void*>(probe), 1, 1, nullptr, 0, scope.stream());
  switch (status) {
    case cudaErrorNoKernelImageForDevice:
    case cudaErrorInvalidDeviceFunction:
    case cudaErrorUnsupportedPtxVersion:  // nvcc is newer than the driver
    case cudaErrorInvalidPtx:
    case cudaErrorJitCompilerNotFound:
    case cudaErrorJitCompilationDisabled: {
      dismiss(status);
      const cudaDeviceProp properties = properties_of(device);
      return "device " + std::to_string(device) + " (" + describe(properties) +
             ") cannot run this build (" + describe_build() + "): " + cudaGetErrorString(status) +
             ". " + how_to_rebuild(properties);
    }
    default:
      check(status, "launch a kernel on device " + std::to_string(device));
      scope.finish();
      return "";
  }
}

}  // namespace

std::string obstacle_on(int device) {
  if (const std::string obstacle = driver_obstacle(); !obstacle.empty()) return obstacle;
  probed_in = getpid();
  try {
    if (device == kHost) check(cudaGetDevice(&device), "find the current device");
    const std::uint64_t bit = device >= 0 && device < 64 ? std::uint64_t{1} << device : 0;
    if (proven & bit) return "";
    const std::string obstacle = launch_obstacle(device);
    if (obstacle.empty()) proven |= bit;
    return obstacle;
  } catch (const Error& error) {
    // The device may be full or taken, which can pass.
    return error.what();
  }
}

std::string describe_build() {
  return "CUDA " + release_name(CUDART_VERSION) + " for " HMGLIB_ARCHITECTURES;
}

std::string describe_machine() {
  if (!driver_obstacle().empty()) return "";
  std::string text = "; driver for CUDA " + release_name(driver_version());
  int count = 0;
  check(cudaGetDeviceCount(&count), "count the devices");
  for (int device = 0; device < count; ++device) {
    const cudaDeviceProp properties = properties_of(device);
    text += "; device " + std::to_string(device) + ": " + describe(properties) + ", " +
            describe_bytes(static_cast<Index>(properties.totalGlobalMem));
  }
  return text;
}

}  // namespace hmglib::gpu
