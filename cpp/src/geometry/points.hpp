// The user's points as a tree of this space, and trees on their way to and from the host.
#pragma once

#include <string>

#include "backends/batched/patterns/algorithms.hpp"
#include "geometry/tree.hpp"
#include "hmglib/errors.hpp"

namespace hmglib::HMGLIB_SPACE {

/// A tree with the points in the user's order, and no clusters yet. `name` is for errors.
inline BasicTree<Array> load_points(ConstView points, const std::vector<double>& inverse_scales,
                                    const char* name) {
  BasicTree<Array> tree;
  const int dimension = tree.dimension = static_cast<int>(points.cols);
  tree.count = points.rows;
  tree.inverse_scales = Array<double>(inverse_scales);
  tree.order = sequence(tree.count);
  tree.coordinates = Array<double>(dimension * tree.stride());
  double* const coordinates = tree.coordinates.data();
  const double* const weights = tree.inverse_scales.data();
  const Index stride = tree.stride();
  const auto bad = select(tree.count, [=] HMGLIB_HD(Index i) {
    bool usable = true;
    for (int axis = 0; axis < dimension; ++axis) {
      const double x = coordinates[axis * stride + i] = read(points, i, axis);
      usable = usable && is_usable_coordinate(x, weights[axis]);
    }
    return !usable;
  });
  if (bad.size() > 0) {
    const Index row = bad.get(0);
    bool finite = true;
    for (int axis = 0; axis < dimension; ++axis) {
      finite = finite && std::isfinite(tree.coordinates.get(axis * stride + row));
    }
    throw InvalidArgument(
        std::string(name) + " has " +
        (finite ? "a coordinate beyond 1e150 length scales or 1e300"
                : "a NaN or infinite coordinate") +
        " in row " + std::to_string(row) +
        (bad.size() > 1 ? " (and " + std::to_string(bad.size() - 1) + " more bad rows)" : ""));
  }
  return tree;
}

/// Where some of the user's indices, in rising order, stand in a tree.
inline Array<Index> positions_in(const BasicTree<Array>& tree, const std::vector<Index>& indices) {
  const Array<Index> wanted(indices);
  Array<Index> positions(wanted.size());
  const Index *const index = wanted.data(), *const order = tree.order.data(), count = wanted.size();
  Index* const position = positions.data();
  // A bit per remainder modulo 4096 spares most points the search.
  std::vector<std::uint64_t> bits(64);
  for (const Index i : indices) bits[i / 64 % 64] |= std::uint64_t{1} << i % 64;
  const Array<std::uint64_t> filter(bits);
  const std::uint64_t* const bit = filter.data();
  launch(tree.count, [=] HMGLIB_HD(Index i) {
    if (!(bit[order[i] >> 6 & 63] >> (order[i] & 63) & 1)) return;
    const Index at = locate(index, count, order[i]);
    if (index[at] == order[i]) position[at] = i;
  });
  return positions;
}

/// Moves from a tree that may be moved from, and copies any other.
template <class Source>
Tree to_host(Source&& tree) {
  return {tree.dimension,
          tree.count,
          std::forward<Source>(tree).inverse_scales.to_host(),
          std::forward<Source>(tree).order.to_host(),
          std::forward<Source>(tree).coordinates.to_host(),
          std::forward<Source>(tree).clusters.to_host(),
          std::forward<Source>(tree).boxes.to_host(),
          std::forward<Source>(tree).diameters.to_host(),
          std::forward<Source>(tree).levels};
}

inline BasicTree<Array> from_host(Tree tree) {
  return {tree.dimension,
          tree.count,
          Array<double>(std::move(tree.inverse_scales)),
          Array<Index>(std::move(tree.order)),
          Array<double>(std::move(tree.coordinates)),
          Array<Cluster>(std::move(tree.clusters)),
          Array<Interval>(std::move(tree.boxes)),
          Array<double>(std::move(tree.diameters)),
          std::move(tree.levels)};
}

}  // namespace hmglib::HMGLIB_SPACE
