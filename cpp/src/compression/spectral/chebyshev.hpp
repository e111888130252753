// Chebyshev series f(t) = Σ c_a T_a(t) on [-1, 1].
#pragma once

#include <functional>
#include <vector>

#include "runtime/portable.hpp"

namespace hmglib::spectral {

struct Chebyshev {
  /// The series of `terms` terms that interpolates f at the zeros of T_terms.
  static Chebyshev interpolating(const std::function<double(double)>& f, Index terms);

  double operator()(double t) const;
  Chebyshev derivative() const;
  /// Drops the last terms while their sizes add up to at most `bound`, and returns that sum.
  double truncate(double bound);
  /// The coefficients of 1, t, t², ...
  std::vector<double> monomials() const;

  std::vector<double> coefficients;
};

/// The Bessel functions J_0(z), ..., J_(count - 1)(z) of z >= 0, which expand a wave:
/// exp(i z t) = J_0(z) + 2 Σ i^a J_a(z) T_a(t).
std::vector<double> bessel_sequence(double z, Index count);

/// Row a holds the coefficients of T_a((t - 1) / 2) or T_a((t + 1) / 2), the polynomial on the
/// lower or the upper half of the interval. Rows have `terms` entries, and so many of them are
/// returned.
std::vector<double> restriction_to_half(bool upper, Index terms);

}  // namespace hmglib::spectral
