// The providers of batched matrix-vector products.
#pragma once

#include "backends/batched/cuda/magma.hpp"
#include "backends/batched/patterns/space.hpp"

namespace hmglib::HMGLIB_SPACE {

/// A thread per element of output.
inline void builtin_gemv(const GemvBatch& batch) {
  const Index longest = batch.transposed ? batch.max_n : batch.max_m;
  launch(batch.count * longest, batch.transposed ? batch.max_m : batch.max_n,
         [=] HMGLIB_HD(Index t) {
           const Index b = t / longest, i = t - b * longest;
           if (i >= (batch.transposed ? batch.n : batch.m)[b]) return;
           const Index terms = (batch.transposed ? batch.m : batch.n)[b], lda = batch.lda[b];
           const Index step = batch.transposed ? 1 : lda;
           const double *const a = batch.a[b] + (batch.transposed ? i * lda : i), *x = batch.x[b];
           double sum = 0;
           for (Index j = 0; j < terms; ++j) sum += a[j * step] * x[j];
           batch.y[b][i] += sum;
         });
}

inline void gemv(const GemvBatch& batch) {
#ifdef __CUDACC__
  bool done = false;
  run_foreign([&](int device, void* stream) { done = magma_gemv(batch, device, stream); });
  if (done) return;
#endif
  builtin_gemv(batch);
}

inline std::string gemv_description() {
#ifdef __CUDACC__
  return magma_description();
#else
  return "built-in";
#endif
}

}  // namespace hmglib::HMGLIB_SPACE
