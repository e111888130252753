// The bounding boxes Π_axis [min_{i ∈ t} x_i, max_{i ∈ t} x_i] of many clusters t at once.
//
// These are Algorithms 7 and 8 of Zaspel, "Algorithmic patterns for H-matrices on many-core
// processors" (J. Sci. Comput. 78, 2019): a table with a row per distinct cluster, filled by one
// reduction by key per axis, and a map into it. The paper calls them on every level of the block
// tree. Here they serve the leaves and the Morton sort, and other boxes are merged from those.
#pragma once

#include <thrust/iterator/transform_iterator.h>

#include "backends/batched/patterns/batch_keys.hpp"
#include "backends/batched/patterns/reduce_by_key.hpp"
#include "geometry/tree.hpp"

namespace hmglib::HMGLIB_SPACE {

struct BoxTable {
  Array<Interval> boxes;  ///< `dimension` sides per distinct cluster, in the order of their points
  Array<Index> map;       ///< the row of the table for each cluster asked for
};

struct ToInterval {
  HMGLIB_HD Interval operator()(double x) const { return {x, x}; }
};

struct Hull {
  HMGLIB_HD Interval operator()(Interval a, Interval b) const { return hull(a, b); }
};

/// The boxes of clusters, any two of which are equal or disjoint, in any order.
inline BoxTable bounding_boxes(const BasicTree<Array>& tree, const Array<Range>& clusters) {
  // Sorting by first point brings equal clusters together; a scan over the changes numbers them.
  const Range* const cluster = clusters.data();
  auto begins =
      tabulate<Index>(clusters.size(), [=] HMGLIB_HD(Index c) { return cluster[c].begin; });
  auto origins = sort(begins);
  const Index* const begin = begins.data();
  auto rows = tabulate<Index>(
      begins.size(), [=] HMGLIB_HD(Index c) { return Index{c > 0 && begin[c] != begin[c - 1]}; });
  inclusive_scan(rows);
  BoxTable table{{}, Array<Index>(clusters.size())};
  Index* const map = table.map.data();
  const Index *const row = rows.data(), *const origin = origins.data();
  launch(clusters.size(), [=] HMGLIB_HD(Index c) { map[origin[c]] = row[c]; });

  unique_by_key(begins, origins);
  const Index distinct = origins.size();
  const auto keys = batch_keys(gather(clusters, origins), tree.count);
  const int dimension = tree.dimension;
  table.boxes = Array<Interval>(distinct * dimension);
  Interval* const boxes = table.boxes.data();
  for (int axis = 0; axis < dimension; ++axis) {
    const auto points = thrust::make_transform_iterator(
        tree.coordinates.data() + axis * tree.stride(), ToInterval());
    const auto sides = reduce_by_key<Interval>(keys, points, 2 * distinct + 1, Hull());
    const Index* const key = sides.keys.data();
    const Interval* const side = sides.values.data();
    // Key 0 marks the points between the clusters.
    launch(sides.keys.size(), [=] HMGLIB_HD(Index run) {
      if (key[run] > 0) boxes[(key[run] - 1) * dimension + axis] = side[run];
    });
  }
  return table;
}

}  // namespace hmglib::HMGLIB_SPACE
