// A low-rank factor of a positive definite kernel's matrix, a row at a time: for pivots P,
//
//     M = W K W ≈ M[:,P] M[P,P]⁻¹ M[P,:] = Rᵀ R,
//
// with diagonal weights W. The pivoted Cholesky factorisation adds to P the point with the largest
// diagonal entry of M - Rᵀ R, and reads only that row of M. TensorFlow Probability's manual gives
// it under tfp.math.pivoted_cholesky, after Harbrecht, Peters and Schneider (2012).
//
// Each new row passes over all of R, which is slow once R has outgrown the cache. From then on the
// rows of a shortlist are prepared together, by a matrix product, and pivots come from that list
// while they are nearly the largest.
#pragma once

#include "kernels/entries.hpp"
#include "linalg/dense.hpp"

namespace hmglib {

/// One factorisation after another can use the same memory. The kernel's diagonal must be 1.
class PivotedCholesky {
 public:
  explicit PivotedCholesky(const Entries& entries) : entries_(entries) {}

  /// Starts with no pivots, and room for `most`. `diagonal` is that of M.
  void start(Points<double> points, const double* diagonal, Index most);
  /// The remainder must be positive.
  void add_pivot();
  /// The trace of M - Rᵀ R.
  double remainder() const { return next_.total; }

  std::vector<Index> pivots;
  Dense rows;  ///< R

 private:
  Index choose_from_shortlist();
  void renew_shortlist();
  void evaluate_row(Index point, double* row) const;

  const Entries& entries_;
  Points<double> points_{};
  Pivot next_{};
  AlignedVector weights_, remaining_, factors_;
  std::vector<Index> shortlist_;
  Dense prepared_;           ///< the shortlist's rows of M - Rᵀ R
  Index prepared_rank_ = 0;  ///< when R had this many rows
};

}  // namespace hmglib
