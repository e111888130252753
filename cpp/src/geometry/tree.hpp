// The cluster tree and the block partition, as plain arrays that hold no matrix entry.
//
// For boxes Q = Π [a_i, b_i] and Q', with w_i the inverse length scales,
//
//   diam(Q)² = Σ w_i² (b_i − a_i)²,   dist(Q, Q')² = Σ w_i² max(0, a_i − b'_i, a'_i − b_i)².
#pragma once

#include <cmath>
#include <vector>

#include "hmglib/options.hpp"
#include "runtime/portable.hpp"

namespace hmglib {

struct Interval {
  double low, high;
};

HMGLIB_INLINE Interval hull(Interval side, double x) {
  return {lesser(side.low, x), greater(side.high, x)};
}

HMGLIB_INLINE Interval hull(Interval a, Interval b) {
  return {lesser(a.low, b.low), greater(a.high, b.high)};
}

/// A run of points in tree order.
struct Cluster {
  Range points;
  Index child;  ///< the first of two adjacent children, or 0 for a leaf
  HMGLIB_INLINE Index size() const { return points.size(); }
  HMGLIB_INLINE bool leaf() const { return child == 0; }
};

/// Bounding boxes are kept in the user's coordinates, and measured in length scales.
struct TreeView {
  int dimension;
  const double* inverse_scales;  ///< per axis
  const Cluster* clusters;
  const Interval* boxes;  ///< `dimension` sides per cluster
  const double* diameters;

  HMGLIB_INLINE const Interval* box(Index cluster) const { return boxes + cluster * dimension; }
};

HMGLIB_INLINE double box_diameter(const Interval* box, int dimension, const double* weights) {
  double sum = 0;
  for (int axis = 0; axis < dimension; ++axis) {
    const double side = (box[axis].high - box[axis].low) * weights[axis];
    sum += side * side;
  }
  return std::sqrt(sum);
}

HMGLIB_INLINE double gap(Interval a, Interval b) {
  return greater(greater(a.low - b.high, b.low - a.high), 0.0);
}

/// A point as a box of no size. Its coordinates lie `stride` apart.
struct PointBox {
  const double* first;
  Index stride;
  HMGLIB_INLINE Interval operator[](int axis) const {
    return {first[axis * stride], first[axis * stride]};
  }
};

/// Each box is an array of Interval, or a PointBox.
template <class BoxA, class BoxB>
HMGLIB_INLINE double squared_box_distance(BoxA a, BoxB b, int dimension, const double* weights) {
  double sum = 0;
  for (int axis = 0; axis < dimension; ++axis) {
    const double apart = gap(a[axis], b[axis]) * weights[axis];
    sum += apart * apart;
  }
  return sum;
}

HMGLIB_INLINE double box_distance(const TreeView& rows, Index t, const TreeView& cols, Index s) {
  return std::sqrt(
      squared_box_distance(rows.box(t), cols.box(s), rows.dimension, rows.inverse_scales));
}

/// Whether neither a difference of such coordinates overflows, nor its square in length scales.
HMGLIB_INLINE bool is_usable_coordinate(double x, double inverse_scale) {
  return std::fabs(x) <= 1e300 && std::fabs(x) * inverse_scale <= 1e150;
}

/// Zeros after each axis of a tree's coordinates, so that vector loads may run past the last point.
inline constexpr Index kCoordinatePadding = 16;

/// Clusters stand level by level from the root, and within a level in the order of their points.
/// A tree of no points has no clusters.
template <template <class> class Storage>
struct BasicTree {
  int dimension = 0;
  Index count = 0;
  Storage<double> inverse_scales;
  Storage<Index> order;         ///< the user's index of each point
  Storage<double> coordinates;  ///< axis a of point i is coordinates[a * stride() + i]
  Storage<Cluster> clusters;
  Storage<Interval> boxes;
  Storage<double> diameters;
  std::vector<Range> levels;  ///< the clusters of each level

  Index stride() const { return count + kCoordinatePadding; }
  PointBox point(Index i) const { return {coordinates.data() + i, stride()}; }
  TreeView view() const {
    return {dimension, inverse_scales.data(), clusters.data(), boxes.data(), diameters.data()};
  }
};

/// The product of two clusters. A far block is compressed on one side or both; a near one is not.
struct Block {
  Index row, col;
  bool row_far, col_far;
  bool single = false;  ///< its kernel values may be evaluated in float32
};

/// Both lists are sorted by row, then column. A symmetric matrix has one of each mirrored pair.
template <template <class> class Storage>
struct BasicPartition {
  Storage<Block> far, near;
};

template <class T>
using HostVector = std::vector<T>;
using Tree = BasicTree<HostVector>;
using Partition = BasicPartition<HostVector>;

/// The points as the user gave them, row by row.
inline std::vector<double> user_points(const Tree& tree) {
  std::vector<double> points(tree.count * tree.dimension);
  for (int axis = 0; axis < tree.dimension; ++axis) {
    for (Index i = 0; i < tree.count; ++i) {
      points[tree.order[i] * tree.dimension + axis] = tree.coordinates[axis * tree.stride() + i];
    }
  }
  return points;
}

}  // namespace hmglib
