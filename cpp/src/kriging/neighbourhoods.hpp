// Kriging from many small neighbourhoods.
//
// A group has some points S and some targets. With (A + D)[S,S] = Uᵀ U, and k = A[S,t] for a
// target t, the weights are w = U⁻¹ U⁻ᵀ k. They explain the variance ‖U⁻ᵀ k‖², and predict wᵀ y[S]
// from data y. A point that the earlier ones of S determine within rounding is left out.
#pragma once

#include <vector>

#include "kernels/prepared.hpp"
#include "runtime/portable.hpp"

namespace hmglib {

struct Neighbourhoods {
  ConstView points, shift, data;  ///< a row per point
  ConstView targets;              ///< group by group
  std::vector<Index> members;     ///< each group's S in turn
  /// Where each group ends in `members` and in `targets`.
  std::vector<Index> member_ends, target_ends;
  bool with_weights = false;
};

/// Writes a row per target: the explained variance, ‖w‖² if it is wanted, and a prediction per
/// column of the data. The first is NaN where a matrix is indefinite. It runs within a Job.
void krige(const PreparedKernel& kernel, const Neighbourhoods& groups, View out);

}  // namespace hmglib
