// The caller's own code as a kernel on the batched back ends.
//
// Compiled by nvcc, such a kernel runs on every back end; compiled by a host compiler, on all but
// "cuda". The library itself is not compiled again.
#pragma once

#include <memory>
#include <string>

#include "hmglib/errors.hpp"
#include "hmglib/kernel.hpp"

#ifdef __CUDACC__
#define HMGLIB_HOST_DEVICE __host__ __device__
#else
#define HMGLIB_HOST_DEVICE
#endif

namespace hmglib {

/// Positions within two PointBatches.
struct EntryPair {
  Index row, col;
};

/// Scattered entries. All of its arrays are on `device`, which is the current one, or kHost.
struct PairBatch {
  PointBatch rows, cols;
  const EntryPair* pairs;
  Index count;
  int device;
  void* stream;  ///< a cudaStream_t
};

/// An EntrySource that also serves the batched back ends.
class DeviceEntrySource : public EntrySource {
 public:
  /// Queues work on the batch's stream that writes the entry of pairs[t] to out[t]. Pairs with a
  /// negative row must be skipped.
  virtual void evaluate_pairs(const PairBatch& batch, double* out) const = 0;
};

/// One of the caller's points, in the caller's own units.
class DevicePoint {
 public:
  HMGLIB_HOST_DEVICE DevicePoint(const PointBatch& points, Index i) : points_(points), i_(i) {}

  HMGLIB_HOST_DEVICE double operator[](int axis) const {
    return points_.coordinates[axis * points_.stride + i_];
  }
  HMGLIB_HOST_DEVICE int dimension() const { return points_.dimension; }
  /// Where it stands in the caller's array.
  HMGLIB_HOST_DEVICE Index index() const { return points_.indices[i_]; }

 private:
  PointBatch points_;
  Index i_;
};

// The two compilers make different code from what follows, which must not be mixed up in linking.
#ifdef __CUDACC__
inline namespace with_cuda {
#else
inline namespace without_cuda {
#endif
namespace launching {

template <class Function>
HMGLIB_HOST_DEVICE void evaluate_pair(const Function& function, const PairBatch& batch, Index t,
                                      double* out) {
  const EntryPair pair = batch.pairs[t];
  if (pair.row < 0) return;
  out[t] = function(DevicePoint(batch.rows, pair.row), DevicePoint(batch.cols, pair.col));
}

#ifdef __CUDACC__
template <class Function>
__global__ void evaluate_all(Function function, PairBatch batch, double* out) {
  const Index t = Index{blockIdx.x} * blockDim.x + threadIdx.x;
  if (t < batch.count) evaluate_pair(function, batch, t, out);
}
#endif

template <class Function>
class Source : public DeviceEntrySource {
 public:
  Source(Function function, bool symmetric) : function_(function), symmetric_(symmetric) {}

  bool symmetric() const override { return symmetric_; }

  void evaluate(const PointBatch& rows, const PointBatch& cols, double* out,
                Index out_stride) const override {
    for (Index i = 0; i < rows.count; ++i) {
      for (Index j = 0; j < cols.count; ++j) {
        out[i * out_stride + j] = function_(DevicePoint(rows, i), DevicePoint(cols, j));
      }
    }
  }

  void evaluate_pairs(const PairBatch& batch, double* out) const override {
    if (batch.device == kHost) {
      for (Index t = 0; t < batch.count; ++t) evaluate_pair(function_, batch, t, out);
      return;
    }
#ifdef __CUDACC__
    constexpr unsigned kThreads = 128;
    const auto blocks = static_cast<unsigned>((batch.count + kThreads - 1) / kThreads);
    evaluate_all<<<blocks, kThreads, 0, static_cast<cudaStream_t>(batch.stream)>>>(function_, batch,
                                                                                   out);
    if (const cudaError_t status = cudaGetLastError(); status != cudaSuccess) {
      throw BackendError(std::string("CUDA cannot launch the kernel's function: ") +
                         cudaGetErrorString(status));
    }
#else
    throw BackendError("the back end \"cuda\" needs device_kernel to be compiled by nvcc");
#endif
  }

 private:
  Function function_;
  bool symmetric_;
};

}  // namespace launching

/// The kernel whose entries are function(x, y), for two DevicePoints. `function` is copied to the
/// device and is called on the host too, so mark its call operator HMGLIB_HOST_DEVICE.
template <class Function>
Kernel device_kernel(Function function, bool symmetric = false) {
  Kernel kernel;
  kernel.family = Family::custom;
  kernel.source = std::make_shared<launching::Source<Function>>(function, symmetric);
  return kernel;
}

}  // namespace with_cuda or without_cuda
}  // namespace hmglib
