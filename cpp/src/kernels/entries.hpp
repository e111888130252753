// Blocks of matrix entries, from a built-in formula or from the caller's source.
#pragma once

#include <vector>

#include "geometry/tree.hpp"
#include "kernels/prepared.hpp"
#include "linalg/simd.hpp"
#include "runtime/memory.hpp"

namespace hmglib {

inline Points<double> points_of(const Tree& tree) {
  return {tree.coordinates.data(), tree.stride(), tree.order.data(), tree.count};
}

/// Points copied together from several places.
class PointList {
 public:
  /// Makes it the finished list of a tree's points at these positions.
  Points<double> gather(const Tree& tree, const Index* positions, Index count);
  Points<double> gather(const Tree& tree, const std::vector<Index>& positions) {
    return gather(tree, positions.data(), length(positions));
  }

  /// Empties the list and makes room for `capacity` points.
  void reset(int dimension, Index capacity);
  void add(const Points<double>& from, Index i) {
    double* const to = coordinates_.as<double>() + count_;
    for (int axis = 0; axis < dimension_; ++axis) {
      to[axis * stride_] = from.data[axis * from.stride + i];
    }
    ids_.as<Index>()[count_++] = from.ids[i];
  }
  void add(const Points<double>& run);
  /// Pads the list, which must not be added to afterwards.
  Points<double> finish();
  Points<double> points() const {
    return {coordinates_.as<double>(), stride_, ids_.as<Index>(), count_};
  }
  Index bytes() const { return coordinates_.bytes() + ids_.bytes(); }

 private:
  Buffer coordinates_, ids_;
  int dimension_ = 0;
  Index stride_ = 0, count_ = 0;
};

/// Entries leave out the kernel's variance.
class Entries {
 public:
  explicit Entries(const PreparedKernel& prepared);

  /// Fills rows.count padded rows of `out`.
  void evaluate(const Points<double>& rows, const Points<double>& cols, double* out,
                Index stride) const;
  /// The transposed block: cols.count padded rows.
  void evaluate_transposed(const Points<double>& rows, const Points<double>& cols, double* out,
                           Index stride) const;
  /// For radial kernels, with points that are already in length scales.
  void evaluate(const Points<float>& rows, const Points<float>& cols, float* out,
                Index stride) const {
    routines.float32.evaluate(kernel.formula(), {dimension, nullptr}, rows, cols, out, stride);
  }

  const PreparedKernel& kernel;
  const Simd& routines;
  const int dimension;

 private:
  const double* weights_;
};

}  // namespace hmglib
