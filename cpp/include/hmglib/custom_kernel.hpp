// The caller's functors as kernels on the host.
//
// A functor is copied, and called from several threads at once. An exception that it throws reaches
// the caller. Set `symmetric` only if swapping its arguments never changes its value.
#pragma once

#include <memory>
#include <string>
#include <utility>

#include "hmglib/errors.hpp"
#include "hmglib/kernel.hpp"

namespace hmglib {
namespace detail {

template <class Fill>
class BlockSource final : public EntrySource {
 public:
  BlockSource(Fill fill, bool symmetric) : fill_(std::move(fill)), symmetric_(symmetric) {}
  void evaluate(const PointBatch& rows, const PointBatch& cols, double* out,
                Index out_stride) const override {
    fill_(rows, cols, out, out_stride);
  }
  bool symmetric() const override { return symmetric_; }

 private:
  Fill fill_;
  bool symmetric_;
};

template <class Fill>
Kernel block_kernel(Fill fill, bool symmetric) {
  Kernel kernel{Family::custom};
  kernel.source = std::make_shared<BlockSource<Fill>>(std::move(fill), symmetric);
  return kernel;
}

}  // namespace detail

/// A[i, j] = f(x_i, y_j), where f takes two `const double*` to `Dimension` coordinates each.
template <int Dimension, class Function>
Kernel custom_kernel(Function f, bool symmetric = false) {
  static_assert(Dimension >= 1);
  return detail::block_kernel(
      [f = std::move(f)](PointBatch rows, PointBatch cols, double* out, Index stride) {
        if (rows.dimension != Dimension) {
          throw InvalidArgument("the kernel takes " + std::to_string(Dimension) +
                                " axes, but the points have " + std::to_string(rows.dimension));
        }
        for (Index i = 0; i < rows.count; ++i, out += stride) {
          double x[Dimension];
          for (int a = 0; a < Dimension; ++a) x[a] = rows.coordinates[a * rows.stride + i];
          for (Index j = 0; j < cols.count; ++j) {
            double y[Dimension];
            for (int a = 0; a < Dimension; ++a) y[a] = cols.coordinates[a * cols.stride + j];
            out[j] = f(static_cast<const double*>(x), static_cast<const double*>(y));
          }
        }
      },
      symmetric);
}

/// A[i, j] = f(i, j), with the caller's indices. The points only say where rows and columns lie.
template <class Function>
Kernel entry_kernel(Function f, bool symmetric = false) {
  return detail::block_kernel(
      [f = std::move(f)](PointBatch rows, PointBatch cols, double* out, Index stride) {
        for (Index i = 0; i < rows.count; ++i, out += stride) {
          for (Index j = 0; j < cols.count; ++j) out[j] = f(rows.indices[i], cols.indices[j]);
        }
      },
      symmetric);
}

}  // namespace hmglib
