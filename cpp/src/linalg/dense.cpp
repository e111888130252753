#include "linalg/dense.hpp"

#include <algorithm>
#include <cmath>
#include <functional>

namespace hmglib {
namespace {

// The upper triangle is computed in strips of this many columns. Derived: one tile of `gemm` in
// the widest vectors, and a whole number of tiles in the others.
constexpr Index kStripColumns = 24;

/// c += aᵀ b, for `depth` rows of n entries in both, and equal strides.
void add_upper(Index n, Index depth, const double* a, const double* b, double* c, Index stride) {
  for (Index first = 0; first < n; first += kStripColumns) {
    const Index end = std::min(first + kStripColumns, n);
    simd().gemm(end, round_up(end - first, 8), depth, a, 1, stride, b + first, stride, c + first,
                stride);
  }
}

// A triangle beyond this size outgrows the second cache, and is taken in square tiles. Choices: a
// tile is a whole number of strips, and three of them fit that cache.
constexpr Index kLargestUntiled = 400, kTile = 5 * kStripColumns;

void copy_tile(const Dense& from, Range rows, Range cols, Dense& to) {
  to.reset(rows.size(), cols.size());
  for (Index i = 0; i < to.rows; ++i)
    std::copy_n(from[rows.begin + i] + cols.begin, to.cols, to[i]);
}

/// The right-looking form: each row of tiles is finished, and then updates all those below it.
bool tiled_cholesky(Dense& a, const std::vector<double>& floors, Index raised_from) {
  const Index count = divide_up(a.rows, kTile);
  const auto span = [&](Index k) { return Range{k * kTile, std::min((k + 1) * kTile, a.rows)}; };
  std::vector<Dense> row(count);
  Dense negated;
  bool definite = true;
  for (Index k = 0; k < count; ++k) {
    const auto [first, end] = span(k);
    definite &= simd().triangular.factorise(a[first] + first, a.stride, end - first, &floors[first],
                                            raised_from - first);
    // A row that was raised to its floor keeps only its diagonal.
    copy_tile(a, span(k), span(k), row[k]);
    for (Index i = first; i < end; ++i) {
      if (a[i][i] == std::sqrt(floors[i])) row[k][i - first][i - first] = 0;
    }
    // U[k,j] = U[k,k]⁻ᵀ A[k,j]
    for (Index j = k + 1; j < count; ++j) {
      copy_tile(a, span(k), span(j), row[j]);
      solve_transposed_upper(row[k], row[j]);
      for (Index i = first; i < end; ++i) {
        std::copy_n(row[j][i - first], row[j].cols, a[i] + span(j).begin);
      }
    }
    // A[i,j] -= U[k,i]ᵀ U[k,j]
    for (Index i = k + 1; i < count; ++i) {
      transpose(row[i], -1, negated);
      for (Index j = i; j < count; ++j) {
        simd().gemm(negated.rows, round_up(row[j].cols, 4), negated.cols, negated[0],
                    negated.stride, 1, row[j][0], row[j].stride, a[span(i).begin] + span(j).begin,
                    a.stride);
      }
    }
  }
  return definite;
}

}  // namespace

void transpose(const Dense& from, double factor, Dense& to) {
  // Eight rows at a time fill whole cache lines of the result.
  to.reshape(from.cols, from.rows);
  for (Index first = 0; first < from.rows; first += 8) {
    const Index end = std::min(first + 8, from.rows);
    for (Index j = 0; j < from.cols; ++j) {
      for (Index i = first; i < end; ++i) to[j][i] = factor * from[i][j];
    }
  }
  for (Index j = 0; j < to.rows; ++j) std::fill(to[j] + to.cols, to[j + 1], 0.0);
}

void add_product(const Dense& a, const Dense& b, Dense& c) {
  simd().gemm(a.rows, round_up(b.cols, 4), a.cols, a[0], a.stride, 1, b[0], b.stride, c[0],
              c.stride);
}

void add_upper_product(const Dense& a, const Dense& b, Dense& c) {
  add_upper(c.cols, a.rows, a[0], b[0], c[0], c.stride);
}

void add_upper_gram(const Dense& tall, Range rows, double* c) {
  // This many rows stay in the second cache while the strips pass over them. A choice.
  constexpr Index kDepth = 128;
  for (Index first = rows.begin; first < rows.end; first += kDepth) {
    add_upper(tall.cols, std::min(kDepth, rows.end - first), tall[first], tall[first], c,
              tall.stride);
  }
}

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

bool cholesky(Dense& a, const std::vector<double>& floors, Index raised_from) {
  if (a.rows > kLargestUntiled) return tiled_cholesky(a, floors, raised_from);
  return simd().triangular.factorise(a[0], a.stride, a.rows, floors.data(), raised_from);
}

void solve_upper(const Dense& u, Dense& b) {
  const Index height = b.rows > kLargestUntiled ? kTile : b.rows;
  Dense solved;
  for (Index end = b.rows; end > 0; end -= height) {
    // With rows and columns in reverse order, U is the transpose of an upper triangular matrix.
    const Index first = std::max<Index>(end - height, 0), last = end - 1;
    simd().triangular.substitute({u[last] + last, -1, -u.stride}, end - first, b[last], -b.stride,
                                 b.cols);
    if (first == 0) break;
    // b[:first] -= U[:first, first:end] b[first:end]
    copy_tile(b, {first, end}, {0, b.cols}, solved);
    std::transform(solved[0], solved[solved.rows], solved[0], std::negate<>());
    simd().gemm(first, round_up(b.cols, 4), solved.rows, u[0] + first, u.stride, 1, solved[0],
                solved.stride, b[0], b.stride);
  }
}

void solve_transposed_upper(const Dense& u, Dense& b) {
  simd().triangular.substitute({u[0], u.stride, 1}, b.rows, b[0], b.stride, b.cols);
}

}  // namespace hmglib
