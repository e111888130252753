#include "solvers/low_rank.hpp"

#include <algorithm>
#include <numeric>

#include "runtime/threads.hpp"

namespace hmglib {
namespace {

constexpr Index kMostRank = 320;
constexpr Index kCandidatesPerPivot = 4;
// In units of the shift: the remaining variance up to which a factor pays, and the remaining
// eigenvalues up to which it needs no help, and no further column.
constexpr double kUseful = 10, kSufficient = 4, kNegligible = 0.1;
constexpr double kRoundingLevel = 1e-13;
constexpr Index kBands = 64;

PointList gather(const Tree& tree, const Index* positions, Index count) {
  PointList points;
  points.reset(tree.dimension, count);
  for (Index i = 0; i < count; ++i) points.add(points_of(tree), positions[i]);
  points.finish();
  return points;
}

/// Turns a row of kernel values into the next row of a Cholesky factor, whose columns at the
/// pivots are `u`.
void finish_row(const Dense& u, Dense& rows, Index row) {
  eliminate(u, rows, row, 0);
  const double scale = 1 / u[row][row];
  for (Index i = 0; i < rows.cols; ++i) rows[row][i] *= scale;
}

/// The factor on all points.
Dense extend(const ShiftedKernel& matrix, const std::vector<Index>& pivots, const Dense& u) {
  const Index rank = length(pivots);
  const PointList nodes = gather(matrix.tree, pivots.data(), rank);
  const double root = std::sqrt(matrix.scale);
  Dense factor(matrix.tree.count, rank);
  parallel_ranges(matrix.tree.count, 64, [&](Index begin, Index end) {
    Dense rows(rank, end - begin);
    matrix.entries.evaluate(nodes.points(), points_of(matrix.tree).part({begin, end}), rows[0],
                            rows.stride);
    for (Index l = 0; l < rank; ++l) finish_row(u, rows, l);
    for (Index i = begin; i < end; ++i) {
      for (Index l = 0; l < rank; ++l) factor[i][l] = root * rows[l][i - begin];
    }
  });
  return factor;
}

/// The sum over bands of rows of what add(band, sum) adds, in an order that threads do not change.
template <class Add>
std::vector<double> sum_bands(Index rows, Index size, Add add) {
  const Index step = std::max<Index>(divide_up(rows, kBands), 2048);
  std::vector<std::vector<double>> sums(divide_up(rows, step));
  parallel_ranges(rows, step, [&](Index begin, Index end) {
    std::vector<double>& sum = sums[begin / step];
    sum.resize(size);
    add(Range{begin, end}, sum.data());
  });
  for (Index band = 1; band < length(sums); ++band) {
    for (Index i = 0; i < size; ++i) sums[0][i] += sums[band][i];
  }
  return std::move(sums[0]);
}

/// y += a[rows] x, or its transpose times x.
void multiply(const Dense& a, Range rows, bool transposed, const double* x, double* y,
              Index width) {
  const double* const top = a[rows.begin];
  if (width == 1 && transposed) {
    simd().float64.gemv(top, a.stride, rows.size(), a.cols, nullptr, nullptr, x, y);
  } else if (width == 1) {
    simd().float64.gemv(top, a.stride, rows.size(), a.cols, x, y, nullptr, nullptr);
  } else if (transposed) {
    simd().gemm(a.cols, width, rows.size(), top, 1, a.stride, x, width, y, width);
  } else {
    simd().gemm(rows.size(), width, a.cols, top, a.stride, 1, x, width, y, width);
  }
}

}  // namespace

LowRank pivoted_cholesky(const ShiftedKernel& matrix, const std::vector<Index>& coarse_to_fine) {
  const Index n = matrix.tree.count;
  // The factor is held twice for a while, within a quarter of the free memory.
  const Index most = std::min({kMostRank, n / kCandidatesPerPivot, available_memory() / (64 * n)});
  if (most == 0) return {};
  std::vector<double> shifts = matrix.shift;
  std::nth_element(shifts.begin(), shifts.begin() + n / 2, shifts.end());
  const double shift = std::max(shifts[n / 2] / matrix.scale, kRoundingLevel);

  const PointList list = gather(matrix.tree, coarse_to_fine.data(), most * kCandidatesPerPivot);
  const Points<double> candidates = list.points();
  std::vector<double> remaining(candidates.count, 1.0);
  std::vector<Index> pivots;
  Dense rows(most, candidates.count), u(most, most);
  double mean = 1;
  double excess = HUGE_VAL;
  for (Index rank = 0; rank < most && excess > kNegligible && mean > kRoundingLevel; ++rank) {
    poll();
    const Index pivot = std::max_element(remaining.begin(), remaining.end()) - remaining.begin();
    pivots.push_back(coarse_to_fine[pivot]);
    for (Index l = 0; l < rank; ++l) u[l][rank] = rows[l][pivot];
    u[rank][rank] = std::sqrt(remaining[pivot]);
    matrix.entries.evaluate(candidates.part(pivot, 1), candidates, rows[rank], rows.stride);
    finish_row(u, rows, rank);
    for (Index i = 0; i < candidates.count; ++i) remaining[i] -= rows[rank][i] * rows[rank][i];
    mean = std::accumulate(remaining.begin(), remaining.end(), 0.0) /
           static_cast<double>(candidates.count);
    // What remains is correlated over about n / rank points.
    excess = mean * static_cast<double>(n) / static_cast<double>(rank + 1) / shift;
  }
  if (mean > kUseful * shift) return {};
  return {extend(matrix, pivots, u), excess <= kSufficient};
}

InverseRoot::InverseRoot(Dense tall) : w(std::move(tall)), t(w.cols, w.cols) {
  const Index rank = w.cols;
  if (rank == 0) return;
  // I + W^T W = U^T U
  Dense u(rank, rank);
  u.entries = sum_bands(w.rows, length(u.entries), [&](Range band, double* sum) {
    multiply(w, band, true, w[band.begin], sum, w.stride);
  });
  for (Index l = 0; l < rank; ++l) u[l][l] += 1;
  cholesky(u, std::vector<double>(rank, 0.5));
  Dense shifted = u;
  for (Index l = 0; l < rank; ++l) {
    if (u[l][l] > 0) log_determinant += 2 * std::log(u[l][l]);
    shifted[l][l] += 1;
  }
  // T = U^-1 (U + I)^-T
  Dense inverse(rank, rank), column(1, rank);
  for (Index l = 0; l < rank; ++l) {
    inverse[l][l] = 1;
    back_substitute(shifted, inverse[l]);
  }
  for (Index j = 0; j < rank; ++j) {
    for (Index l = 0; l < rank; ++l) column[0][l] = inverse[l][j];
    back_substitute(u, column[0]);
    for (Index l = 0; l < rank; ++l) t[l][j] = column[0][l];
  }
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
