#include "preconditioner/low_rank.hpp"

#include <algorithm>

#include "preconditioner/pivoted_cholesky.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// The limits below are choices, which trade the build's time against iterations.
// The factor may cost this many operations, rank² a row, per point before pooling.
constexpr double kEffort = 1e5;
constexpr Index kMostRank = 1024;
// More candidates give better pivots and a truer remainder, at a cost in proportion.
constexpr Index kCandidatesPerPivot = 4;
// In units of the shift: the remaining variance up to which a factor pays, and the remaining
// eigenvalues up to which it needs little help, and no further column.
constexpr double kUseful = 10, kSufficient = 4, kNegligible = 0.1;
// Derived: the rounding of a remaining variance, 1 less up to kMostRank squares.
constexpr double kRoundingLevel = 1e-13;
// Derived: an entry is held twice for a while, within a quarter of the free memory.
constexpr Index kFreeBytesPerEntry = 8 * 2 * 4;
// A sum over rows has at most this many parts, of at least this many rows. Choices: each part
// needs a copy of the result, and can go to another thread.
constexpr Index kBands = 64, kLeastBandRows = 2048;
// The right-hand sides of one triangular solve. Derived: whole tiles, and whole padded rows.
constexpr Index kSolvedAtOnce = 48;

/// The factor on all points: L = √scale K[:,P] U⁻¹, where U = R[:,P] is the trial's triangle.
Dense extend(const ShiftedKernel& matrix, const PivotedCholesky& trial,
             const std::vector<Index>& candidates) {
  const Index rank = length(trial.pivots);
  std::vector<Index> pivots;
  Dense u(rank, rank), factor(matrix.tree.count, rank);
  for (Index j = 0; j < rank; ++j) {
    pivots.push_back(candidates[trial.pivots[j]]);
    for (Index l = 0; l <= j; ++l) u[l][j] = trial.rows[l][trial.pivots[j]];
  }
  PointList nodes;
  nodes.gather(matrix.tree, pivots);
  parallel_ranges(matrix.tree.count, 8 * kSolvedAtOnce, [&](Index begin, Index end) {
    Dense columns, rows;
    for (Index first = begin; first < end; first += kSolvedAtOnce) {
      columns.reshape(rank, std::min(kSolvedAtOnce, end - first));
      matrix.entries.evaluate(nodes.points(), points_of(matrix.tree).part(first, columns.cols),
                              columns[0], columns.stride);
      solve_transposed_upper(u, columns);
      transpose(columns, std::sqrt(matrix.scale), rows);
      std::copy(rows[0], rows[rows.rows], factor[first]);
    }
  });
  return factor;
}

/// The sum over bands of rows of what add(band, sum) adds, in an order that threads do not change.
template <class Add>
AlignedVector sum_bands(Index rows, Index size, Add add) {
  const Index step = std::max<Index>(divide_up(rows, kBands), kLeastBandRows);
  std::vector<AlignedVector> sums(divide_up(rows, step));
  parallel_ranges(rows, step, [&](Index begin, Index end) {
    AlignedVector& sum = sums[begin / step];
    sum.resize(size);
    add(Range{begin, end}, sum.data());
  });
  for (Index band = 1; band < length(sums); ++band) {
    for (Index i = 0; i < size; ++i) sums[0][i] += sums[band][i];
  }
  return std::move(sums[0]);
}

}  // namespace

LowRank find_low_rank(const ShiftedKernel& matrix, const MaximinOrdering& ordering,
                      Index unpooled) {
  const Index n = matrix.tree.count;
  const double count = static_cast<double>(n), effort = kEffort * static_cast<double>(unpooled);
  const Index most = std::min({static_cast<Index>(std::sqrt(effort / count)), kMostRank, n - 1,
                               available_memory() / (kFreeBytesPerEntry * n)});
  if (most == 0 || matrix.entries.kernel.screens()) return {};
  std::vector<double> shifts = matrix.shift;
  std::nth_element(shifts.begin(), shifts.begin() + n / 2, shifts.end());
  const double shift = std::max(shifts[n / 2] / matrix.scale, kRoundingLevel);

  const Index candidates = std::min(n, most * kCandidatesPerPivot);
  const std::vector<Index> head = ordering.head(candidates);
  PointList list;
  PivotedCholesky trial(matrix.entries);
  trial.start(list.gather(matrix.tree, head), std::vector<double>(candidates, 1.0).data(), most);
  double mean = 1, excess = HUGE_VAL;
  while (length(trial.pivots) < most && excess > kNegligible && mean > kRoundingLevel) {
    poll();
    trial.add_pivot();
    mean = trial.remainder() / static_cast<double>(candidates - length(trial.pivots));
    // What remains is correlated over about n / rank points.
    excess = mean * count / static_cast<double>(trial.pivots.size()) / shift;
  }
  if (mean > kUseful * shift) return {};
  return {extend(matrix, trial, head), excess <= kSufficient};
}

InverseRoot::InverseRoot(Dense tall) : w(std::move(tall)), t(w.cols, w.cols) {
  const Index rank = w.cols;
  if (rank == 0) return;
  // I + W^T W = U^T U
  Dense u(rank, rank);
  u.entries = sum_bands(w.rows, length(u.entries),
                        [&](Range band, double* sum) { add_upper_gram(w, band, sum); });
  for (Index l = 0; l < rank; ++l) u[l][l] += 1;
  cholesky(u, std::vector<double>(rank, 0.5), rank);
  Dense shifted = u;
  for (Index l = 0; l < rank; ++l) {
    if (u[l][l] > 0) log_determinant += 2 * std::log(u[l][l]);
    shifted[l][l] += 1;
  }
  // T = U^-1 (U + I)^-T
  parallel_ranges(rank, kSolvedAtOnce, [&](Index begin, Index end) {
    Dense columns(rank, end - begin);
    for (Index j = begin; j < end; ++j) columns[j][j - begin] = 1;
    solve_transposed_upper(shifted, columns);
    solve_upper(u, columns);
    for (Index l = 0; l < rank; ++l) std::copy_n(columns[l], end - begin, t[l] + begin);
  });
}

void InverseRoot::apply(double* v, Index width, bool transposed) const {
  if (w.cols == 0) return;
  const auto inner = sum_bands(w.rows, w.stride * width, [&](Range band, double* sum) {
    multiply(w, band, true, v + band.begin * width, sum, width);
  });
  std::vector<double> outer(inner.size());
  multiply(t, {0, t.rows}, transposed, inner.data(), outer.data(), width);
  for (double& entry : outer) entry = -entry;
  parallel_ranges(w.rows, 256, [&](Index begin, Index end) {
    multiply(w, {begin, end}, false, outer.data(), v + begin * width, width);
  });
}

}  // namespace hmglib
