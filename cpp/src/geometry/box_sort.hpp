// Points in the Morton order of a given cube, and the parts of that order that its boxes hold.
#pragma once

#include "backends/batched/patterns/algorithms.hpp"
#include "backends/batched/patterns/morton.hpp"
#include "compression/spectral/plan.hpp"

namespace hmglib::HMGLIB_SPACE {

/// Widens `bounds` to hold the points of a tree.
inline void widen_bounds(const BasicTree<Array>& tree, Interval* bounds) {
  for (int axis = 0; axis < tree.dimension; ++axis) {
    const double* const x = tree.coordinates.data() + axis * tree.stride();
    const auto widen = [=] HMGLIB_HD(Interval& side, Index i) { side = hull(side, x[i]); };
    const auto join = [] HMGLIB_HD(Interval& side, Interval part) { side = hull(side, part); };
    bounds[axis] = fold(tree.count, bounds[axis], widen, join);
  }
}

/// Sorts a tree's points by their boxes of the level `depth`, and returns their Morton codes.
inline Array<Index> sort_into_boxes(BasicTree<Array>& tree, const spectral::Cube root, int depth) {
  const double* const x = tree.coordinates.data();
  const Index stride = tree.stride(), cells = Index{1} << depth;
  auto codes = tabulate<Index>(tree.count, [=] HMGLIB_HD(Index i) {
    std::uint64_t code = 0;
    for (int axis = 0; axis < root.dimension; ++axis) {
      const double unit = (x[axis * stride + i] - root.corner[axis]) / root.width[axis];
      const Index cell = lesser(static_cast<Index>(unit * double(cells)), cells - 1);
      code = code << 1 | stretch_bits(static_cast<std::uint64_t>(cell), root.dimension);
    }
    return static_cast<Index>(code);
  });
  const auto origins = sort(codes);
  tree.order = gather(tree.order, origins);
  Array<double> sorted(tree.coordinates.size());
  double* const to = sorted.data();
  const Index* const origin = origins.data();
  launch(tree.count, [=] HMGLIB_HD(Index i) {
    for (int axis = 0; axis < root.dimension; ++axis) {
      to[axis * stride + i] = x[axis * stride + origin[i]];
    }
  });
  tree.coordinates = std::move(sorted);
  return codes;
}

/// The part of a box's range that lies in an octant, whose bits are `mask` << `shift` in a code.
HMGLIB_INLINE Range in_octant(const Index* code, Range range, int shift, int mask, int octant) {
  const Index begin =
      partition_point(range, [=](Index i) { return (code[i] >> shift & mask) < octant; });
  return {begin, partition_point({begin, range.end},
                                 [=](Index i) { return (code[i] >> shift & mask) == octant; })};
}

/// A bound, within a factor of about 2, on the most codes of a range that agree above `shift`.
HMGLIB_INLINE Index largest_run(const Index* code, Range range, int shift) {
  // A run of more than step + length codes holds two that are `length` apart, the first on the
  // grid.
  Index bound = range.size();
  for (Index length = bound / 2; length > 0; length = 2 * length / 3) {
    const Index step = length / 2 + 1;
    for (Index i = range.begin; i + length < range.end; i += step) {
      if (code[i] >> shift == code[i + length] >> shift) return bound;
    }
    bound = step + length;
  }
  return bound;
}

}  // namespace hmglib::HMGLIB_SPACE
