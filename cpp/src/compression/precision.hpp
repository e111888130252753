// Decides which blocks of kernel values may be evaluated in float32.
//
// There, coordinates are taken from the middle of the row cluster t, so rounding moves a point by
// δ ≈ u diam(t) / 2, with u the relative rounding error. A block is safe if
//
//   δ |φ'(r)| ≤ a part of tol ‖a_i‖   at all its distances r.
//
// That fails if the cluster spans many length scales, or if two points nearly meet at a
// singularity.
#pragma once

#include "compression/budget.hpp"
#include "geometry/tree.hpp"
#include "kernels/prepared.hpp"

namespace hmglib {

/// A tree with its points, on the host or on a device.
struct TreePoints {
  template <template <class> class Storage>
  TreePoints(const BasicTree<Storage>& whole)
      : tree(whole.view()), coordinates(whole.coordinates.data()), stride(whole.stride()) {}

  HMGLIB_INLINE PointBox point(Index i) const { return {coordinates + i, stride}; }

  TreeView tree;
  const double* coordinates;
  Index stride;
};

/// The decision for one block, on the host or on a device.
class SingleRule {
 public:
  /// `row_norms` is RowNorms::least, in the same memory as the trees.
  SingleRule(const PreparedKernel& kernel, const Budget& budget, const double* row_norms,
             TreePoints rows, TreePoints cols, bool symmetric);

  /// For the block of the clusters t and s.
  HMGLIB_INLINE bool is_safe(Index t, Index s) const {
    if (!possible_) return false;
    const double norm = lesser(row_norms_[t], row_norms_[symmetric_ ? s : t]);
    const double size = rows_.tree.diameters[t];
    const double distance = box_distance(rows_.tree, t, cols_.tree, s);
    const double extent = size + distance + cols_.tree.diameters[s];
    if (extent > kRange || extent < 1 / kRange) return false;
    const double step = kRounding * size / 2, allowed = kRoundingFraction * tol_;
    if (exponential_ && (step > allowed || norm < kTailNorm)) return false;
    if (steepness_ == 0) return !decays_ || step <= allowed * norm;
    // δ r^−q ≤ allowed ‖a_i‖ for r ≥ margin, with q the steepness
    const double margin =
        greater(::pow(step / (allowed * norm), 1.0 / steepness_), extent / kRange);
    return distance >= margin || kept_apart(t, s, margin);
  }

 private:
  /// Derived: a typical relative rounding error of float32, half of the largest.
  static constexpr double kRounding = 3e-8;
  /// Derived: fifth powers of distances within this factor of 1 stay well inside float32's range.
  static constexpr double kRange = 1e5;
  // The rest are choices, which trade memory and speed against the risk of a second attempt.
  /// The fraction of the tolerance that rounding may take.
  static constexpr double kRoundingFraction = 0.25;
  /// Rows of a smaller norm lie far out in a steep kernel's tail, where its relative error is
  /// large.
  static constexpr double kTailNorm = 0.1;
  /// Looking at more pairs would cost more than float32 saves.
  static constexpr Index kMostPairs = 4096;

  /// Those points of a cluster that lie within `margin` of a box on every axis.
  struct Closest {
    const TreePoints& points;
    const Interval* box;
    double margin;
    Index count = 0;
    Range span{0, 0};  ///< from the first of them to the last

    HMGLIB_INLINE bool holds(Index i) const {
      for (int axis = 0; axis < points.tree.dimension; ++axis) {
        const double apart = gap(points.point(i)[axis], box[axis]);
        if (apart * points.tree.inverse_scales[axis] >= margin) return false;
      }
      return true;
    }

    HMGLIB_INLINE void find(Index cluster) {
      const Range all = points.tree.clusters[cluster].points;
      for (Index i = all.begin; i < all.end; ++i) {
        if (holds(i)) span = {count++ == 0 ? i : span.begin, i + 1};
      }
    }
  };

  /// Whether every two points, one from each cluster, are shown to be `margin` apart or more.
  HMGLIB_INLINE bool kept_apart(Index t, Index s, double margin) const {
    Closest left{rows_, cols_.tree.box(s), margin}, right{cols_, rows_.tree.box(t), margin};
    left.find(t);
    if (left.count == 0) return true;
    right.find(s);
    if (left.count * right.count > kMostPairs) return false;
    for (Index i = left.span.begin; i < left.span.end; ++i) {
      if (!left.holds(i)) continue;
      for (Index j = right.span.begin; j < right.span.end; ++j) {
        const double r2 = squared_box_distance(rows_.point(i), cols_.point(j), rows_.tree.dimension,
                                               rows_.tree.inverse_scales);
        if (r2 < margin * margin) return false;
      }
    }
    return true;
  }

  TreePoints rows_, cols_;
  const double* row_norms_;
  double tol_;
  bool symmetric_, possible_;
  bool exponential_ = false, decays_ = false;
  int steepness_ = 0;
};

/// Sets Block::single on the host. `row_norms` is RowNorms::least.
void choose_precision(const PreparedKernel& kernel, const Budget& budget,
                      const std::vector<double>& row_norms, const Tree& rows, const Tree& cols,
                      bool symmetric, std::vector<Block>& blocks);

}  // namespace hmglib
