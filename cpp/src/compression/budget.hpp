// The error budget: what a compression K of the matrix A may lose, and where.
//
// With a_i and k_i the rows of A and K, and ρ the root mean square of the ‖a_i‖, it aims at
//
//   ‖a_i − k_i‖ ≤ tol · min(‖a_i‖, ρ)   for every row i.
//
// The first term keeps small rows accurate. The second gives ‖A − K‖_F ≤ tol ‖A‖_F even where a
// row's norm is overestimated. The usual rule, an error relative to each block's own norm, would
// spend rank on blocks that add next to nothing to their rows.
#pragma once

#include <cmath>
#include <vector>

#include "runtime/portable.hpp"

namespace hmglib {

/// Float64 arithmetic cannot keep a tighter tolerance.
inline constexpr double kSmallestTol = 1e-14;

/// Row norms below this count as this, so that their squares stay within the range of float64.
inline constexpr double kSmallestNorm = 1e-150;

/// What a few exact rows show. Norms and sums leave out the kernel's variance.
struct SampledRows {
  std::vector<Index> indices;  ///< rising
  std::vector<double> norms;
  double row_sum;  ///< a low estimate of the root mean square of all rows' sums
};

struct Budget {
  /// Derived: ten times the unit roundoff of float32.
  static constexpr double kSmallestSingleTol = 6e-7;
  /// Derived: a row keeps `tol` beside one that is R times larger if R ε ≪ tol. This makes R ε
  /// about 10⁻⁵ tol in float64, but never asks for R below kLeastSpread, which is a choice: a lower
  /// one leaves more of the matrix dense.
  static constexpr double kSpreadPerTol = 1e11, kLeastSpread = 1e3;
  /// The part of a row's allowance that its dropped entries may use up, at worst. A choice.
  static constexpr double kDroppedFraction = 0.5;

  double tol = 0;             ///< 0 if the rank is fixed instead
  double row_norm = 0;        ///< a low estimate of ρ, without the variance
  double effort = 1;          ///< scales the number of samples and probes
  bool keeps_single = false;  ///< after a narrow miss, which is not worth twice the memory
  const SampledRows* sampled = nullptr;  ///< on the host

  /// Whether entries and factors may be rounded to float32. Sums are always taken in float64.
  HMGLIB_INLINE bool allows_single() const { return tol >= kSmallestSingleTol || keeps_single; }

  /// By how much the norms of rows that are compressed together may differ.
  HMGLIB_INLINE double norm_spread() const { return greater(kLeastSpread, kSpreadPerTol * tol); }

  /// Entries this small may be dropped, even if all `cols` of a row are and have one sign.
  HMGLIB_INLINE double negligible_entry(double norm, Index cols) const {
    return kDroppedFraction * tol * norm / static_cast<double>(cols);
  }

  /// The Frobenius error allowed in one of the `blocks_per_row` blocks that each row crosses.
  HMGLIB_INLINE double block_error(double norm, Index rows, double blocks_per_row) const {
    return tol * norm * std::sqrt(static_cast<double>(rows) / blocks_per_row);
  }
};

/// The budget of some or all far blocks of a matrix in format "h".
struct FlatBudget {
  Budget budget;
  const std::vector<double>& row_norms;  ///< per row cluster: RowNorms::least
  double blocks_per_row;                 ///< in the whole matrix
};

}  // namespace hmglib
