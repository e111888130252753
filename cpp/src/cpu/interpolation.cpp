// Pivoted Cholesky on the Gram matrix picks the columns that pivoted QR would, but spends its time
// in matrix products. Since it squares the condition number, it resolves only six digits or so.
// More are reached in stages, each on the explicit residual of the one before.
#include "cpu/interpolation.hpp"

#include <algorithm>
#include <numeric>

#include "runtime/memory.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// By how much one stage can lower the sum of squares.
constexpr double kStageRange = 1e-12;
// Below this share of the sum of squares, only rounding errors are left.
constexpr double kNoise = 1e-30;

struct Scratch {
  Buffer gram, factor, left, right;
  std::vector<double> squares, weights;
};
thread_local Scratch scratch;

/// Sets scratch.squares to the columns' sums of squares, and returns their total.
double column_squares(const double* matrix, Index rows, Index stride) {
  scratch.squares.assign(stride, 0);
  double* const squares = scratch.squares.data();
  for (Index s = 0; s < rows; ++s) {
    for (Index j = 0; j < stride; ++j)
      squares[j] += matrix[s * stride + j] * matrix[s * stride + j];
  }
  return std::accumulate(squares, squares + stride, 0.0);
}

const double* gram_matrix(const double* matrix, Index rows, Index cols, Index stride) {
  constexpr Index kBand = 24;
  double* const gram = scratch.gram.reserve<double>(cols * stride);
  std::fill_n(gram, cols * stride, 0.0);
  double* const band = scratch.left.reserve<double>(rows * kBand);
  for (Index j = 0; j < cols; j += kBand) {
    poll();
    const Index width = std::min(kBand, stride - j);
    for (Index s = 0; s < rows; ++s) std::copy_n(matrix + s * stride + j, width, band + s * kBand);
    simd().gemm(std::min(kBand, cols - j), stride - j, rows, band, 1, kBand, matrix + j, stride,
                gram + j * stride + j, stride);
  }
  for (Index first = kBand; first < cols; first += kBand) {
    for (Index j = 0; j < first; ++j) {
      for (Index i = first; i < std::min(first + kBand, cols); ++i) {
        gram[i * stride + j] = gram[j * stride + i];
      }
    }
  }
  return gram;
}

/// One stage, from the sums of squares in scratch.squares down to a total of `target`.
Interpolation interpolate_stage(const double* matrix, Index rows, Index cols, double target,
                                Index max_rank, Index expected_rank) {
  const Simd& routines = simd();
  const Index stride = routines.padded(cols);
  max_rank = std::min({max_rank, rows, cols});
  const double* const gram =
      expected_rank * 5 > cols ? gram_matrix(matrix, rows, cols, stride) : nullptr;
  double* const factor = scratch.factor.reserve<double>(max_rank * stride);
  double* const squares = scratch.squares.data();
  scratch.weights.resize(std::max(rows, cols));
  double* const weights = scratch.weights.data();

  Interpolation result;
  std::vector<Index>& order = result.order;
  order.resize(cols);
  std::iota(order.begin(), order.end(), 0);
  Index& rank = result.rank;
  for (; rank < max_rank; ++rank) {
    Index best = rank;
    double total = 0;
    for (Index j = rank; j < cols; ++j) {
      total += squares[order[j]];
      if (squares[order[j]] > squares[order[best]]) best = j;
    }
    if (total <= target) break;
    if (rank % 16 == 15) poll();
    std::swap(order[rank], order[best]);
    const Index pivot = order[rank];
    // row = (G[pivot] - sum of L[l, pivot] L[l]) / sqrt(its entry at the pivot)
    double* const row = factor + rank * stride;
    if (gram) {
      std::copy_n(gram + pivot * stride, stride, row);
    } else {
      std::fill_n(row, stride, 0.0);
      for (Index s = 0; s < rows; ++s) weights[s] = matrix[s * stride + pivot];
      routines.float64.gemv(matrix, stride, rows, cols, nullptr, nullptr, weights, row);
    }
    for (Index l = 0; l < rank; ++l) weights[l] = -factor[l * stride + pivot];
    routines.float64.gemv(factor, stride, rank, cols, nullptr, nullptr, weights, row);
    if (!(row[pivot] > 0)) break;
    const double inverse = 1 / std::sqrt(row[pivot]);
    for (Index j = 0; j < stride; ++j) {
      row[j] *= inverse;
      squares[j] -= row[j] * row[j];
    }
  }

  // Back substitution: L[:, chosen] coefficients = L[:, others].
  const Index rest = cols - rank, width = routines.padded(rest);
  result.coefficients.assign(rank * width, 0);
  for (Index l = rank - 1; l >= 0 && rest > 0; --l) {
    if (l % 16 == 15) poll();
    const double* const row = factor + l * stride;
    double* const solved = &result.coefficients[l * width];
    const double inverse = 1 / row[order[l]];
    for (Index j = 0; j < rest; ++j) solved[j] = row[order[rank + j]] * inverse;
    for (Index i = l + 1; i < rank; ++i) weights[i] = -row[order[i]] * inverse;
    routines.float64.gemv(solved + width, width, rank - l - 1, rest, nullptr, nullptr,
                          weights + l + 1, solved);
  }
  return result;
}

/// Replaces a matrix by what a stage leaves of the columns that it did not choose, packed.
void eliminate(const Interpolation& stage, double* matrix, Index rows) {
  constexpr Index kRows = 24;
  const Index cols = length(stage.order), rank = stage.rank, rest = cols - rank;
  const Index stride = simd().padded(cols), width = simd().padded(rest);
  double* const chosen = scratch.left.reserve<double>(kRows * rank);
  double* const others = scratch.right.reserve<double>(kRows * width);
  for (Index first = 0; first < rows; first += kRows) {
    poll();
    const Index count = std::min(kRows, rows - first);
    for (Index s = 0; s < count; ++s) {
      const double* const row = matrix + (first + s) * stride;
      for (Index l = 0; l < rank; ++l) chosen[s * rank + l] = -row[stage.order[l]];
      for (Index j = 0; j < rest; ++j) others[s * width + j] = row[stage.order[rank + j]];
      std::fill(others + s * width + rest, others + (s + 1) * width, 0.0);
    }
    simd().gemm(count, width, rank, chosen, rank, 1, stage.coefficients.data(), width, others,
                width);
    std::copy_n(others, count * width, matrix + first * width);
  }
}

/// Continues `whole` by a stage that ran on its residual.
void extend(Interpolation& whole, const Interpolation& stage) {
  eliminate(stage, whole.coefficients.data(), whole.rank);
  whole.coefficients.resize(whole.rank * simd().padded(length(stage.order) - stage.rank));
  whole.coefficients.insert(whole.coefficients.end(), stage.coefficients.begin(),
                            stage.coefficients.end());
  const std::vector<Index> others(whole.order.begin() + whole.rank, whole.order.end());
  for (Index j = 0; j < length(others); ++j) whole.order[whole.rank + j] = others[stage.order[j]];
  whole.rank += stage.rank;
}

}  // namespace

Interpolation interpolate_columns(double* matrix, Index rows, Index cols, double error,
                                  Index max_rank, Index expected_rank) {
  Interpolation whole;
  whole.order.resize(cols);
  std::iota(whole.order.begin(), whole.order.end(), 0);
  max_rank = std::min({max_rank, rows, cols});
  if (max_rank == 0) return whole;

  // Squares of very large or very small entries would leave the range of float64.
  const Index size = rows * simd().padded(cols);
  const double largest = std::fabs(matrix[simd().peak(matrix, size).at]);
  if (largest < 1e-290) return whole;
  if (largest > 1e50 || largest < 1e-50) {
    for (Index i = 0; i < size; ++i) matrix[i] /= largest;
    error /= largest;
  }

  double total = column_squares(matrix, rows, simd().padded(cols));
  const double goal = std::max(error * error, kNoise * total);
  while (total > goal) {
    // If two stages are needed, the first does as little as it can: it needs the extra work.
    const bool last = total * kStageRange <= goal;
    const double target = last ? goal : std::max(total * kStageRange, 0.1 * goal / kStageRange);
    const double share = std::log(total / target) / std::log(total / goal);
    const auto expected = static_cast<Index>(share * share * static_cast<double>(expected_rank));
    const Interpolation stage =
        interpolate_stage(matrix, rows, cols - whole.rank, target, max_rank - whole.rank, expected);
    extend(whole, stage);
    if (last || stage.rank == 0 || whole.rank == max_rank) break;
    eliminate(stage, matrix, rows);
    total = column_squares(matrix, rows, simd().padded(cols - whole.rank));
  }
  return whole;
}

}  // namespace hmglib
