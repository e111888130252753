#include "compression/spectral/chebyshev.hpp"

#include <algorithm>
#include <cmath>

namespace hmglib::spectral {

Chebyshev Chebyshev::interpolating(const std::function<double(double)>& f, Index terms) {
  // c_a = (2 / N) Σ_j f(cos θ_j) cos(a θ_j), with θ_j = π (2 j + 1) / (2 N), and half that for c_0
  std::vector<double> cosines(4 * terms), values(terms);
  for (Index k = 0; k < 4 * terms; ++k) cosines[k] = std::cos(kPi * double(k) / double(2 * terms));
  for (Index j = 0; j < terms; ++j) values[j] = f(cosines[2 * j + 1]);
  // Taking out a typical value keeps its rounding out of the small coefficients.
  const double typical = values[terms / 2];
  Chebyshev series{std::vector<double>(terms)};
  for (Index a = 0; a < terms; ++a) {
    double sum = 0;
    for (Index j = 0, k = a; j < terms; ++j, k += 2 * a) {
      if (k >= 4 * terms) k -= 4 * terms;
      sum += (values[j] - typical) * cosines[k];
    }
    series.coefficients[a] = sum * (a ? 2 : 1) / double(terms);
  }
  series.coefficients[0] += typical;
  return series;
}

double Chebyshev::operator()(double t) const {
  // Clenshaw's recurrence: b_a = c_a + 2 t b_(a+1) - b_(a+2)
  double next = 0, after = 0;
  for (Index a = length(coefficients) - 1; a > 0; --a) {
    const double current = coefficients[a] - after + 2 * t * next;
    after = next;
    next = current;
  }
  return coefficients.empty() ? 0 : coefficients[0] + (t * next - after);
}

Chebyshev Chebyshev::derivative() const {
  // d_(a-1) = d_(a+1) + 2 a c_a, and half that for d_0
  const Index terms = std::max<Index>(length(coefficients) - 1, 0);
  std::vector<double> derived(terms + 2);
  for (Index a = terms; a > 0; --a)
    derived[a - 1] = derived[a + 1] + 2 * double(a) * coefficients[a];
  derived[0] /= 2;
  derived.resize(terms);
  return {derived};
}

double Chebyshev::truncate(double bound) {
  double dropped = 0;
  while (!coefficients.empty() && dropped + std::fabs(coefficients.back()) <= bound) {
    dropped += std::fabs(coefficients.back());
    coefficients.pop_back();
  }
  return dropped;
}

std::vector<double> Chebyshev::monomials() const {
  // T_(a+1) = 2 t T_a - T_(a-1), from T_0 = 1 and T_(-1) = t
  const Index terms = length(coefficients);
  std::vector<double> result(terms), current(terms + 2), previous(terms + 2);
  current[0] = previous[1] = 1;
  for (Index a = 0; a < terms; ++a) {
    for (Index k = 0; k <= a; ++k) result[k] += coefficients[a] * current[k];
    for (Index k = 0; k <= a + 1; ++k) previous[k] = (k ? 2 * current[k - 1] : 0) - previous[k];
    std::swap(current, previous);
  }
  return result;
}

std::vector<double> bessel_sequence(double z, Index count) {
  // Miller's algorithm, on the ratios J_a / J_(a-1) = z / (2 a - z J_(a+1) / J_a). It starts where
  // J_a(z) is below rounding, and scales the result so that J_0 + 2 (J_2 + J_4 + ...) = 1.
  const Index start = std::max(count, static_cast<Index>(z + 12 * std::cbrt(z))) + 12;
  std::vector<double> values(start + 1);
  double ratio = 0;
  for (Index a = start; a > 0; --a) {
    const double denominator = 2 * double(a) - z * ratio;
    values[a] = ratio = z / (denominator == 0 ? 1e-100 : denominator);
  }
  double sum = values[0] = 1;
  for (Index a = 1; a <= start; ++a) {
    values[a] *= values[a - 1];
    if (a % 2 == 0) sum += 2 * values[a];
  }
  values.resize(count);
  for (double& value : values) value /= sum;
  return values;
}

std::vector<double> restriction_to_half(bool upper, Index terms) {
  // With s = (t ± 1) / 2: T_(a+1)(s) = (t ± 1) T_a(s) - T_(a-1)(s), and
  // t T_b = (T_(b+1) + T_|b-1|) / 2.
  std::vector<double> rows(terms * terms);
  rows[0] = 1;
  for (Index a = 0; a + 1 < terms; ++a) {
    const double *const current = &rows[a * terms], share = a ? 1 : 0.5;
    double* const next = &rows[(a + 1) * terms];
    for (Index b = 0; b <= a; ++b) {
      next[b] += share * (upper ? current[b] : -current[b]) - (a ? current[b - terms] : 0);
      next[b + 1] += share * current[b] / 2;
      next[b ? b - 1 : 1] += share * current[b] / 2;
    }
  }
  return rows;
}

}  // namespace hmglib::spectral
