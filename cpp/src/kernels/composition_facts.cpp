// What follows from a composite kernel's terms: its envelope, its support, its singularity, its
// definiteness and its features.
#include <algorithm>

#include "kernels/composition.hpp"

namespace hmglib {
namespace {

// The features' sizes are choices, which trade dense blocks against the chance of a miss. The
// fuzzing in docs/theory/accuracy.md guards them.
// A narrow factor counts until it has fallen by so many e-folds, which is to 1e-13.
constexpr double kFaded = 30;
// Clusters may be so many of its length scales wide, and wider by so much per distance.
constexpr double kSpotWidth = 4, kSpotSlope = 2;
// In a metric of its own, a singular factor admits blocks as though eta were this.
constexpr double kOwnEta = 8;
// A periodic factor has narrow peaks if it falls by over so many e-folds between them. They show in
// every line of a block if they cover this fraction of all phases.
constexpr double kDeepTrough = 8, kWidePeaks = 0.01;

Formula list_factors(const std::vector<Composition::Product>& terms, std::vector<Factor>& factors) {
  Formula formula{Shape::composite};
  for (const Composition::Product& term : terms) {
    if (term.parts.empty()) formula.parameter += term.coefficient;
    for (const Composition::Part& part : term.parts) {
      factors.push_back(
          {part.formula, part.distance, &part == &term.parts.back(), term.coefficient, part.axis});
      formula.is_radial &= !part.distance.matrix;
    }
  }
  formula.factors = factors.data();
  formula.factor_count = static_cast<int>(factors.size());
  return formula;
}

/// |c Π φ_f(r_f)| ≤ |c| Π φ_f(least_f r), where periodic factors count as 1, and waves as
/// 1 / r. It is empty unless every term decays.
std::vector<Composition::Product> bounding_terms(const std::vector<Composition::Product>& terms) {
  std::vector<Composition::Product> bounds;
  for (const Composition::Product& term : terms) {
    Composition::Product bound{std::fabs(term.coefficient), {}};
    for (const Composition::Part& part : term.parts) {
      if (!shapes::decays(part.formula) || part.axis >= 0) return {};
      if (part.is_wrapped()) continue;
      if (part.formula.is_rate) bound.coefficient *= -1;  // what decays has a negative rate
      const Distance nearest{nullptr, part.least * part.least};
      bound.parts.push_back({shapes::amplitude(part.formula), nearest, 0, 0});
    }
    if (bound.parts.empty()) return {};
    bounds.push_back(std::move(bound));
  }
  return bounds;
}

double support_of(const std::vector<Composition::Product>& terms) {
  double longest = 0;
  for (const Composition::Product& term : terms) {
    double own = HUGE_VAL;
    for (const Composition::Part& part : term.parts) {
      if (shapes::is_compact(part.formula)) own = std::min(own, 1 / part.least);
    }
    longest = std::max(longest, own);
  }
  return longest;
}

/// The orders of a term's singularities add up, and a derivative adds one more.
int steepness_of(const Composition::Product& term) {
  int poles = 0, weaker = 0;
  for (const Composition::Part& part : term.parts) {
    poles += std::max(shapes::steepness(part.formula) - 1, 0);
    weaker |= shapes::steepness(part.formula) == 1;
  }
  return poles + (poles > 0) + weaker;
}

/// The wavenumbers of a term's factors add up.
double wavenumber_of(const Composition::Product& term) {
  double sum = 0;
  for (const Composition::Part& part : term.parts)
    sum += shapes::is_wave(part.formula) ? part.most : 0;
  return sum;
}

/// By Schur's theorem, a product of positive definite factors is so too. Nothing is known of a
/// product with any other factor.
Definiteness definiteness_of(const Composition::Product& term, int dimension) {
  Definiteness kind{true, 1, -1};
  for (const Composition::Part& part : term.parts) {
    if (part.distance.wrap == Wrap::radial && dimension > 1) return {};
    kind = shapes::definiteness(part.formula, dimension);
    if (!kind.positive() && term.parts.size() > 1) return {};
  }
  kind.sign *= std::copysign(1.0, term.coefficient);
  return kind;
}

/// A sum has the sign that its terms share, and their highest degree.
Definiteness definiteness_of(const std::vector<Composition::Product>& terms, int dimension) {
  int degree = -1;
  for (const Composition::Product& term : terms) {
    degree = std::max(degree, definiteness_of(term, dimension).degree);
  }
  Definiteness sum;
  for (const Composition::Product& term : terms) {
    if (term.parts.empty() && degree >= 0) continue;  // the weights annihilate a constant
    const Definiteness kind = definiteness_of(term, dimension);
    if (!kind.known || (sum.known && kind.sign != sum.sign)) return {};
    sum = {true, kind.sign, degree};
  }
  return sum;
}

/// The distance at which a factor has faded; infinite if it decays more slowly than exponentially.
double reach_of(const Formula& formula) {
  if (shapes::is_compact(formula)) return 1;
  constexpr double kStep = 1.1, kFarthest = 1e3;
  double r = 1;
  while (r < kFarthest && shapes::decay_exponent(formula, r) < kFaded) r *= kStep;
  return r < kFarthest ? r : HUGE_VAL;
}

/// `followed` says that the envelope is the kernel's one term, so that compression sees its decay.
void add_features(const Composition::Part& part, int dimension, bool followed,
                  std::vector<Feature>& features) {
  const Distance& distance = part.distance;
  const double reach = reach_of(part.formula);
  if (part.is_wrapped()) {
    // A peak covers about length_scale / √(2 π) = 0.8 / √chord of a period.
    const double peak = 0.8 / std::sqrt(distance.chord);
    const int axes = distance.wrap == Wrap::radial ? 1 : dimension;
    if (axes * distance.chord / 2 <= kDeepTrough) return;
    features.push_back({distance, false, reach, kSpotWidth, 1, std::pow(peak, axes) >= kWidePeaks});
    return;
  }
  if (shapes::is_compact(part.formula)) {
    features.push_back({distance, true});
  } else if (reach < HUGE_VAL && !followed) {
    features.push_back({distance, false, reach, kSpotWidth, kSpotSlope});
  }
  if (distance.matrix) {
    const double smooth = shapes::smooth_diameter(part.formula, std::exp(-kFaded));
    features.push_back({distance, false, reach, smooth, kOwnEta});
  }
}

}  // namespace

void Composition::assemble(std::vector<Product> terms, int dimension, bool built_in) {
  for (Product& term : terms) {
    term.coefficient /= variance;
    steepness = std::max(steepness, steepness_of(term));
    wavenumber = std::max(wavenumber, wavenumber_of(term));
  }
  formula = list_factors(terms, factors);
  if (built_in) {
    envelope = list_factors(bounding_terms(terms), envelope_factors);
    support = support_of(terms);
    definiteness = definiteness_of(terms, dimension);
  }
  const bool followed = terms.size() == 1 && formula.is_radial && !envelope_factors.empty();
  for (const Part& part : parts) add_features(part, dimension, followed, features);
}

}  // namespace hmglib
