// Adaptive cross approximation (ACA): the rules that the host and the device follow alike.
//
// ACA builds A ≈ Σ_l u_l v_lᵀ from a few rows and columns of a block. With R the residual so far
// and (i, j) a pivot, the next cross is
//
//   u = R[:, j] / R[i, j],   v = R[i, :],
//
// and the aim is ‖R‖_F ≤ ε. See Zaspel, "Algorithmic patterns for H-matrices on many-core
// processors", section 2.4 and Algorithm 2. That stops at the first small cross, which proves
// little: on grids, with repeated points or with blocks of zeros, the pivots can stay away from a
// part of the block altogether. Here ε is absolute, and a block ends only when
//
//   1. a cross is small,
//   2. so are some probes: rows and columns of R far from all pivots, and random ones, and
//   3. under a decaying kernel, every line that can matter is within sight of a visited one.
//
// A probe that is too large starts a new cross. cross_approximation.hpp does this for one block at
// a time, and stepwise.hpp for many in lockstep.
#pragma once

#include <cmath>

#include "compression/budget.hpp"

namespace hmglib::aca {

// Only kNoise and kSingleRounding are derived. The others are choices that trade evaluations of the
// kernel against the chance of stopping too soon, and the cases of tests/test_accuracy.py guard
// them.

/// A pivot this much smaller than its column's peak gives way to that peak's row.
inline constexpr double kGrowth = 4;
/// Anything smaller counts as zero, so that its inverse is finite.
inline constexpr double kSmallestPivot = 1e-290;
/// A residual is a sum of rank + 1 terms, whose roundings of a few ε each add up in squares.
inline constexpr double kNoise = 5e-16;
/// The fraction of a block's allowance at which a cross or a probe counts as small. An irregular
/// kernel may have kinks, around which probes see less of the residual.
inline constexpr double kSafety = 0.8, kIrregularSafety = 0.3;
/// An irregular kernel gets so many times the random probes.
inline constexpr double kIrregularProbes = 4;
/// An entry can matter if it exceeds this fraction of the allowed error.
inline constexpr double kEntryFraction = 0.25;
/// Sight ends where the kernel has fallen by kFading. It is searched for in steps of kSightStep,
/// and no further down than kShortSight length scales.
inline constexpr double kFading = 20, kSightStep = 0.7, kShortSight = 0.5;
/// A rank k costs k² per line to find. Beyond kPayoff √(the break-even rank), that does not pay.
inline constexpr double kPayoff = 12;
/// Derived: rounding both factors to float32 changes a block by a few times 6e-8 of its norm.
inline constexpr double kSingleRounding = 2e-7;

/// What a block adds to the count of blocks that rows cross. A mirrored one is crossed twice.
HMGLIB_INLINE Index crossings(Index rows, Index cols, bool symmetric) {
  return rows + (symmetric ? cols : 0);
}

/// The mean number of far blocks in a row, from all blocks' crossings.
HMGLIB_INLINE double blocks_per_row(Index all_crossings, Index rows) {
  return all_crossings > rows ? static_cast<double>(all_crossings) / static_cast<double>(rows) : 1;
}

/// Divides each row's squared allowance evenly among the blocks that it crosses.
struct BlockErrors {
  Budget budget;
  const double* row_norms;  ///< per row cluster
  double per_row;
  bool symmetric, irregular;

  /// ε for the block of the clusters t and s, which have m and n points.
  HMGLIB_INLINE double operator()(Index t, Index m, Index s, Index n) const {
    double error = budget.block_error(row_norms[t], m, per_row);
    if (symmetric) error = lesser(error, budget.block_error(row_norms[s], n, per_row));
    return irregular ? kIrregularSafety * error : kSafety * error;
  }
};

/// ε, or the rounding errors of a block of this norm if they are larger.
HMGLIB_INLINE double allowed_error(double error, Index rank, double norm) {
  return greater(error, kNoise * std::sqrt(static_cast<double>(rank + 1)) * norm);
}

/// Whether ‖R‖_F would exceed `allowed` if all `lines` had this sum of squares.
HMGLIB_INLINE bool too_large(double squares, Index lines, double allowed) {
  return std::sqrt(squares * static_cast<double>(lines)) > allowed;
}

/// How many random rows, and as many random columns, must be small.
HMGLIB_INLINE Index random_probes(const Budget& budget, bool irregular) {
  return static_cast<Index>(irregular ? kIrregularProbes * budget.effort : budget.effort);
}

/// Beyond this rank, the factors are larger than the m × n block or take too long to pay off.
HMGLIB_INLINE Index useful_rank(Index m, Index n) {
  const Index even = m * n / (m + n) + 1;
  return lesser(even, static_cast<Index>(kPayoff * std::sqrt(static_cast<double>(even))));
}

/// Whether the factors of a block of this norm, which may have this error, are kept in float32.
HMGLIB_INLINE bool single_factors(const Budget& budget, double norm, double error) {
  return budget.allows_single() || norm * kSingleRounding < error;
}

/// The entries of u are at most about 1. Dividing v by this keeps it in the range of float32 too.
inline double factor_scale(double norm) {
  return norm > kSmallestPivot ? std::ldexp(1.0, std::ilogb(norm)) : 1;
}

/// How far a point can move sideways and still show what its neighbours' lines hold. Under a narrow
/// kernel, a block falls apart into spots of this size. It is infinite if the block is one spot.
/// `kernel` takes a distance, `distance` is the clusters', and `diameter` the smaller one's.
template <class Kernel>
HMGLIB_INLINE double sight(const Kernel& kernel, double distance, double diameter) {
  const double faint = kernel(distance) / kFading;
  if (kernel(::hypot(distance, diameter)) >= faint) return HUGE_VAL;
  double radius = diameter;
  while (radius > kShortSight && kernel(::hypot(distance, radius)) < faint) radius *= kSightStep;
  return radius;
}

}  // namespace hmglib::aca
