// Checks the routines of one instruction set against scalar code, at every ragged size.
#include <algorithm>
#include <cstdio>
#include <vector>

#include "kernels/factors.hpp"
#include "linalg/simd.hpp"

namespace hmglib {

extern const Simd simd_baseline;

namespace {

const Simd& table = simd_baseline;
Random numbers(1);
long checks = 0, failures = 0;

void expect_near(const char* routine, double got, double want, double bound) {
  ++checks;
  if (std::fabs(got - want) <= bound) return;
  if (++failures <= 20) std::printf("%s gives %.17g, not %.17g\n", routine, got, want);
}

void expect_near(const char* routine, const std::vector<double>& got,
                 const std::vector<double>& want) {
  for (Index i = 0; i < length(want); ++i) expect_near(routine, got[i], want[i], 1e-12);
}

/// Entries in (-1, 1), with zeros as padding.
template <class T = double>
std::vector<T> random_rows(Index m, Index n) {
  std::vector<T> a(m * table.padded(n));
  for (Index i = 0; i < length(a); ++i) {
    if (i % table.padded(n) < n) a[i] = static_cast<T>(2 * numbers.uniform() - 1);
  }
  return a;
}

/// Any coefficients serve, since the scalar code reads the same ones.
Formula formula_of(Shape shape) {
  constexpr Index kPieces = 400;
  static const auto coefficients = random_rows(1, kPieces * MaternTable::kTerms);
  return {shape, 0.8, {coefficients.data(), kPieces, 1}};
}

template <class T>
void check_evaluate(Shape shape, Index m, Index n, int dimension, const double* weights) {
  const Index stride = table.padded(n), spacing = table.padded(m + n) + table.pad;
  // The rows are the first columns too, so that r = 0 occurs.
  const auto x = random_rows<T>(dimension, spacing);
  const Points<T> points{x.data(), spacing, nullptr, m + n};
  const Formula formula = formula_of(shape);
  std::vector<T> out(m * stride, T(7));
  table.of<T>().evaluate(formula, {dimension, weights}, points.part(0, m), points.part(0, n),
                         out.data(), stride);
  for (Index i = 0; i < m; ++i) {
    for (Index j = 0; j < stride; ++j) {
      double r2 = 0;
      for (int a = 0; a < dimension; ++a) {
        const double difference = double{x[a * spacing + i]} - x[a * spacing + j];
        r2 += std::pow(difference * (weights ? weights[a] : 1), 2);
      }
      const double want = radial_value<double>(formula, r2);
      // The made-up Matern table is steep, which magnifies the rounding of r2.
      const double unit = (sizeof(T) == 4 ? 1e-6 : 4e-15) * (shape == Shape::matern ? 500 : 1);
      expect_near("evaluate", out[i * stride + j], j < n ? want : 0,
                  j < n ? unit * (1 + std::fabs(want)) : 0);
    }
  }
}

/// A sum of two products on two axes. If it is not radial, it has each kind of distance.
template <class T>
void check_composite(bool is_radial, Index m, Index n) {
  const double matrix[] = {0.6, -0.8, 0.4, 0.3}, *const own = is_radial ? nullptr : matrix;
  const Wrap wrap = is_radial ? Wrap::radial : Wrap::per_axis;
  const Factor factors[] = {{{Shape::spherical}, {own, 0.5}},
                            {{Shape::gaussian}, {own, 1, 2, wrap}, true, 0.7},
                            {{Shape::wendland, 2}, {own, 0.3, 0, Wrap::none, !is_radial}},
                            {{Shape::matern32}, {nullptr, 2}, true, -0.2}};
  const Index stride = table.padded(n), spacing = table.padded(m + n) + table.pad;
  const auto x = random_rows<T>(2, spacing);
  const std::vector<double> wide(x.begin(), x.end());
  const Points<T> points{x.data(), spacing, nullptr, m + n};
  std::vector<T> out(m * stride, T(7));
  table.of<T>().evaluate({Shape::composite, 0.1, {}, factors, 4, is_radial}, {2, nullptr},
                         points.part(0, m), points.part(0, n), out.data(), stride);
  for (Index at = 0; at < m * stride; ++at) {
    const double *const p = &wide[at / stride], *const q = &wide[at % stride];
    const PointPair pair{p, q, spacing, spacing, 2};
    const double r2 = std::pow(p[0] - q[0], 2) + std::pow(p[spacing] - q[spacing], 2);
    const double want = at % stride < n ? 0.1 + composite_value(factors, 4, r2, &pair) : 0;
    expect_near("composite", out[at], want, sizeof(T) == 4 ? 2e-6 : 1e-14);
  }
}

template <class T, class Gemv>
void check_gemv(Gemv gemv, Index m, Index n, bool forward, bool backward) {
  const Index stride = table.padded(n);
  const auto a = random_rows<T>(m, n);
  const auto x = random_rows(1, n), w = random_rows(1, m);
  auto y = random_rows(1, m), z = random_rows(1, n), want_y = y, want_z = z;
  for (Index i = 0; i < m; ++i) {
    for (Index j = 0; j < n; ++j) {
      if (forward) want_y[i] += a[i * stride + j] * x[j];
      if (backward) want_z[j] += a[i * stride + j] * w[i];
    }
  }
  gemv(a.data(), stride, m, n, forward ? x.data() : nullptr, forward ? y.data() : nullptr,
       backward ? w.data() : nullptr, backward ? z.data() : nullptr);
  expect_near("gemv", y, want_y);
  expect_near("transposed gemv", z, want_z);
}

template <class T>
void check_routines(Index m, Index n) {
  const double weights[] = {0.5, 1.5, 0.25};
  for (int shape = 0; shape <= static_cast<int>(Shape::yukawa); ++shape) {
    const bool weighted = sizeof(T) == sizeof(double) && n % 2;
    check_evaluate<T>(Shape{shape}, m, n, 1 + (m + n) % 3, weighted ? weights : nullptr);
  }
  check_composite<T>(true, m, n);
  if (sizeof(T) == sizeof(double)) check_composite<T>(false, m, n);
  const Routines<T>& routines = table.of<T>();
  for (const auto gemv : {routines.gemv, routines.gemv_stream}) {
    for (const int sides : {1, 2, 3}) check_gemv<T>(gemv, m, n, sides & 1, sides & 2);
  }
  const auto row = random_rows<T>(1, n);
  std::vector<double> wide(row.size(), 7);
  routines.widen(row.data(), wide.data(), n);
  expect_near("widen", wide, {row.begin(), row.end()});
}

void check_gemm(Index m, Index n, Index k, bool transposed) {
  const Index stride = table.padded(n), a_row = transposed ? 1 : k, a_col = transposed ? m : 1;
  const auto a = random_rows(1, m * k), b = random_rows(k, stride);
  auto c = random_rows(m, stride), want = c;
  for (Index i = 0; i < m; ++i) {
    for (Index l = 0; l < k; ++l) {
      for (Index j = 0; j < n; ++j) {
        want[i * stride + j] += a[i * a_row + l * a_col] * b[l * stride + j];
      }
    }
  }
  table.gemm(m, n, k, a.data(), a_row, a_col, b.data(), stride, c.data(), stride);
  expect_near("gemm", c, want);
}

void check_row_routines(Index m, Index n) {
  const Index stride = table.padded(n);
  const auto a = random_rows(m, n);
  auto sums = random_rows(1, n), want = sums;
  for (Index i = 0; i < m * stride; ++i) want[i % stride] += a[i] * a[i];
  table.add_squares(a.data(), stride, m, sums.data());
  expect_near("add_squares", sums, want);

  for (Index j = 0; j < n; ++j) want[j] *= 3 * a[j];
  table.scale(sums.data(), stride, 3, a.data());
  expect_near("scale", sums, want);

  std::vector<float> local(stride);
  table.localize(a.data(), n, 0.25, 3, local.data());
  double squares = 0;
  Index at = 0;
  for (Index j = 0; j < n; ++j) {
    expect_near("localize", local[j], static_cast<float>((a[j] - 0.25) * 3), 0);
    squares += a[j] * a[j];
    if (std::fabs(a[j]) > std::fabs(a[at])) at = j;
  }
  const Peak peak = table.peak(a.data(), n);
  expect_near("peak", peak.at, at, 0);
  expect_near("peak", peak.squares, squares, 1e-12);

  auto row = random_rows(1, n), left = random_rows(1, n), want_row = row, want_left = left;
  left[n / 2] = want_left[n / 2] = 0.5;
  double total = 0;
  for (Index j = 0; j < n; ++j) {
    want_row[j] *= 0.5;
    total += std::max(want_left[j] -= want_row[j] * want_row[j], 0.0);
  }
  const Pivot pivot = table.downdate(row.data(), n, 0.5, left.data());
  expect_near("downdate", row, want_row);
  expect_near("downdate", left, want_left);
  expect_near("downdate", pivot.at, std::max_element(left.begin(), left.end()) - left.begin(), 0);
  expect_near("downdate", pivot.total, total, 1e-12);
}

/// Builds A = Uᵀ U and B = Uᵀ X, and recovers U and X.
void check_triangular(Index m, Index n) {
  const Index stride = table.padded(n), width = table.padded(m);
  auto u = random_rows(n, n);
  for (Index i = 0; i < n; ++i) {
    std::fill_n(&u[i * stride], i, 0.0);
    u[i * stride + i] += 4;
  }
  const auto x = random_rows(n, m);
  std::vector<double> a(u.size()), b(x.size());
  for (Index i = 0; i < n; ++i) {
    for (Index l = 0; l <= i; ++l) {
      for (Index j = i; j < n; ++j) a[i * stride + j] += u[l * stride + i] * u[l * stride + j];
      for (Index j = 0; j < m; ++j) b[i * width + j] += u[l * stride + i] * x[l * width + j];
    }
  }
  const std::vector<double> floors(n, 1e-10);
  expect_near("factorise", table.triangular.factorise(a.data(), stride, n, floors.data(), n), 1, 0);
  for (Index i = 0; i < n; ++i) std::fill_n(&a[i * stride], i, 0.0);
  expect_near("factorise", a, u);
  table.triangular.substitute({u.data(), stride, 1}, n, b.data(), width, m);
  expect_near("substitute", b, x);
}

}  // namespace
}  // namespace hmglib

int main() {
  using namespace hmglib;
  for (const Index m : {1, 2, 3, 4, 7, 13}) {
    for (Index n = 1; n <= 2 * table.pad + 1; ++n) {
      check_routines<float>(m, n);
      check_routines<double>(m, n);
      check_row_routines(m, n);
      check_triangular(m, n);
      check_gemm(m, 4 * (n % 11 + 1), n % 5 ? n : 130, n % 2);
    }
  }
  std::printf("%ld of %ld values agree with scalar code\n", checks - failures, checks);
  return failures > 0;
}
