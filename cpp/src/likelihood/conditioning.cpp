#include "likelihood/conditioning.hpp"

#include <algorithm>

#include "geometry/host.hpp"
#include "preconditioner/supernodes.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// Choices, as in the preconditioner: the points of a leaf, and the supernodes of a task.
constexpr Index kSearchLeafSize = 24, kSetsPerTask = 32;
// Further neighbours fill up the vectors. Derived: the widest padding.
constexpr Index kMultiple = 16;

}  // namespace

std::vector<ConditioningSet> conditioning_sets(ConstView points, Index neighbours) {
  if (points.rows == 0) return {};
  const Tree tree =
      host_tree(points, std::vector<double>(points.cols, 1.0), "x", kSearchLeafSize, Split::prefix);
  const Supernodes supernodes(tree, MaximinOrdering(tree, {}));
  std::vector<ConditioningSet> sets(supernodes.groups.size());
  parallel_ranges(length(sets), kSetsPerTask, [&](Index begin, Index end) {
    NeighbourSearch search(tree, supernodes);
    for (Index s = begin; s < end; ++s) {
      const Range group = supernodes.groups[s];
      const Index* const own = &supernodes.points[group.begin];
      const Index wanted = round_up(group.size() + neighbours, kMultiple) - group.size();
      std::vector<Index> set;
      search.find(group, std::min(wanted, supernodes.turns[*own]), set);
      set.insert(set.end(), own, own + group.size());
      for (Index& point : set) point = tree.order[point];
      sets[s] = {set, group.size()};
    }
  });
  return sets;
}

}  // namespace hmglib
