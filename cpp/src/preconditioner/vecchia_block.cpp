#include "preconditioner/vecchia_block.hpp"

#include <algorithm>
#include <functional>

namespace hmglib {
namespace {

// This fraction of a block's entries is added to its diagonal. Derived: Cholesky's backward error
// is at most about the block's size times 1.1e-16, and this is several times that for the largest.
constexpr double kJitter = 1e-13;
// Derived: above the denormal numbers, by more than float64's digits.
constexpr double kSmallestPivot = 1e-290;
// Anchors lie far away, and serve as nodes only where the neighbours are this close to degenerate.
// A choice: far nodes spoil the rows' locality, and nearly dependent ones their accuracy.
constexpr double kAnchorPreference = 1e-3;
// The rows that are evaluated at once, from their diagonal on. Derived: the widest padding.
constexpr Index kBlockStripRows = 16;

}  // namespace

bool VecchiaBlock::solve(const std::vector<Index>& set, Index count) {
  own_ = {length(set) - count, length(set)};
  anchors_ = {own_.begin - length(matrix_.anchors), own_.begin};
  evaluate_kernel(set);
  const double magnitude = rounding_scale();
  add_shift(set);
  if (matrix_.low_rank.cols > 0) subtract_low_rank(set);
  if (anchors_.size() > 0) {
    choose_nodes();
    annihilate_polynomials();
  }
  add_jitter(magnitude);

  spoilt_.clear();
  for (Index j = own_.begin; j < own_.end; ++j) {
    if (!(block_[j][j] > 0)) spoilt_.push_back(j);
  }
  // A[S,S] = Uᵀ U
  if (!cholesky(block_, floors_, own_.begin)) {
    for (Index j = own_.begin; j < own_.end; ++j) spoilt_.push_back(j);
  }
  find_weights();
  for (const Index j : spoilt_) {
    const double size = std::max(magnitude, std::fabs(matrix_.shift[set[j]]));
    const double weight = 1 / std::sqrt(size > 0 ? size : std::fabs(matrix_.scale));
    for (Index i = 0; i < own_.end; ++i) weights_[i][j - own_.begin] = i == j ? weight : 0;
  }
  return spoilt_.empty();
}

/// block = scale K[S,S]
void VecchiaBlock::evaluate_kernel(const std::vector<Index>& set) {
  const Index size = length(set);
  const Points<double> points = points_.gather(matrix_.tree, set);
  block_.reshape(size, size);
  // A call of the caller's code can cost more than the entries that it would save.
  const Index height = matrix_.entries.kernel.source() ? size : kBlockStripRows;
  const double scale = matrix_.scale;
  for (Index first = 0; first < size; first += height) {
    strip_.reshape(std::min(height, size - first), size - first);
    matrix_.entries.evaluate(points.part(first, strip_.rows), points.part(first, strip_.cols),
                             strip_[0], strip_.stride);
    for (Index i = 0; i < strip_.rows; ++i) {
      std::transform(strip_[i], strip_[i + 1], block_[first + i] + first,
                     [=](double value) { return scale * value; });
    }
  }
}

/// The size of the kernel's values in the block, which sets that of their rounding, where the
/// diagonal will not show it.
double VecchiaBlock::rounding_scale() const {
  if (matrix_.kind.positive()) return std::fabs(matrix_.scale);
  const Index last = own_.end - 1;
  const auto largest = [&](Range rows) {
    double most = 0;
    for (Index i = rows.begin; i < rows.end; ++i) most = greater(most, std::fabs(block_[i][last]));
    return most;
  };
  if (!matrix_.kind.known) return 0;
  const double near = std::max(largest({0, anchors_.begin}), largest(own_));
  // Neighbours that all repeat the point say nothing about the size of the entries.
  return near > 0 ? near : largest(anchors_);
}

/// block += D[S,S]
void VecchiaBlock::add_shift(const std::vector<Index>& set) {
  const Index size = length(set);
  for (Index j = 0; j < size; ++j) block_[j][j] += matrix_.shift[set[j]];
  if (!matrix_.couplings) return;
  // Sorted by the user's index, the points of each block of D stand together.
  by_id_.clear();
  for (Index j = 0; j < size; ++j) by_id_.emplace_back(points_.points().ids[j], j);
  std::sort(by_id_.begin(), by_id_.end());
  for (Index a = 0; a < size; ++a) {
    const auto [id, i] = by_id_[a];
    const auto [range, entries] = matrix_.couplings[id];
    for (Index b = a + 1; b < size && by_id_[b].first < range.end; ++b) {
      const auto [other, j] = by_id_[b];
      block_[lesser(i, j)][greater(i, j)] += entries[other - range.begin];
    }
  }
}

/// block -= L[S,:] L[S,:]ᵀ
void VecchiaBlock::subtract_low_rank(const std::vector<Index>& set) {
  low_rank_.reshape(length(set), matrix_.low_rank.cols);
  for (Index j = 0; j < length(set); ++j) {
    std::copy_n(matrix_.low_rank[set[j]], low_rank_.stride, low_rank_[j]);
  }
  transpose(low_rank_, 1, left_);
  right_.reshape(left_.rows, left_.cols);
  std::transform(left_[0], left_[left_.rows], right_[0], std::negate<>());
  add_upper_product(left_, right_, block_);
}

const Dense& VecchiaBlock::whiten_low_rank() {
  transpose(weights_, 1, left_);
  right_.reset(own_.size(), low_rank_.cols);
  add_product(left_, low_rank_, right_);
  return right_;
}

/// Picks the nodes N among the neighbours and anchors. Row c of Λ is the c-th node's Lagrange
/// polynomial on S.
void VecchiaBlock::choose_nodes() {
  const Points<double> points = points_.points();
  const Tree& tree = matrix_.tree;
  const auto point = [&](Index j) { return PointBox{points.data + j, points.stride}; };
  double radius = 0;
  for (Index j = 0; j < anchors_.begin; ++j) {
    radius = greater(radius, squared_box_distance(point(j), point(own_.begin), tree.dimension,
                                                  tree.inverse_scales.data()));
  }
  radius = radius > 0 ? std::sqrt(radius) : std::max(tree.diameters[0], 1e-100);
  centre_.clear();
  scales_.clear();
  for (int axis = 0; axis < tree.dimension; ++axis) {
    centre_.push_back(point(own_.begin)[axis].low);
    scales_.push_back(tree.inverse_scales[axis] / radius);
  }
  evaluate_monomials(points, centre_, scales_, matrix_.kind.degree, lagrange_);
  preference_.assign(anchors_.begin, 1.0);
  for (Index j = anchors_.begin; j < anchors_.end; ++j) {
    double largest = 1;
    for (Index c = 0; c < lagrange_.rows; ++c) {
      largest = std::max(largest, std::fabs(lagrange_[c][j]));
    }
    preference_.push_back(kAnchorPreference / largest);
  }
  preference_.resize(own_.end, 0.0);
  nodes_ = make_lagrange_basis(lagrange_, preference_, anchors_.size(), 0);
}

/// Changes to the basis in which each point comes with minus its Lagrange weights on the nodes:
/// block += Λᵀ R + Rᵀ Λ, with R = A[N,N] Λ / 2 - A[N,S].
void VecchiaBlock::annihilate_polynomials() {
  const Index count = length(nodes_), size = own_.end;
  const auto entry = [&](Index i, Index j) { return block_[lesser(i, j)][greater(i, j)]; };
  left_.reset(count, count);
  right_.reset(count, size);
  for (Index c = 0; c < count; ++c) {
    for (Index d = 0; d < count; ++d) left_[c][d] = entry(nodes_[c], nodes_[d]) / 2;
    for (Index j = 0; j < size; ++j) right_[c][j] = -entry(nodes_[c], j);
  }
  add_product(left_, lagrange_, right_);
  add_upper_product(lagrange_, right_, block_);
  add_upper_product(right_, lagrange_, block_);
}

/// Also sets the floors of the pivots. Those of the nodes leave them out.
void VecchiaBlock::add_jitter(double magnitude) {
  floors_.resize(block_.rows);
  for (Index j = 0; j < block_.rows; ++j) {
    const double jitter = kJitter * (magnitude + std::fabs(block_[j][j]));
    block_[j][j] += jitter;
    floors_[j] = std::max(jitter / 2, kSmallestPivot);
  }
  for (const Index node : nodes_) floors_[node] = HUGE_VAL;
}

/// g_j = U⁻¹ e_j, and on each node the weight that cancels its polynomial.
void VecchiaBlock::find_weights() {
  weights_.reset(own_.end, own_.size());
  for (Index j = 0; j < own_.size(); ++j) weights_[own_.begin + j][j] = 1;
  solve_upper(block_, weights_);
  if (nodes_.empty()) return;
  left_.reset(length(nodes_), own_.size());
  add_product(lagrange_, weights_, left_);
  for (Index c = 0; c < length(nodes_); ++c) {
    std::transform(left_[c], left_[c + 1], weights_[nodes_[c]], std::negate<>());
  }
}

}  // namespace hmglib
