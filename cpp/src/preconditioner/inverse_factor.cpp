#include "preconditioner/inverse_factor.hpp"

#include <algorithm>
#include <atomic>

#include "linalg/tree_order.hpp"
#include "preconditioner/supernodes.hpp"
#include "preconditioner/vecchia_block.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// The neighbours of a supernode. Calibrated: a third fewer cost 1 to 3 iterations. Points in a
// plane are screened well by fewer, unless pooling has correlated their noise. A low-rank part that
// suffices leaves little to do, and makes each neighbour dear.
constexpr Index kNeighbours = 152, kNeighboursInPlane = 104, kNeighboursBesideLowRank = 56;
// The supernodes of one task, and the points of one task in a copy. Choices.
constexpr Index kSupernodesPerTask = 32, kPointsPerTask = 8192;
// The vectors that one pass over the factor serves. A choice: more need more memory for their sums.
constexpr Index kMostLanes = 16;
// A diagonal that spans more than this is taken to vanish somewhere. A choice.
constexpr double kLeastDiagonalRatio = 1e-12;

Index neighbour_count(const ShiftedKernel& matrix, bool low_rank_suffices) {
  if (matrix.couplings) return kNeighbours;
  if (low_rank_suffices) return kNeighboursBesideLowRank;
  return matrix.tree.dimension <= 2 ? kNeighboursInPlane : kNeighbours;
}

/// The points that coincide with an earlier one, with no shift on either.
Index count_repeats(const ShiftedKernel& matrix, const MaximinOrdering& ordering) {
  const std::vector<double>& gaps = ordering.squared_gaps;
  if (std::find(gaps.begin(), gaps.end(), 0.0) == gaps.end()) return 0;
  const Tree& tree = matrix.tree;
  std::vector<Index> points;
  for (Index i = 0; i < tree.count; ++i) {
    if (matrix.shift[i] == 0) points.push_back(i);
  }
  const auto less = [&](Index a, Index b) {
    for (int axis = 0; axis < tree.dimension; ++axis) {
      const double x = tree.point(a)[axis].low, y = tree.point(b)[axis].low;
      if (x != y) return x < y;
    }
    return false;
  };
  std::sort(points.begin(), points.end(), less);
  Index count = 0;
  for (Index p = 1; p < length(points); ++p) count += !less(points[p - 1], points[p]);
  return count;
}

void set_diagonal_entry(BlockRows& g, Index block, Index point, double weight) {
  Dense entry(1, 1);
  entry[0][0] = weight;
  g.set_block(block, {point}, entry);
}

/// An anchor has no row that annihilates polynomials. It is only scaled, by the kernel's size.
double anchor_weight(const ShiftedKernel& matrix, Index anchor) {
  const double farthest = matrix.entries.kernel(matrix.tree.diameters[0]);
  return 1 / std::sqrt(std::fabs(matrix.scale) * (farthest == 0 ? 1 : std::fabs(farthest)) +
                       matrix.shift[anchor]);
}

/// The shapes of the supernodes' blocks, then those of the anchors.
std::vector<BlockRows::Shape> block_shapes(const Supernodes& supernodes, Index neighbours,
                                           Index anchors) {
  // Further neighbours fill up the vectors. The multiple is the same for every instruction set.
  constexpr Index kMultiple = 16;
  std::vector<BlockRows::Shape> shapes;
  for (const Range group : supernodes.groups) {
    const Index fixed = anchors + group.size();
    const Index earlier = supernodes.turns[supernodes.points[group.begin]];
    shapes.push_back(
        {group.size(), std::min(round_up(fixed + neighbours, kMultiple), fixed + earlier)});
  }
  shapes.insert(shapes.end(), anchors, {1, 1});
  return shapes;
}

/// Sets G, and W = G L. Gives up, and returns false, if a kernel of unknown kind is indefinite.
bool fill_vecchia(const ShiftedKernel& matrix, const MaximinOrdering& ordering, Index neighbours,
                  Index breadth, BlockRows& g, Dense& w) {
  const std::vector<Index>& anchors = matrix.anchors;
  const Supernodes supernodes(matrix.tree, ordering, breadth);
  const auto shapes = block_shapes(supernodes, breadth * neighbours, length(anchors));
  const Index count = length(supernodes.groups);
  g = BlockRows(shapes);
  w.reset(matrix.tree.count, matrix.low_rank.cols);
  std::atomic<bool> definite{true};
  parallel_ranges(count, divide_up(kSupernodesPerTask, breadth), [&](Index begin, Index end) {
    NeighbourSearch search(matrix.tree, supernodes);
    VecchiaBlock block(matrix);
    std::vector<Index> set;
    for (Index s = begin; s < end && definite; ++s) {
      poll();
      const Range group = supernodes.groups[s];
      const Index* const own = &supernodes.points[group.begin];
      set.clear();
      search.find(group, shapes[s].cols - group.size() - length(anchors), set);
      set.insert(set.end(), anchors.begin(), anchors.end());
      set.insert(set.end(), own, own + group.size());
      if (!block.solve(set, group.size()) && !matrix.kind.known) definite = false;
      g.set_block(s, set, block.weights());
      if (w.cols == 0) continue;
      const Dense& whitened = block.whiten_low_rank();
      for (Index i = 0; i < group.size(); ++i) std::copy_n(whitened[i], w.cols, w[own[i]]);
    }
  });
  for (Index a = 0; a < length(anchors); ++a) {
    set_diagonal_entry(g, count + a, anchors[a], anchor_weight(matrix, anchors[a]));
  }
  return definite;
}

/// G = |diag A|^-1/2, or I if the diagonal vanishes somewhere.
BlockRows diagonal_scaling(const ShiftedKernel& matrix) {
  const Index n = matrix.tree.count;
  std::vector<double> sizes(n);
  parallel_ranges(n, 32, [&](Index begin, Index end) {
    const Points<double> points = points_of(matrix.tree).part({begin, end});
    Dense block(points.count, points.count);
    matrix.entries.evaluate(points, points, block[0], block.stride);
    for (Index i = begin; i < end; ++i) {
      sizes[i] = std::fabs(matrix.scale * block[i - begin][i - begin] + matrix.shift[i]);
    }
  });
  const auto [least, most] = std::minmax_element(sizes.begin(), sizes.end());
  const bool usable = *least > kLeastDiagonalRatio * *most;
  BlockRows g(std::vector<BlockRows::Shape>(n, {1, 1}));
  for (Index i = 0; i < n; ++i) set_diagonal_entry(g, i, i, usable ? 1 / std::sqrt(sizes[i]) : 1);
  return g;
}

}  // namespace

InverseFactor::InverseFactor(ShiftedKernel matrix, Index unpooled, Index breadth)
    : order(matrix.tree.order) {
  bool filled = false;
  if (matrix.entries.kernel.symmetric()) {
    const MaximinOrdering ordering(matrix.tree, matrix.anchors);
    LowRank part = matrix.kind.positive() ? find_low_rank(matrix, ordering, unpooled) : LowRank();
    matrix.low_rank = std::move(part.factor);
    Dense w;
    filled = fill_vecchia(matrix, ordering, neighbour_count(matrix, part.suffices), breadth, g, w);
    matrix.low_rank = {};
    if (filled) {
      root = InverseRoot(std::move(w));
      repeats = count_repeats(matrix, ordering);
    }
  }
  if (!filled) {
    g = {};
    g = diagonal_scaling(matrix);
  }
  g.finish();
}

void InverseFactor::apply(ConstView v, View out, Part part) const {
  const Index n = length(order);
  Buffer buffer;
  for (Index first = 0; first < v.cols && n > 0; first += kMostLanes) {
    const Index count = std::min(kMostLanes, v.cols - first), lanes = width_for(count);
    double *x = buffer.reserve<double>(2 * n * lanes), *spare = x + n * lanes;
    parallel_ranges(n, kPointsPerTask, [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        for (Index k = 0; k < lanes; ++k) {
          x[i * lanes + k] = k < count ? read(v, order[i], first + k) : 0;
        }
      }
    });
    const double* const result = apply_in_tree_order(x, spare, lanes, part);
    parallel_ranges(n, kPointsPerTask, [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        for (Index k = 0; k < count; ++k) write(out, order[i], first + k, result[i * lanes + k]);
      }
    });
  }
}

/// Overwrites both vectors, and returns the one with the result.
double* InverseFactor::apply_in_tree_order(double* x, double* spare, Index lanes, Part part) const {
  if (part == Part::whole && root.w.cols == 0) {
    g.multiply_gram(x, spare, lanes);
    return spare;
  }
  // x = Fᵀ G x
  if (part != Part::transposed_factor) {
    g.multiply(x, spare, lanes);
    std::swap(x, spare);
    root.apply(x, lanes, true);
  }
  if (part == Part::factor) return x;
  // Gᵀ F x
  root.apply(x, lanes, false);
  g.multiply_transposed(x, spare, lanes);
  return spare;
}

}  // namespace hmglib
