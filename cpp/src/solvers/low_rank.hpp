// The part of a smooth kernel's matrix that a few of its columns explain.
#pragma once

#include "solvers/local_problem.hpp"

namespace hmglib {

struct LowRank {
  Dense factor;           ///< a row per point; no columns if they would not pay
  bool suffices = false;  ///< whether the shift outweighs all that the factor leaves
};

/// A pivoted Cholesky factor of a positive definite kernel, with pivots among the coarsest points.
LowRank pivoted_cholesky(const ShiftedKernel& matrix, const std::vector<Index>& coarse_to_fine);

/// F = I - W T W^T, with F F^T = (I + W W^T)^-1 by Andrews' square root. Unlike Woodbury's formula,
/// that product stays positive definite under rounding.
class InverseRoot {
 public:
  InverseRoot() = default;
  explicit InverseRoot(Dense tall);

  /// v = F v or F^T v, where `width` is 1 or a multiple of 4.
  void apply(double* v, Index width, bool transposed) const;

  Dense w, t;
  double log_determinant = 0;  ///< of I + W W^T
};

}  // namespace hmglib
