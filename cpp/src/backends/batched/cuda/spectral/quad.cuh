// Four adjacent numbers of a tensor's row, in one thread's registers.
#pragma once

#include "backends/batched/cuda/spectral/schedule.cuh"

namespace hmglib::gpu {

struct Quad {
  double values[kQuad] = {};

  /// `from` lies on a 16-byte boundary, as all rows do.
  __device__ __forceinline__ static Quad load(const double* from) {
    const double2 low = reinterpret_cast<const double2*>(from)[0];
    const double2 high = reinterpret_cast<const double2*>(from)[1];
    return {{low.x, low.y, high.x, high.y}};
  }

  __device__ __forceinline__ void store(double* to) const {
    reinterpret_cast<double2*>(to)[0] = {values[0], values[1]};
    reinterpret_cast<double2*>(to)[1] = {values[2], values[3]};
  }

  __device__ __forceinline__ void add(double factor, const Quad& other) {
#pragma unroll
    for (int k = 0; k < kQuad; ++k) values[k] += factor * other.values[k];
  }

  /// Adds Σ_k factors[k] rows[k], where the rows lie `stride` apart.
  __device__ __forceinline__ void add_rows(const double* factors, const double* rows, int stride,
                                           int count) {
#pragma unroll 4
    for (int k = 0; k < count; ++k, rows += stride) add(factors[k], load(rows));
  }
};

__device__ __forceinline__ int padded(int count) { return (count + kQuad - 1) / kQuad * kQuad; }

}  // namespace hmglib::gpu
