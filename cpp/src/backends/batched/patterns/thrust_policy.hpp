// How Thrust's algorithms run in this space.
#pragma once

#include <thrust/execution_policy.h>

#include "backends/batched/patterns/space.hpp"

#ifdef __CUDACC__
#include <thrust/system/cuda/execution_policy.h>
#include <thrust/system_error.h>
#endif

namespace hmglib::HMGLIB_SPACE {

#ifdef __CUDACC__

/// Gives Thrust its temporaries from the workspace.
struct WorkspaceAllocator {
  using value_type = char;
  char* allocate(std::ptrdiff_t bytes) {
    return static_cast<char*>(gpu::allocate(static_cast<std::size_t>(bytes)));
  }
  void deallocate(char* memory, std::size_t) { release(memory); }
};

template <class Algorithm>
auto with_policy(Algorithm algorithm) {
  poll();
  WorkspaceAllocator allocator;
  try {
    return algorithm(thrust::cuda::par_nosync(allocator).on(Scope::current->stream()));
  } catch (const thrust::system_error& error) {
    check(static_cast<cudaError_t>(error.code().value()), "run a Thrust algorithm");
    throw BackendError(error.what());
  }
}

#else

/// Calls algorithm(policy) with the Thrust policy of this space. On the host that is the
/// sequential one, which beats OpenMP at sorting and by-key algorithms, and survives a fork.
template <class Algorithm>
auto with_policy(Algorithm algorithm) {
  poll();
  return algorithm(thrust::seq);
}

#endif

}  // namespace hmglib::HMGLIB_SPACE
