#include "preconditioner/supernodes.hpp"

#include <algorithm>
#include <limits>

namespace hmglib {
namespace {

// A cluster hands up this many points, and all of them if too few would be left for a supernode.
// Calibrated. Larger supernodes build faster and cost iterations, since each point has fewer of the
// neighbours near it. Handing up half a supernode's worth costs up to a fifth more iterations.
constexpr Index kHandedUp = 6, kFewestPoints = 13, kLargestSupernode = 24;
// Distances are taken for this many points at once. A choice: fewer would shrink the radius of the
// search sooner, and fill the vectors less.
constexpr Index kBatch = 64;
constexpr Index kNever = std::numeric_limits<Index>::max();

}  // namespace

Supernodes::Supernodes(const Tree& tree, const MaximinOrdering& ordering, Index breadth)
    : breadth_(breadth) {
  points.reserve(tree.count);
  std::vector<Index> open;
  collect(tree, ordering, 0, open);
  assign_turns(tree, ordering);
}

/// Appends to `open` the points that the cluster hands up.
void Supernodes::collect(const Tree& tree, const MaximinOrdering& ordering, Index cluster,
                         std::vector<Index>& open) {
  const auto [own, child] = tree.clusters[cluster];
  const Index first = length(open);
  if (child) {
    collect(tree, ordering, child, open);
    collect(tree, ordering, child + 1, open);
  } else {
    for (Index i = own.begin; i < own.end; ++i) {
      if (ordering.squared_gaps[i] < HUGE_VAL) open.push_back(i);
    }
  }
  const Index handed_up = cluster == 0 ? 0 : breadth_ * kHandedUp;
  const Index count = length(open) - first - handed_up;
  if (count < (cluster == 0 ? 1 : breadth_ * kFewestPoints)) return;
  std::sort(open.begin() + first, open.end(),
            [&](Index a, Index b) { return ordering.precedes(a, b); });
  const Index start = length(points), pieces = divide_up(count, breadth_ * kLargestSupernode);
  points.insert(points.end(), open.end() - count, open.end());
  open.resize(first + handed_up);
  for (Index p = 0; p < pieces; ++p) {
    groups.push_back({start + p * count / pieces, start + (p + 1) * count / pieces});
  }
}

void Supernodes::assign_turns(const Tree& tree, const MaximinOrdering& ordering) {
  std::vector<Range> in_turn = groups;
  std::sort(in_turn.begin(), in_turn.end(),
            [&](Range a, Range b) { return ordering.precedes(points[a.begin], points[b.begin]); });
  turns.assign(tree.count, kNever);
  Index earlier = 0;
  for (const Range group : in_turn) {
    for (Index p = group.begin; p < group.end; ++p) turns[points[p]] = earlier;
    earlier += group.size();
  }
  first_turns.resize(tree.clusters.size());
  for (Index c = length(tree.clusters) - 1; c >= 0; --c) {
    const auto [own, child] = tree.clusters[c];
    first_turns[c] = child ? std::min(first_turns[child], first_turns[child + 1])
                           : *std::min_element(turns.begin() + own.begin, turns.begin() + own.end);
  }
}

void NeighbourSearch::find(Range group, Index count, std::vector<Index>& found) {
  if (count == 0) return;
  group_ = group;
  turn_ = supernodes_.turns[supernodes_.points[group.begin]];
  count_ = count;
  squared_radius_ = HUGE_VAL;
  box_.assign(tree_.dimension, {HUGE_VAL, -HUGE_VAL});
  for (Index p = group.begin; p < group.end; ++p) {
    const PointBox point = tree_.point(supernodes_.points[p]);
    for (int axis = 0; axis < tree_.dimension; ++axis)
      box_[axis] = hull(box_[axis], point[axis].low);
  }
  candidates_.clear();
  visit(0);
  measure_batch();
  keep_nearest();
  for (const Candidate& candidate : candidates_) found.push_back(candidate.point);
}

/// Depth first and the nearer child first, so that the radius shrinks early.
void NeighbourSearch::visit(Index cluster) {
  if (supernodes_.first_turns[cluster] >= turn_) return;
  const auto [own, child] = tree_.clusters[cluster];
  if (child) {
    const auto distance = [&](Index c) {
      return squared_box_distance(box_.data(), tree_.view().box(c), tree_.dimension,
                                  tree_.inverse_scales.data());
    };
    const double distances[] = {distance(child), distance(child + 1)};
    const int nearer = distances[1] < distances[0];
    for (const int side : {nearer, 1 - nearer}) {
      if (distances[side] < squared_radius_) visit(child + side);
    }
    return;
  }
  // Without a branch, which could not be predicted.
  Index size = length(batch_);
  batch_.resize(size + own.size());
  for (Index i = own.begin; i < own.end; ++i) {
    batch_[size] = i;
    size += supernodes_.turns[i] < turn_;
  }
  batch_.resize(size);
  if (size >= kBatch) measure_batch();
}

void NeighbourSearch::measure_batch() {
  const Points<double> all = points_of(tree_);
  const Points<double> batch = batch_points_.gather(tree_, batch_);
  distances_.assign(simd().padded(batch.count), HUGE_VAL);
  for (Index p = group_.begin; p < group_.end; ++p) {
    simd().approach({tree_.dimension, tree_.inverse_scales.data()},
                    all.part(supernodes_.points[p], 1), batch, distances_.data());
  }
  Index size = length(candidates_);
  candidates_.resize(size + batch.count);
  for (Index b = 0; b < batch.count; ++b) {
    candidates_[size] = {distances_[b], batch_[b]};
    size += distances_[b] < squared_radius_;
  }
  candidates_.resize(size);
  batch_.clear();
  // A selection costs as much as all its candidates, so it waits for half as many again.
  if (2 * size >= 3 * count_) keep_nearest();
}

void NeighbourSearch::keep_nearest() {
  std::nth_element(
      candidates_.begin(), candidates_.begin() + count_ - 1, candidates_.end(),
      [](Candidate a, Candidate b) { return a.squared_distance < b.squared_distance; });
  candidates_.resize(count_);
  squared_radius_ = candidates_.back().squared_distance;
}

}  // namespace hmglib
