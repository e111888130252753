#include "kernels/prepared.hpp"

#include <algorithm>
#include <utility>

#include "kernels/composition.hpp"

namespace hmglib {
namespace {

// A cutoff radius is bracketed by doubling, up to the first of these, and then bisected to about
// the second, relative to itself, or to the third. They are choices: a rough radius only drops
// less.
constexpr double kLargestCutoff = 1e4, kCutoffPrecision = 1.0 / 64, kSmallestCutoffStep = 1e-3;
// A periodic factor counts as smooth across at most this part of its period. A choice.
constexpr double kSmoothPeriods = 0.25;

bool is_plain(const Expansion& expansion) {
  if (expansion.terms.size() != 1 || expansion.terms[0].factors.size() != 1) return false;
  const Kernel& factor = expansion.factors[0];
  return factor.family <= Family::custom && factor.rotation.empty();
}

template <class Test>
bool any_part(const Composition* composition, Test test) {
  return composition && std::any_of(composition->parts.begin(), composition->parts.end(), test);
}

}  // namespace

PreparedKernel::PreparedKernel(Kernel kernel, int dimension) : kernel_(std::move(kernel)) {
  const Expansion expansion = expand(kernel_, dimension);
  if (is_plain(expansion)) {
    kernel_ = expansion.factors[0];
    variance_ = kernel_.variance = expansion.terms[0].coefficient;
    source_ = kernel_.source;
    for (const double scale : kernel_.length_scale) inverse_scales_.push_back(1 / scale);
    envelope_ = formula_ = shapes::formula_of(kernel_, matern_);
    decays_ = !source_ && shapes::decays(formula_);
    return;
  }
  adopt(std::make_shared<Composition>(expansion, dimension));
  // Terms of both signs may cancel, and products of growing factors leave the range.
  is_tame_ = composition_->positive;
  if (composition_->parts.size() < expansion.factors.size()) {
    source_ = compose_sources(expansion, dimension);
  }
}

PreparedKernel::PreparedKernel(const PreparedKernel& kernel, const Derivative& derivative)
    : kernel_(kernel.kernel_), is_tame_(kernel.is_tame_), is_odd_(derivative.axis >= 0) {
  const int dimension = kernel.dimension();
  adopt(std::make_shared<Composition>(expand(kernel_, dimension), dimension, derivative,
                                      kernel.variance_));
}

void PreparedKernel::adopt(std::shared_ptr<const Composition> composition) {
  composition_ = std::move(composition);
  variance_ = composition_->variance;
  inverse_scales_ = composition_->inverse_scales;
  formula_ = composition_->formula;
  envelope_ = composition_->envelope;
  decays_ = envelope_.factor_count > 0;
}

bool PreparedKernel::is_periodic() const {
  return any_part(composition(), [](const Composition::Part& part) { return part.is_wrapped(); });
}

double PreparedKernel::wavenumber() const { return composition_ ? composition_->wavenumber : 0; }

double PreparedKernel::operator()(double r) const { return radial_value(formula_, r * r); }
double PreparedKernel::envelope(double r) const { return radial_value(envelope_, r * r); }

bool PreparedKernel::is_irregular() const {
  return !is_radial() || is_periodic() || wavenumber() > 0;
}

Features PreparedKernel::features() const {
  if (!composition_) return {};
  return {composition_->features.data(), static_cast<int>(composition_->features.size())};
}

double PreparedKernel::cutoff_radius(double bound) const {
  if (!decays()) return HUGE_VAL;
  const double support = composition_ ? composition_->support : HUGE_VAL;
  double high = 1;
  for (; envelope(high) > bound; high *= 2) {
    if (high > kLargestCutoff) return support;
  }
  for (double step = high / 2; step > kCutoffPrecision * high; step /= 2) {
    if (step < high && envelope(high - step) <= bound) high -= step;
    if (step < kSmallestCutoffStep) break;
  }
  return std::min(high, support);
}

/// A term's factors add their exponents, and the slowest term prevails.
double PreparedKernel::composite_exponent(double r) const {
  double least = HUGE_VAL, sum = 0;
  for (const Factor& factor : composition_->envelope_factors) {
    sum += shapes::decay_exponent(factor.formula, std::sqrt(factor.distance.stretch) * r);
    if (factor.ends_term) least = std::min(least, std::exchange(sum, 0));
  }
  return least;
}

int PreparedKernel::steepness() const {
  return composition_ ? composition_->steepness : shapes::steepness(formula_);
}

double PreparedKernel::smooth_diameter(double tol) const {
  if (source()) return 0;
  if (!composition_) return shapes::smooth_diameter(formula_, tol);
  double least = shapes::smooth_diameter(Formula(), tol);
  for (const Composition::Part& part : composition_->parts) {
    double own = shapes::smooth_diameter(part.formula, tol);
    if (part.is_wrapped()) {
      // The chord grows by at most π √chord per period.
      own = std::min(own / (kPi * std::sqrt(part.distance.chord)), kSmoothPeriods);
    }
    least = std::min(least, own / part.most);
  }
  return least;
}

Definiteness PreparedKernel::definiteness() const {
  if (source()) return {};
  if (composition_) return composition_->definiteness;
  return shapes::definiteness(formula_, dimension());
}

bool PreparedKernel::screens() const {
  if (!composition_) return shapes::screens(formula_);
  return any_part(composition(),
                  [](const Composition::Part& part) { return shapes::screens(part.formula); });
}

}  // namespace hmglib
