// Which points each point is conditioned on in Vecchia's likelihood.
//
// The sets are those of the preconditioner: supernodes in a maximin ordering, each with its nearest
// predecessors. They depend on the points alone, so a search for a kernel's parameters keeps them,
// and its likelihood is a smooth function.
#pragma once

#include <vector>

#include "hmglib/array.hpp"

namespace hmglib {

struct ConditioningSet {
  std::vector<Index> points;  ///< the user's indices: the neighbours, and last its own points
  Index own;
};

/// Each point is an own point of one set. Neighbours are the nearest by Euclidean distance, at
/// least `neighbours` of them if so many come earlier.
std::vector<ConditioningSet> conditioning_sets(ConstView points, Index neighbours);

}  // namespace hmglib
