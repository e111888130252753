// Admissibility: which blocks t × s are compressed, kept dense, split further or dropped.
//
// A block of an H-matrix is far if the bounding boxes of its clusters keep
//
//   min(diam t, diam s) ≤ η dist(t, s),
//
// as in Zaspel, "Algorithmic patterns for H-matrices on many-core processors", section 2.2. For the
// nested bases of an H² matrix, max takes the place of min. Unlike there, a block is also far where
// the kernel is smooth across it, and is dropped beyond its rows' cutoff radius. planning.hpp sets
// the parameters for every back end.
#pragma once

#include <limits>

#include "geometry/tree.hpp"
#include "kernels/features.hpp"

namespace hmglib {

enum class Verdict { split, near, far, far_rows, far_cols, negligible };

struct Admissibility {
  double eta = 1.5;
  /// Nested bases serve many blocks, so each compressed side must be small, not just one of them.
  bool nested = false;
  /// The kernel is smooth across clusters of this diameter, even where they overlap.
  double smooth_diameter = 0;
  /// Blocks with more points on both sides together are split, to balance the work.
  Index largest_block = std::numeric_limits<Index>::max();
  /// Per row cluster, the radius beyond which its entries are negligible. May be null.
  const double* cutoffs = nullptr;
  /// Rows and columns have one tree, and a block stands for its transpose too.
  bool symmetric = false;
  /// Per row cluster, the least and the greatest of its rows' norms; both may be null. Where they
  /// differ by more than `spread`, as deep in a kernel's tail, the rounding errors of the large
  /// rows would drown the small ones, so the cluster's blocks are not compressed.
  const double *least_norms = nullptr, *greatest_norms = nullptr;
  double spread = 0;
  /// Those of a composite kernel, which far blocks avoid.
  Features features = {};

  HMGLIB_INLINE Verdict operator()(const TreeView& rows, Index t, const TreeView& cols,
                                   Index s) const {
    const Cluster row = rows.clusters[t], col = cols.clusters[s];
    const double distance = box_distance(rows, t, cols, s);
    if (cutoffs && distance > cutoffs[t] && (!symmetric || distance > cutoffs[s])) {
      return Verdict::negligible;
    }
    const bool leaves = row.leaf() && col.leaf();
    if (!leaves && row.size() + col.size() > largest_block) return Verdict::split;
    const auto uneven = [&](Index c) { return greatest_norms[c] > spread * least_norms[c]; };
    if (least_norms && (uneven(t) || (symmetric && uneven(s)))) {
      return leaves ? Verdict::near : Verdict::split;
    }
    // diam ≤ max(η dist, the smooth diameter)
    const double limit = greater(eta * distance, smooth_diameter);
    const bool small_row = rows.diameters[t] <= limit, small_col = cols.diameters[s] <= limit;
    if ((small_row || small_col) && holds_feature(features, rows, t, cols, s, nested)) {
      return leaves ? Verdict::near : Verdict::split;
    }
    if (nested ? small_row && small_col : small_row || small_col) return Verdict::far;
    if (small_row && col.leaf()) return Verdict::far_rows;
    if (small_col && row.leaf()) return Verdict::far_cols;
    return leaves ? Verdict::near : Verdict::split;
  }
};

}  // namespace hmglib
