// A CUDA device's memory space. Work is queued on the stream of this thread's innermost Scope.
#pragma once

#include <cuda_runtime.h>

#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "hmglib/errors.hpp"
#include "runtime/memory.hpp"
#include "runtime/portable.hpp"
#include "runtime/threads.hpp"

namespace hmglib::gpu {

/// Takes an error that cannot be reported, so that no later call is blamed for it.
inline void dismiss(cudaError_t status) {
  if (status != cudaSuccess) cudaGetLastError();
}

inline void check(cudaError_t status, const std::string& action) {
  if (status == cudaSuccess) return;
  dismiss(status);
  const std::string message = "CUDA cannot " + action + ": " + cudaGetErrorString(status);
  if (status == cudaErrorMemoryAllocation) throw OutOfMemory(message);
  throw BackendError(message);
}

/// The library's own pool on a device, which keeps freed memory for reuse until it is trimmed.
/// Null if the device has no pools.
inline cudaMemPool_t workspace_of(int device) {
  static auto& mutex = *new std::mutex;
  static auto& pools = *new std::map<int, cudaMemPool_t>;
  const std::lock_guard<std::mutex> lock(mutex);
  if (const auto known = pools.find(device); known != pools.end()) return known->second;
  int supported = 0;
  check(cudaDeviceGetAttribute(&supported, cudaDevAttrMemoryPoolsSupported, device),
        "query the device");
  cudaMemPool_t pool = nullptr;
  if (supported) {
    cudaMemPoolProps properties{};
    properties.allocType = cudaMemAllocationTypePinned;
    properties.location.type = cudaMemLocationTypeDevice;
    properties.location.id = device;
    check(cudaMemPoolCreate(&pool, &properties), "create a memory pool");
    std::uint64_t kept = UINT64_MAX;
    check(cudaMemPoolSetAttribute(pool, cudaMemPoolAttrReleaseThreshold, &kept),
          "set up a memory pool");
  }
  return pools[device] = pool;
}

class Scope {
 public:
  Scope(int device, void* stream) : stream_(static_cast<cudaStream_t>(stream)), outer_(current) {
    check(cudaGetDevice(&previous_), "find the current device");
    device_ = device == kHost ? previous_ : device;
    pool_ = workspace_of(device_);
    check(cudaSetDevice(device_), "select device " + std::to_string(device_));
    current = this;
  }
  ~Scope() {
    // After an exception too, no work may outlive the caller's arrays.
    dismiss(cudaStreamSynchronize(stream_));
    if (previous_ != device_) dismiss(cudaSetDevice(previous_));
    current = outer_;
  }
  Scope(const Scope&) = delete;
  Scope& operator=(const Scope&) = delete;

  int device() const { return device_; }
  cudaStream_t stream() const { return stream_; }
  cudaMemPool_t pool() const { return pool_; }
  void finish() const {
    check(cudaStreamSynchronize(stream_), "finish its work");
    held_.clear();
  }
  /// A copy of host memory that lasts until the queued work is finished.
  const void* hold(const void* from, std::size_t bytes) const {
    const auto* const first = static_cast<const char*>(from);
    return held_.emplace_back(first, first + bytes).data();
  }

  static inline thread_local const Scope* current = nullptr;

 private:
  cudaStream_t stream_;
  const Scope* outer_;
  int device_ = 0, previous_ = 0;
  cudaMemPool_t pool_ = nullptr;
  mutable std::vector<std::vector<char>> held_;
};

inline Index free_memory() {
  std::size_t free = 0, total = 0;
  check(cudaMemGetInfo(&free, &total), "measure free memory");
  std::uint64_t reserved = 0, used = 0;
  if (const cudaMemPool_t pool = Scope::current->pool()) {
    check(cudaMemPoolGetAttribute(pool, cudaMemPoolAttrReservedMemCurrent, &reserved),
          "measure its pool");
    check(cudaMemPoolGetAttribute(pool, cudaMemPoolAttrUsedMemCurrent, &used), "measure its pool");
  }
  return static_cast<Index>(free + reserved) - static_cast<Index>(used);
}

inline void trim_workspace() {
  const Scope& scope = *Scope::current;
  scope.finish();
  if (scope.pool()) check(cudaMemPoolTrimTo(scope.pool(), 0), "trim its pool");
}

/// Calls attempt() for `bytes` of memory, and once more with the workspace trimmed if that fails.
template <class Attempt>
void obtain(std::size_t bytes, Attempt attempt) {
  cudaError_t status = attempt();
  if (status == cudaErrorMemoryAllocation) {
    dismiss(status);
    trim_workspace();
    status = attempt();
  }
  if (status != cudaSuccess) {
    check(status, "allocate " + describe_bytes(static_cast<Index>(bytes)) + " on the device");
  }
}

inline void* allocate(std::size_t bytes) {
  const Scope& scope = *Scope::current;
  void* memory = nullptr;
  obtain(bytes, [&] {
    return scope.pool() ? cudaMallocFromPoolAsync(&memory, bytes, scope.pool(), scope.stream())
                        : cudaMalloc(&memory, bytes);
  });
  return memory;
}

inline void release(void* memory) {
  const Scope* const scope = Scope::current;
  dismiss(scope && scope->pool() ? cudaFreeAsync(memory, scope->stream()) : cudaFree(memory));
}

inline void copy(void* to, const void* from, std::size_t bytes, cudaMemcpyKind kind) {
  check(cudaMemcpyAsync(to, from, bytes, kind, Scope::current->stream()), "copy memory");
}

inline void copy_within(void* to, const void* from, std::size_t bytes) {
  copy(to, from, bytes, cudaMemcpyDeviceToDevice);
}

inline void upload(void* to, const void* from, std::size_t bytes) {
  // A choice: copying so much on the host takes about as long as waiting for an idle device.
  constexpr std::size_t kMostHeld = 1 << 16;
  const bool held = bytes <= kMostHeld;
  copy(to, held ? Scope::current->hold(from, bytes) : from, bytes, cudaMemcpyHostToDevice);
  if (!held) Scope::current->finish();
}

inline void download(void* to, const void* from, std::size_t bytes) {
  copy(to, from, bytes, cudaMemcpyDeviceToHost);
  Scope::current->finish();
  poll();
}

inline void clear(void* memory, std::size_t bytes) {
  check(cudaMemsetAsync(memory, 0, bytes, Scope::current->stream()), "clear memory");
}

inline constexpr int kThreadsPerBlock = 128;

/// Four blocks per multiprocessor allow 128 registers. Left to choose, ptxas gives fewer to bodies
/// that call a composed kernel's function, and spills.
template <class Body>
__global__ void __launch_bounds__(kThreadsPerBlock, 4)
    run_threads(Index begin, Index end, Body body) {
  const Index i = begin + Index{blockIdx.x} * kThreadsPerBlock + threadIdx.x;
  if (i < end) body(i);
}

/// Long work is launched in slices that still fill the device, so that it can be interrupted.
template <class Body>
void launch(Index count, Index cost, Body body) {
  const Index slice = greater((Index{1} << 34) / (cost + 1), Index{1} << 19);
  for (Index begin = 0; begin < count; begin += slice) {
    if (begin > 0) {
      Scope::current->finish();
      poll(static_cast<double>(begin) / static_cast<double>(count));
    }
    const Index end = lesser(begin + slice, count);
    const auto blocks = static_cast<unsigned>(divide_up(end - begin, kThreadsPerBlock));
    run_threads<<<blocks, kThreadsPerBlock, 0, Scope::current->stream()>>>(begin, end, body);
    check(cudaGetLastError(), "launch a kernel");
  }
}

// The host halves of the atomics exist only because launched lambdas are compiled for both sides.
HMGLIB_INLINE Index atomic_add(Index* counter, Index amount) {
#ifdef __CUDA_ARCH__
  return static_cast<Index>(atomicAdd(reinterpret_cast<unsigned long long*>(counter),
                                      static_cast<unsigned long long>(amount)));
#else
  return (*counter += amount) - amount;
#endif
}

HMGLIB_INLINE void atomic_max(Index* most, Index value) {
#ifdef __CUDA_ARCH__
  atomicMax(reinterpret_cast<long long*>(most), static_cast<long long>(value));
#else
  *most = greater(*most, value);
#endif
}

template <class Code>
void run_foreign(Code code) {
  code(Scope::current->device(), Scope::current->stream());
  check(cudaGetLastError(), "launch a kernel from outside the library");
}

}  // namespace hmglib::gpu
