#include "kernels/terms.hpp"

#include <algorithm>
#include <cmath>
#include <string>
#include <tuple>

#include "core/expect.hpp"
#include "runtime/portable.hpp"

namespace hmglib {
namespace {

// Derived: its inverse square is finite, with room to spare.
constexpr double kSmallestShape = 1e-100;
// How far an entry of RᵀR may be from the identity's: in any rotation, which admits one that was
// rounded to float32, and in one that counts as exact. Both are choices.
constexpr double kRoughlyOrthogonal = 1e-6, kExactlyOrthogonal = 4e-15;
// Choices: an entry costs in proportion to the factors of all terms.
constexpr Index kMostTerms = 1024, kMostFactorsPerTerm = 1024;

bool orthogonal_within(const std::vector<double>& rotation, Index d, double error) {
  for (Index k = 0; k < d * d; ++k) {
    double sum = 0;
    for (Index a = 0; a < d; ++a) sum += rotation[a * d + k / d] * rotation[a * d + k % d];
    if (!(std::fabs(sum - (k / d == k % d)) <= error)) return false;
  }
  return true;
}

void check_metric(const Kernel& kernel, Index dimension) {
  const std::string name = is_periodic(kernel) ? "period" : "length_scale";
  const std::string axes = ", but the points have " + std::to_string(dimension) + " axes";
  const Index scales = length(kernel.length_scale);
  if (scales != 1 && scales != dimension) {
    throw InvalidArgument(name + " has " + std::to_string(scales) + " entries" + axes);
  }
  for (const double scale : kernel.length_scale) {
    if (!(scale > 0) || !std::isfinite(scale) || !std::isfinite(1 / scale)) {
      throw InvalidArgument(name + " must be positive and finite");
    }
  }
  if (kernel.rotation.empty()) return;
  expect(!kernel.source, "a custom kernel takes no rotation");
  if (length(kernel.rotation) != dimension * dimension) {
    throw InvalidArgument("rotation has " + std::to_string(kernel.rotation.size()) + " entries" +
                          axes);
  }
  expect(orthogonal_within(kernel.rotation, dimension, kRoughlyOrthogonal),
         "rotation must be an orthogonal matrix: unit columns at right angles");
}

void check(const Kernel& kernel, int dimension) {
  const Family family = kernel.family;
  expect(family >= Family::gaussian && family <= Family::helmholtz_sin, "unknown kernel family");
  expect(std::isfinite(kernel.variance) && kernel.variance != 0,
         "variance must be finite and not 0");
  expect((family == Family::custom) == (kernel.source != nullptr),
         "a kernel has a source if, and only if, its family is custom");
  const bool composed = family == Family::sum || family == Family::product;
  expect(composed != kernel.parts.empty(),
         "a kernel has parts if, and only if, it is a sum or a product");
  expect(!composed || (kernel.length_scale == std::vector{1.0} && kernel.rotation.empty()),
         "a sum or a product has no length_scale or rotation; set those of its parts");
  check_metric(kernel, dimension);
  const double shape = kernel.shape;
  const bool positive = shape >= kSmallestShape;
  expect(positive || family != Family::matern, "nu must be positive");
  expect(positive || family != Family::rational_quadratic, "alpha must be positive");
  expect(!is_periodic(kernel) || (positive && std::isfinite(shape)),
         "the shape of a periodic kernel, its length scale, must be finite and at least 1e-100");
  expect(family != Family::wendland || shape == 0 || shape == 1 || shape == 2 || shape == 3,
         "the shape of a Wendland kernel, its k, must be 0, 1, 2 or 3");
}

void add(std::vector<Term>& terms, Term term) {
  const auto like = std::find_if(terms.begin(), terms.end(),
                                 [&](const Term& other) { return other.factors == term.factors; });
  if (like == terms.end()) {
    terms.push_back(std::move(term));
  } else {
    like->coefficient += term.coefficient;
  }
}

std::vector<Term> multiply(const std::vector<Term>& left, const std::vector<Term>& right) {
  std::vector<Term> product;
  for (const Term& a : left) {
    for (const Term& b : right) {
      Term term{a.coefficient * b.coefficient, {}};
      expect(term.coefficient != 0 || a.coefficient == 0 || b.coefficient == 0,
             "the product of the kernel's variances underflows");
      std::merge(a.factors.begin(), a.factors.end(), b.factors.begin(), b.factors.end(),
                 std::back_inserter(term.factors));
      add(product, std::move(term));
    }
  }
  return product;
}

/// The place of a kernel without parts in the list, to which it is added if need be.
int place_of(Kernel factor, int dimension, std::vector<Kernel>& factors) {
  factor.variance = 1;
  factor.length_scale.resize(dimension, double{factor.length_scale[0]});
  if (dimension == 1 && factor.family == Family::periodic) factor.family = Family::radial_periodic;
  if (!factor.rotation.empty() && is_isotropic(factor) &&
      is_orthogonal(factor.rotation, dimension)) {
    factor.rotation.clear();
  }
  const auto key = [](const Kernel& k) {
    return std::tie(k.family, k.shape, k.source, k.length_scale, k.rotation);
  };
  const auto same = [&](const Kernel& other) { return key(other) == key(factor); };
  const Index place = std::find_if(factors.begin(), factors.end(), same) - factors.begin();
  if (place == length(factors)) factors.push_back(std::move(factor));
  return static_cast<int>(place);
}

std::vector<Term> terms_of(const Kernel& kernel, int dimension, int depth,
                           std::vector<Kernel>& factors) {
  expect(depth <= kDeepestKernel, "the kernel's sums and products nest more than 256 deep");
  check(kernel, dimension);
  if (kernel.family == Family::constant) return {{kernel.variance, {}}};
  if (kernel.parts.empty()) return {{kernel.variance, {place_of(kernel, dimension, factors)}}};
  constexpr const char* kTooLong = "multiplied out, the kernel has over 1024 terms or factors";
  std::vector<Term> terms;
  if (kernel.family == Family::product) terms.push_back({1, {}});
  for (const Kernel& part : kernel.parts) {
    const std::vector<Term> own = terms_of(part, dimension, depth + 1, factors);
    if (kernel.family == Family::product) {
      expect(length(terms) * length(own) <= kMostTerms, kTooLong);
      terms = multiply(terms, own);
    } else {
      for (const Term& term : own) add(terms, term);
    }
    expect(length(terms) <= kMostTerms, kTooLong);
    for (const Term& term : terms) expect(length(term.factors) <= kMostFactorsPerTerm, kTooLong);
  }
  return multiply(terms, {{kernel.variance, {}}});
}

/// Joins two kernels, without nesting a long sum or product ever deeper.
Kernel join(Family family, Kernel a, Kernel b) {
  if (a.family != family || a.variance != 1) {
    Kernel joined{family};
    joined.parts.push_back(std::move(a));
    a = std::move(joined);
  }
  a.parts.push_back(std::move(b));
  return a;
}

}  // namespace

Expansion expand(const Kernel& kernel, int dimension) {
  std::vector<Kernel> all;
  Expansion result;
  for (Term& term : terms_of(kernel, dimension, 0, all)) {
    expect(std::isfinite(term.coefficient), "the kernel's variances overflow when combined");
    if (term.coefficient == 0) continue;
    for (int& factor : term.factors) factor = place_of(all[factor], dimension, result.factors);
    std::sort(term.factors.begin(), term.factors.end());
    result.terms.push_back(std::move(term));
  }
  return result;
}

bool is_isotropic(const Kernel& factor) {
  const std::vector<double>& scales = factor.length_scale;
  return factor.family != Family::periodic && factor.family != Family::custom &&
         std::all_of(scales.begin(), scales.end(), [&](double s) { return s == scales[0]; });
}

bool is_orthogonal(const std::vector<double>& rotation, int dimension) {
  return orthogonal_within(rotation, dimension, kExactlyOrthogonal);
}

Kernel operator+(Kernel a, Kernel b) { return join(Family::sum, std::move(a), std::move(b)); }
Kernel operator+(Kernel a, double b) { return b == 0 ? a : a + Kernel{Family::constant, {1}, b}; }
Kernel operator+(double a, Kernel b) { return std::move(b) + a; }
Kernel operator-(Kernel a, Kernel b) { return std::move(a) + -1 * std::move(b); }
Kernel operator*(Kernel a, Kernel b) { return join(Family::product, std::move(a), std::move(b)); }
Kernel operator*(double a, Kernel b) { return std::move(b) * a; }
Kernel operator*(Kernel a, double b) {
  a.variance *= b;
  return a;
}

}  // namespace hmglib
