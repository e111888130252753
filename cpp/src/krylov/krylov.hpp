// Krylov methods for A x = b, on all columns at once, wherever the vectors live.
//
// With a preconditioner M and the first residual r, step j looks for the change of x in the span of
// M r, (M A) M r, ..., (M A)^(j-1) M r. Conjugate gradients, for positive definite A and M,
// minimise the error's A-norm there. GMRES minimises ‖b - A x‖, by Arnoldi's process with modified
// Gram-Schmidt and Givens rotations. See the NAG Library's introduction to its chapter F11, "Large
// scale linear systems", and HSL's MI24 for GMRES preconditioned on the right. These are not block
// methods: columns share each product, but each has its own scalars and stops on its own.
//
// The methods see a System only through these members, and branch only on the scalars that it
// returns, so its vectors may be on a device or spread over processes:
//
//   Vectors                 some columns, which are never changed in place
//   apply(v)                the matrix times v
//   precondition(v)         an approximate inverse times v
//   dot(u, v)               the inner product of each pair of columns
//   combine(a, u, b, v)     a u + b v, with a scalar per column
//   report(done)            is told once per iteration what share of the way lies behind
//
// GMRES also runs on complex vectors. Then dot is the real part of complex_dot(u, v) = uᴴ v, and
// combine takes complex scalars too.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <functional>
#include <type_traits>
#include <utility>
#include <vector>

#include "runtime/portable.hpp"

namespace hmglib {

using Scalars = std::vector<double>;

template <class Field = double, class Like, class Function>
std::vector<Field> per_column(const std::vector<Like>& like, Function function) {
  std::vector<Field> result(like.size());
  for (Index k = 0; k < length(like); ++k) result[k] = function(k);
  return result;
}

template <class System>
Scalars norms(System& system, const typename System::Vectors& v) {
  const Scalars squares = system.dot(v, v);
  return per_column(squares, [&](Index k) { return std::sqrt(squares[k]); });
}

/// u + sign * factors * v.
template <class System, class Vectors, class Field>
Vectors add(System& system, const Vectors& u, double sign, const std::vector<Field>& factors,
            const Vectors& v) {
  return system.combine(std::vector<Field>(factors.size(), 1.0), u,
                        per_column<Field>(factors, [&](Index k) { return sign * factors[k]; }), v);
}

template <class System, class Vectors>
Vectors scaled(System& system, const Scalars& factors, const Vectors& v) {
  return system.combine(factors, v, Scalars(factors.size(), 0.0), v);
}

/// How far the slowest column has come from `start` towards its goal, on a logarithmic scale.
inline double share_done(const Scalars& start, const Scalars& now, const Scalars& goals) {
  double done = 1;
  for (Index k = 0; k < length(now); ++k) {
    if (now[k] <= goals[k]) continue;
    done = std::min(done, std::log(start[k] / now[k]) / std::log(start[k] / goals[k]));
  }
  return std::max(done, 0.0);
}

struct KrylovRun {
  Index iterations = 0;
  bool indefinite = false;  ///< conjugate gradients met a direction without positive curvature
  /// Their coefficients, per iteration. Both are 0 for a column that has reached its goal.
  std::vector<Scalars> alphas, betas;
};

/// Improves x, whose residual is r, until each column's residual is at most its goal in norm, or
/// until stop(iterations) says so.
template <class System, class Vectors, class Stop>
KrylovRun conjugate_gradients(System& system, Vectors& x, Vectors r, const Scalars& goals,
                              Stop stop) {
  KrylovRun run;
  const Scalars start = norms(system, r);
  Scalars now = start, rho;
  Vectors p = r;
  const auto active = [&](Index k) { return now[k] > goals[k]; };
  while (!std::equal(now.begin(), now.end(), goals.begin(), std::less_equal<>()) &&
         !stop(run.iterations)) {
    // p = M r + beta p
    const Vectors z = system.precondition(r);
    const Scalars previous = std::exchange(rho, system.dot(r, z));
    const Scalars beta = per_column(
        goals, [&](Index k) { return active(k) && run.iterations ? rho[k] / previous[k] : 0; });
    p = add(system, z, 1, beta, p);
    // alpha = r^T M r / p^T A p
    const Vectors q = system.apply(p);
    const Scalars curvature = system.dot(p, q);
    const Scalars alpha = per_column(goals, [&](Index k) {
      if (now[k] <= goals[k]) return 0.0;
      const double step = rho[k] / curvature[k];
      if (!(curvature[k] > 0 && step > 0 && std::isfinite(step))) run.indefinite = true;
      return step;
    });
    ++run.iterations;
    if (run.indefinite) break;
    // x += alpha p, r -= alpha A p
    x = add(system, x, 1, alpha, p);
    r = add(system, r, -1, alpha, q);
    now = norms(system, r);
    run.alphas.push_back(alpha);
    run.betas.push_back(beta);
    system.report(share_done(start, now, goals));
  }
  return run;
}

inline double conjugate(double x) { return x; }
inline std::complex<double> conjugate(std::complex<double> x) { return std::conj(x); }

/// GMRES's min ‖norm e₁ - H y‖ for one column, kept triangular by Givens rotations.
template <class Field>
class HessenbergLeastSquares {
 public:
  using Numbers = std::vector<Field>;

  explicit HessenbergLeastSquares(double norm) : right_{norm} {}

  double residual() const { return std::abs(right_.back()); }

  /// Takes the next column of the Hessenberg matrix, unless it depends on the earlier ones.
  bool append(Numbers column) {
    const Index j = length(columns_);
    double size = 0;
    for (const Field entry : column) size = std::hypot(size, std::abs(entry));
    for (Index i = 0; i < j; ++i) rotate(rotations_[i], &column[i]);
    const double pivot = std::hypot(std::abs(column[j]), std::abs(column[j + 1]));
    if (!(pivot > kDependent * size)) return false;
    rotations_.emplace_back(column[j] / pivot, column[j + 1] / pivot);
    column[j] = pivot;
    columns_.push_back(std::move(column));
    right_.push_back(0);
    rotate(rotations_[j], &right_[j]);
    return true;
  }

  /// The minimiser, with zeros up to `count` entries.
  Numbers solution(Index count) const {
    Numbers y(right_.begin(), right_.end() - 1);
    for (Index j = length(y) - 1; j >= 0; --j) {
      y[j] /= columns_[j][j];
      for (Index i = 0; i < j; ++i) y[i] -= columns_[j][i] * y[j];
    }
    y.resize(count);
    return y;
  }

 private:
  /// A choice: a column is dependent if less than this share of it, some 5 eps, is new.
  static constexpr double kDependent = 1e-15;

  static void rotate(std::pair<Field, Field> by, Field* pair) {
    const Field top = conjugate(by.first) * pair[0] + conjugate(by.second) * pair[1];
    pair[1] = by.first * pair[1] - by.second * pair[0];
    pair[0] = top;
  }

  std::vector<Numbers> columns_;
  std::vector<std::pair<Field, Field>> rotations_;
  Numbers right_;
};

/// The same task by one cycle of GMRES, of at most `most` iterations, preconditioned on the right.
template <class Field, class System, class Vectors>
KrylovRun gmres(System& system, Vectors& x, Vectors r, const Scalars& goals, Index most) {
  using Numbers = std::vector<Field>;
  const Scalars start = norms(system, r);
  std::vector<HessenbergLeastSquares<Field>> problems(start.begin(), start.end());
  std::vector<Vectors> basis;
  Scalars now = start;
  // What normalises the next basis vector; 0 for a column that has finished.
  Scalars inverse = per_column(goals, [&](Index k) { return now[k] > goals[k] ? 1 / now[k] : 0; });
  while (length(basis) < most && *std::max_element(inverse.begin(), inverse.end()) > 0) {
    // v_j = r / ‖r‖, r = A M v_j
    basis.push_back(scaled(system, inverse, r));
    r = system.apply(system.precondition(basis.back()));
    // h_ij = v_iᴴ r, r -= h_ij v_i
    std::vector<Numbers> hessenberg;
    for (const Vectors& earlier : basis) {
      if constexpr (std::is_same_v<Field, double>) {
        hessenberg.push_back(system.dot(earlier, r));
      } else {
        hessenberg.push_back(system.complex_dot(earlier, r));
      }
      r = add(system, r, -1, hessenberg.back(), earlier);
    }
    const Scalars rest = norms(system, r);
    hessenberg.emplace_back(rest.begin(), rest.end());
    inverse = per_column(goals, [&](Index k) {
      Numbers column;
      for (const Numbers& row : hessenberg) column.push_back(row[k]);
      if (inverse[k] == 0 || !problems[k].append(column)) return 0.0;
      now[k] = problems[k].residual();
      return now[k] > goals[k] && std::isfinite(1 / rest[k]) ? 1 / rest[k] : 0;
    });
    system.report(share_done(start, now, goals));
  }

  // x += M V y
  KrylovRun run;
  run.iterations = length(basis);
  if (basis.empty()) return run;
  std::vector<Numbers> y;
  for (const auto& problem : problems) y.push_back(problem.solution(run.iterations));
  Vectors sum = scaled(system, Scalars(goals.size(), 0.0), basis[0]);
  for (Index j = 0; j < run.iterations; ++j) {
    sum = add(system, sum, 1, per_column<Field>(goals, [&](Index k) { return y[k][j]; }), basis[j]);
  }
  x = add(system, x, 1, Scalars(goals.size(), 1.0), system.precondition(sum));
  return run;
}

}  // namespace hmglib
