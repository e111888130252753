// Which rank has which points: each has a run of whole leaves in Morton order.
#pragma once

#include "geometry/tree.hpp"

namespace hmglib::distributed {

inline Index middle(Range range) { return range.begin + range.size() / 2; }

class Division {
 public:
  /// `starts` has an element per rank, and then the number of points.
  explicit Division(std::vector<Index> starts) : starts_(std::move(starts)) {}

  Range points_of(int rank) const { return {starts_[rank], starts_[rank + 1]}; }
  int owner(Index position) const;
  /// The ranks that have some of these points, which are not none.
  std::vector<int> owners(Range points) const;
  bool splits(Range points) const { return owner(points.begin) != owner(points.end - 1); }

 private:
  std::vector<Index> starts_;
};

/// Work, placed at the positions of a tree.
class Load {
 public:
  Load(const Tree& tree, double cost_per_point);

  void add(Index position, double cost);
  /// Cuts the leaves into runs of about equal cost.
  Division divide(int ranks) const;

 private:
  std::vector<Index> ends_;  ///< of the leaves, in order
  std::vector<double> costs_;
};

}  // namespace hmglib::distributed
