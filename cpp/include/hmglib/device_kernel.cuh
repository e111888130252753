// The caller's own code as a kernel on the batched back ends.
//
// Compiled by nvcc, such a kernel runs on every back end; compiled by a host compiler, on all but
// "cuda". The library itself is not compiled again.
#pragma once

#include <memory>
#include <string>

#include "hmglib/custom_kernel.hpp"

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

// The two compilers make different code from what follows, which must not be mixed up in linking.
#ifdef __CUDACC__
inline namespace with_cuda {
#else
inline namespace without_cuda {
#endif
namespace launching {

template <int Dimension, class Function>
HMGLIB_HOST_DEVICE void evaluate_pair(const Function& f, const PairBatch& batch, Index t,
                                      double* out) {
  const EntryPair pair = batch.pairs[t];
  if (pair.row < 0) return;
  double x[Dimension], y[Dimension];
  for (int a = 0; a < Dimension; ++a) {
    x[a] = batch.rows.coordinates[a * batch.rows.stride + pair.row];
    y[a] = batch.cols.coordinates[a * batch.cols.stride + pair.col];
  }
  out[t] = f(static_cast<const double*>(x), static_cast<const double*>(y));
}

#ifdef __CUDACC__
template <int Dimension, class Function>
__global__ void evaluate_all(Function f, PairBatch batch, double* out) {
  const Index t = Index{blockIdx.x} * blockDim.x + threadIdx.x;
  if (t < batch.count) evaluate_pair<Dimension>(f, batch, t, out);
}
#endif

template <int Dimension, class Function>
class Source final : public DeviceEntrySource {
 public:
  Source(Function f, bool symmetric)
      : f_(f), on_host_(custom_kernel<Dimension>(f, symmetric).source) {}

  bool symmetric() const override { return on_host_->symmetric(); }

  void evaluate(const PointBatch& rows, const PointBatch& cols, double* out,
                Index out_stride) const override {
    on_host_->evaluate(rows, cols, out, out_stride);
  }

  void evaluate_pairs(const PairBatch& batch, double* out) const override {
    // An empty block, for its check of the dimension.
    const PointBatch none{nullptr, 0, nullptr, 0, batch.rows.dimension};
    evaluate(none, none, nullptr, 0);
    if (batch.device == kHost) {
      for (Index t = 0; t < batch.count; ++t) evaluate_pair<Dimension>(f_, batch, t, out);
      return;
    }
#ifdef __CUDACC__
    constexpr unsigned kThreads = 128;
    const auto blocks = static_cast<unsigned>((batch.count + kThreads - 1) / kThreads);
    evaluate_all<Dimension>
        <<<blocks, kThreads, 0, static_cast<cudaStream_t>(batch.stream)>>>(f_, batch, out);
    if (const cudaError_t status = cudaGetLastError(); status != cudaSuccess) {
      throw BackendError(std::string("CUDA cannot launch the kernel's function: ") +
                         cudaGetErrorString(status));
    }
#else
    throw BackendError("the back end \"cuda\" needs device_kernel to be compiled by nvcc");
#endif
  }

 private:
  Function f_;
  std::shared_ptr<const EntrySource> on_host_;
};

}  // namespace launching

/// As custom_kernel. `f` is copied to the device and is called on the host too, so mark its call
/// operator HMGLIB_HOST_DEVICE.
template <int Dimension, class Function>
Kernel device_kernel(Function f, bool symmetric = false) {
  Kernel kernel{Family::custom};
  kernel.source = std::make_shared<launching::Source<Dimension, Function>>(f, symmetric);
  return kernel;
}

}  // namespace with_cuda or without_cuda
}  // namespace hmglib
