#include "kernels/composition.hpp"

#include <algorithm>
#include <limits>

#include "hmglib/errors.hpp"

namespace hmglib {
namespace {

using Part = Composition::Part;
using Product = Composition::Product;
using Numbers = std::vector<double>;

// Derived: two sets of length scales in proportion differ by a few roundings in their ratios.
constexpr double kProportional = 4 * std::numeric_limits<double>::epsilon();
// Derived: it covers a rotation that is only roughly orthogonal.
constexpr double kBoundMargin = 1.001;

bool is_built_in(const Kernel& factor) { return factor.family != Family::custom; }

/// M = diag(1 / length_scale) Rᵀ row by row, or only its diagonal if there is no rotation.
Numbers matrix_of(const Kernel& factor) {
  const Index d = length(factor.length_scale);
  Numbers matrix;
  for (Index k = 0; k < d; ++k) {
    if (factor.rotation.empty()) matrix.push_back(1 / factor.length_scale[k]);
    for (Index a = 0; a < d && !factor.rotation.empty(); ++a) {
      matrix.push_back(factor.rotation[a * d + k] / factor.length_scale[k]);
    }
  }
  return matrix;
}

/// Per axis, the largest ‖M e_a‖. Periodic factors count only if there are no others, and so do
/// custom ones after those.
Numbers tree_weights(const std::vector<Kernel>& factors, Index d) {
  const auto rank = [](const Kernel& k) { return is_built_in(k) ? int{is_periodic(k)} : 2; };
  int best = 2;
  for (const Kernel& factor : factors) best = std::min(best, rank(factor));
  Numbers weights(d, factors.empty() ? 1 : 0);
  for (const Kernel& factor : factors) {
    if (rank(factor) > best) continue;
    const Numbers matrix = matrix_of(factor);
    for (Index a = 0; a < d; ++a) {
      double norm = 0;
      for (Index at = a; at < length(matrix); at += d) norm = std::hypot(norm, matrix[at]);
      weights[a] = std::max(weights[a], norm);
    }
  }
  return weights;
}

/// ‖B‖₂ ≤ √‖BᵀB‖_∞, for the d × d matrix of entry(k, a).
template <class Entry>
double norm_bound(Index d, Entry entry) {
  Numbers sums(d);
  for (Index at = 0; at < d * d; ++at) {
    double gram = 0;
    for (Index k = 0; k < d; ++k) gram += entry(k, at / d) * entry(k, at % d);
    sums[at / d] += std::fabs(gram);
  }
  return kBoundMargin * std::sqrt(*std::max_element(sums.begin(), sums.end()));
}

/// Sets a part's bounds, and returns the matrix that it needs: none if it is radial.
Numbers measure(const Kernel& factor, const Numbers& weights, Part& part) {
  const Index d = length(weights);
  const Numbers matrix = matrix_of(factor), &scales = factor.length_scale;
  if ((part.distance.rotated = !factor.rotation.empty())) {
    // The extreme singular values of M W⁻¹, with M⁻¹ = R diag(length_scale).
    part.most = norm_bound(d, [&](Index k, Index a) { return matrix[k * d + a] / weights[a]; });
    part.least = 1 / norm_bound(d, [&](Index k, Index a) {
                   return weights[a] * factor.rotation[a * d + k] * scales[k];
                 });
    return matrix;
  }
  part.least = HUGE_VAL, part.most = 0;
  for (Index a = 0; a < d; ++a) {
    part.least = std::min(part.least, matrix[a] / weights[a]);
    part.most = std::max(part.most, matrix[a] / weights[a]);
  }
  const bool radial = part.most <= (1 + kProportional) * part.least;
  if (!radial || factor.family == Family::periodic) return matrix;
  part.least = part.most;
  part.distance.stretch = part.most * part.most;
  return {};
}

/// Lays tables end to end. `numbers` moves as it grows, so the pointers into it are set last.
class Keeper {
 public:
  explicit Keeper(Numbers& numbers) : numbers_(numbers) {}

  void operator()(const double*& pointer, const Numbers& values) {
    if (!values.empty()) pointers_.emplace_back(&pointer, length(numbers_));
    numbers_.insert(numbers_.end(), values.begin(), values.end());
  }
  void set_pointers() const {
    for (const auto& [pointer, at] : pointers_) *pointer = numbers_.data() + at;
  }

 private:
  Numbers& numbers_;
  std::vector<std::pair<const double**, Index>> pointers_;
};

/// A part for each factor; those of custom ones are blank.
std::vector<Part> make_parts(const std::vector<Kernel>& factors, const Numbers& weights,
                             Keeper& keep) {
  std::vector<Part> parts(factors.size());
  for (Index f = 0; f < length(factors); ++f) {
    const Kernel& factor = factors[f];
    if (!is_built_in(factor)) continue;
    Part& part = parts[f];
    std::shared_ptr<const FittedMatern> table;
    part.formula = shapes::formula_of(factor, table);
    if (table) keep(part.formula.table.coefficients, table->coefficients);
    const Numbers matrix = measure(factor, weights, part);
    keep(part.distance.matrix, matrix);
    if (!matrix.empty()) part.group = static_cast<int>(f);
    if (!(part.least > 1e-150 && part.most < 1e150)) {
      throw InvalidArgument("the kernel's length scales differ by a factor of over 1e150");
    }
    if (!is_periodic(factor)) continue;
    part.distance.wrap = factor.family == Family::periodic ? Wrap::per_axis : Wrap::radial;
    part.distance.chord = 4 / (factor.shape * factor.shape);
  }
  return parts;
}

/// The product c Π parts, which is what a part becomes in a derivative: its rate, the chain rule's
/// factors, and its offset last. With s as in Distance,
///
///     ∇s / 2 = Mᵀ u,   or   chord π² sinc(2 π ‖u‖) Mᵀ u,   or   chord π² Mᵀ sin(2 π u) / (2 π).
void differentiate(const Kernel& factor, const Numbers& weights, Part part, Derivative derivative,
                   Keeper& keep, Product& result) {
  const bool radial = part.group == Derivative::kRadial;
  Numbers matrix = radial ? Numbers() : matrix_of(factor);
  result.coefficient = (radial ? part.distance.stretch : 1) *
                       (part.is_wrapped() ? part.distance.chord * kPi * kPi : 1);
  // `keep` holds on to the parts' addresses.
  result.parts.reserve(3);

  std::shared_ptr<const FittedMatern> table;
  Part& rate = result.parts.emplace_back(part);
  rate.formula = shapes::rate_of(part.formula, table);
  if (table) keep(rate.formula.table.coefficients, table->coefficients);
  keep(rate.distance.matrix, matrix);

  if (part.distance.wrap == Wrap::radial) part.distance.wrap = Wrap::none;
  if (factor.family == Family::radial_periodic) {
    Part& sinc = result.parts.emplace_back(
        Part{{Shape::wave}, part.distance, 2 * kPi * part.least, 2 * kPi * part.most});
    sinc.distance.stretch *= 4 * kPi * kPi;
    Numbers scaled = matrix;
    for (double& entry : scaled) entry *= 2 * kPi;
    keep(sinc.distance.matrix, scaled);
  }
  if (derivative.axis < 0) return;
  Part& offset = result.parts.emplace_back(part);
  offset.formula = {};
  offset.axis = derivative.axis;
  keep(offset.distance.matrix, radial ? weights : matrix);
}

}  // namespace

Composition::Composition(const Expansion& expansion, int dimension)
    : inverse_scales(tree_weights(expansion.factors, dimension)) {
  Keeper keep(numbers);
  const std::vector<Part> all = make_parts(expansion.factors, inverse_scales, keep);
  keep.set_pointers();
  for (Index f = 0; f < length(all); ++f) {
    if (is_built_in(expansion.factors[f])) parts.push_back(all[f]);
  }
  const bool built_in = parts.size() == all.size();

  std::vector<Product> terms;
  double sum = 0, largest = 0;
  positive = built_in && !expansion.terms.empty();
  for (const Term& term : expansion.terms) {
    Product& own = terms.emplace_back(Product{term.coefficient, {}});
    for (const int f : term.factors) {
      if (is_built_in(expansion.factors[f])) own.parts.push_back(all[f]);
    }
    positive &= (own.coefficient > 0) == (terms[0].coefficient > 0) &&
                own.all([](const Part& part) { return shapes::is_bell(part.formula); });
    sum += own.coefficient;
    largest = std::max(largest, std::fabs(own.coefficient));
  }
  if (built_in && !terms.empty()) variance = positive ? sum : largest;
  if (!std::isfinite(variance)) {
    throw InvalidArgument("the kernel's variances overflow when combined");
  }
  assemble(std::move(terms), dimension, built_in);
}

Composition::Composition(const Expansion& expansion, int dimension, Derivative derivative,
                         double unit)
    : inverse_scales(tree_weights(expansion.factors, dimension)), variance(unit) {
  Keeper keep(numbers);
  std::vector<Part> all = make_parts(expansion.factors, inverse_scales, keep);
  std::vector<Product> derived(all.size());
  for (Index f = 0; f < length(all); ++f) {
    if (derivative.axis < 0 && all[f].group != derivative.group) continue;
    differentiate(expansion.factors[f], inverse_scales, all[f], derivative, keep, derived[f]);
  }
  keep.set_pointers();

  // (Π_f φ_f)' = Σ_f φ_f' Π_(others) φ
  std::vector<Product> terms;
  for (const Term& term : expansion.terms) {
    for (const int& f : term.factors) {
      if (derived[f].parts.empty()) continue;
      Product& own = terms.emplace_back(derived[f]);
      own.coefficient *= term.coefficient;
      for (const int& other : term.factors) {
        if (&other != &f) own.parts.push_back(all[other]);
      }
      parts.insert(parts.end(), own.parts.begin(), own.parts.end());
    }
  }
  assemble(std::move(terms), dimension, true);
  definiteness = {};
}

}  // namespace hmglib
