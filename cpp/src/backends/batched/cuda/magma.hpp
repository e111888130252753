// Batched matrix-vector products of varying size, as MAGMA takes them.
#pragma once

#include <string>

namespace hmglib {

/// y[b] += A[b] x[b], or its transpose's, for b < count. All arrays are on the device. A[b] is
/// m[b] x n[b] and column-major, and no two outputs overlap.
struct GemvBatch {
  bool transposed;
  int count, max_m, max_n, max_lda;
  int *m, *n, *lda;
  int* ones;  ///< the increments of x and y
  double **a, **x, **y;
};

/// Queues the batch on a stream of the current device. False, with nothing done, if the build has
/// no MAGMA, if it has a fault on this device, or if the batch is beyond its 32-bit indices.
bool magma_gemv(const GemvBatch& batch, int device, void* stream);

/// Why the MAGMA of this build cannot be trusted on the current device, or nothing.
///
/// Its products return no status, and it has a CUDA runtime of its own, whose errors this library's
/// cannot see. Without code for the device it would do nothing, in silence. So the first call for
/// each device has it compute a known product.
std::string magma_fault(int device, void* stream);

/// The provider that this build was made with.
std::string magma_description();

}  // namespace hmglib
