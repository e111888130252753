// What kernels need whose threads work together.
#pragma once

#include "backends/batched/patterns/space.hpp"

namespace hmglib::gpu {

inline constexpr int kWarp = 32;
inline constexpr unsigned kAllLanes = 0xffffffff;
/// The shared memory that a block gets on every device without asking for more.
inline constexpr Index kSharedBytes = 48 * 1024;

/// How many lanes of a mask come before this thread's.
__device__ __forceinline__ int lanes_before(unsigned mask) {
  return __popc(mask & ((1u << threadIdx.x % kWarp) - 1));
}

/// Queues kernel(arguments...) on the current stream, with `shared` bytes of dynamic shared memory.
template <class... Parameters, class... Arguments>
void launch_blocks(void (*kernel)(Parameters...), Index blocks, int threads, Index shared,
                   const Arguments&... arguments) {
  if (blocks == 0) return;
  kernel<<<static_cast<unsigned>(blocks), threads, static_cast<std::size_t>(shared),
           Scope::current->stream()>>>(arguments...);
  check(cudaGetLastError(), "launch a kernel");
}

}  // namespace hmglib::gpu
