// A compressed matrix as plain host arrays: what files hold and back ends hand to each other.
//
// Kernel values are not part of it, since they can be evaluated again.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "geometry/tree.hpp"
#include "linalg/stored.hpp"

namespace hmglib {

/// A far block of an H-matrix, format "h": scale * u^T v, where both factors have `rank` rows. In a
/// symmetric matrix the transpose is added too, even on the diagonal. A rank of 0 adds nothing.
struct Factors {
  Index rank = 0;
  double scale = 1;
  Stored u, v;
};

/// v[skeleton] = v[chosen candidates] + coefficients v[other candidates].
struct Transfer {
  Range candidates, skeleton;  ///< in the extended vector
  /// The candidates, chosen ones first, counted from candidates.begin. Null if all are chosen.
  const std::int32_t* order;
  Stored coefficients;  ///< a row per chosen candidate
};

/// Nested interpolative bases of one tree's clusters, for format "h2": an H² matrix.
///
/// A cluster's skeleton is a subset of its candidates: its points if it is a leaf, and else its
/// children's skeletons. Seen from its far field, the other candidates are combinations of it. The
/// skeletons extend the vector: their elements follow the points', level by level from the bottom.
/// So with E the map from a vector to its extension, K = E_rows^T S E_cols, where S holds plain
/// kernel values between the points, or on a far side the skeleton, of each block's clusters.
struct Bases {
  std::vector<Range> skeletons;               ///< per cluster; empty if it has none
  std::vector<std::vector<Transfer>> levels;  ///< from the bottom up, by cluster within a level
  std::vector<Index> positions;               ///< in the tree, of each element after the points'
};

/// In a symmetric matrix, a block off the diagonal stands for its transpose too. The kernel's
/// variance is left out throughout.
struct Snapshot {
  Tree row_tree, col_tree;  ///< the second is empty if the matrix is square
  /// False in format "spectral", and if factors are recomputed in each product. Then only the trees
  /// are set, and the matrix is built again from their points.
  bool complete = true;
  Partition partition;
  std::vector<Factors> factors;  ///< per far block, in format "h"
  Bases row_bases, col_bases;    ///< in format "h2"; the second is empty if symmetric
  /// Keeps alive what the pointers above refer to. Null if that is the operator itself.
  std::shared_ptr<const void> owner;
};

}  // namespace hmglib
