#include "distributed/division.hpp"

#include <algorithm>
#include <numeric>

namespace hmglib::distributed {

int Division::owner(Index position) const {
  return static_cast<int>(std::upper_bound(starts_.begin(), starts_.end(), position) -
                          starts_.begin() - 1);
}

std::vector<int> Division::owners(Range points) const {
  std::vector<int> ranks;
  for (Index at = points.begin; at < points.end; at = points_of(ranks.back()).end) {
    ranks.push_back(owner(at));
  }
  return ranks;
}

Load::Load(const Tree& tree, double cost_per_point) {
  for (const Cluster& cluster : tree.clusters) {
    if (cluster.leaf()) ends_.push_back(cluster.points.end);
  }
  std::sort(ends_.begin(), ends_.end());
  for (Index leaf = 0; leaf < length(ends_); ++leaf) {
    const Index size = ends_[leaf] - (leaf > 0 ? ends_[leaf - 1] : 0);
    costs_.push_back(cost_per_point * static_cast<double>(size));
  }
}

void Load::add(Index position, double cost) {
  costs_[std::upper_bound(ends_.begin(), ends_.end(), position) - ends_.begin()] += cost;
}

Division Load::divide(int ranks) const {
  const double total = std::accumulate(costs_.begin(), costs_.end(), 0.0);
  std::vector<Index> starts{0};
  double before = 0;
  Index leaf = 0;
  for (int rank = 1; rank < ranks; ++rank) {
    while (leaf < length(costs_) && before + costs_[leaf] / 2 <= total * rank / ranks)
      before += costs_[leaf++];
    starts.push_back(leaf > 0 ? ends_[leaf - 1] : 0);
  }
  starts.push_back(ends_.empty() ? 0 : ends_.back());
  return Division(std::move(starts));
}

}  // namespace hmglib::distributed
