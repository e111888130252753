// The programming model: arrays in one memory space, launches of independent threads, atomics.
//
// Code above this header is compiled once per space, into the namespace hmglib::HMGLIB_SPACE, so
// that no function is shared between spaces. Each space offers what host_space.hpp documents.
#pragma once

#ifdef __CUDACC__
#define HMGLIB_SPACE gpu
#include "backends/batched/cuda/cuda_space.hpp"
#include "backends/batched/patterns/device_array.hpp"
#else
#define HMGLIB_SPACE host
#include "backends/batched/patterns/host_space.hpp"
#endif

namespace hmglib::HMGLIB_SPACE {

/// A launch of threads that do a few operations each.
template <class Body>
void launch(Index count, Body body) {
  launch(count, 1, body);
}

}  // namespace hmglib::HMGLIB_SPACE
