#include "compression/spectral/near_kernel.hpp"

#include <algorithm>
#include <limits>

#include "compression/spectral/costs.hpp"
#include "compression/spectral/splitting.hpp"

namespace hmglib::spectral {
namespace {

using Form = NearKernel::Form;

// A longer polynomial costs more than the kernel's formula, unless that is a table or has several
// factors.
constexpr int kMostUsefulTerms = 24;
// Typical errors in units of the type's epsilon: of a value, per size of the terms that it sums,
// and of a difference of coordinates, per side of a box. Derived as root mean squares.
constexpr double kValueRounding = 0.5, kCoordinateRounding = 0.1;
// Close pairs take a scalar path, so float32 pays only if they are within this fraction of the
// cutoff.
constexpr double kFarthestClose = 1.0 / 16;
// Derived: the gradient of 1/r is 2.5 times as sensitive to rounding, and needs 1/9 at tol 1e-6.
constexpr double kFarthestCloseInGradient = 1.0 / 8;
// A choice: a polynomial that avoids a singularity starts here, and then gains a bit with each
// term.
constexpr double kBeyondSingularity = 1.0 / 8;
// Beside a singularity, pairs within this fraction of the cutoff always take that path.
constexpr double kNearest = 1e-6;
// In float32 the formulas stay in range for cutoffs within this factor of 1, and above this value.
constexpr double kSingleRange = 1e4, kSmallestSingle = 1e-20;
// A choice: monomials that sum to this multiple of the Chebyshev terms lose about a digit.
constexpr double kHarmlessGrowth = 16;

double sum_of_sizes(const std::vector<double>& values) {
  double sum = 0;
  for (const double value : values) sum += std::fabs(value);
  return sum;
}

/// Whether it has a table or several factors.
bool is_dear(const Formula& formula) {
  return formula.factor_count > 1 || formula_cost(formula, 0, 1) > 0;
}

void set_terms(NearKernel& near, const Chebyshev& series) {
  const std::vector<double> monomials = series.monomials();
  near.terms = static_cast<int>(monomials.size());
  std::copy(monomials.begin(), monomials.end(), near.coefficients);
}

class Fitter {
 public:
  Fitter(const Residual& residual, double side, NearAllowance allowance)
      : residual_(residual.kernel_rate ? residual.rate() : residual),
        side_(side),
        allowance_(allowance) {
    blank_.for_gradient = residual.kernel_rate != nullptr;
    if (blank_.for_gradient) allowance_.absolute /= residual.cutoff;
    blank_.cutoff = residual_.cutoff;
    blank_.at_zero = residual_(0);
    if (residual_.kernel->steepness() > 0) blank_.close = kNearest;
    blank_.formula = residual_.kernel->formula();
  }

  std::optional<NearKernel> by_formula() const {
    NearKernel near = blank_;
    Chebyshev series = residual_.smooth;
    series.truncate(allowance_.absolute / 2);
    if (length(series.coefficients) > NearKernel::kMostTerms) return {};
    set_terms(near, series);
    if (residual_.kernel->wavenumber() == 0) return near;
    // The monomials of an oscillating function are far larger than their sum.
    const double terms = sum_of_sizes(series.monomials());
    const bool cancels = terms > kHarmlessGrowth * sum_of_sizes(series.coefficients) &&
                         std::numeric_limits<double>::epsilon() * terms > allowance_.absolute;
    return cancels ? std::nullopt : std::optional(near);
  }

  std::optional<NearKernel> by_polynomial() const {
    const int steepness = residual_.kernel->steepness();
    const bool pole = steepness >= 2;
    NearKernel near = blank_;
    near.form = steepness > 2 ? Form::over_cube : pole ? Form::over_distance : Form::polynomial;
    Chebyshev series = Chebyshev::interpolating(
        [&](double t) { return residual_(near.cutoff * (t + 1) / 2) * near.divisor((t + 1) / 2); },
        NearKernel::kMostTerms + 8);
    // Above a pole, ρ |φ| is least at the cutoff, so an error in P is within the relative part too.
    const double relative =
        pole ? allowance_.relative * std::fabs((*residual_.kernel)(near.cutoff)) : 0;
    series.truncate(pole ? relative / 4 + allowance_.absolute / 16 : allowance_.absolute / 2);
    if (length(series.coefficients) >
        (is_dear(near.formula) ? NearKernel::kMostTerms : kMostUsefulTerms))
      return {};
    set_terms(near, series);
    return fits(near) ? std::optional(near) : std::nullopt;
  }

  /// A polynomial beyond the close pairs, which keep this form by the formula.
  std::optional<NearKernel> beyond_singularity(const NearKernel& inner) const {
    constexpr double kFirst = kBeyondSingularity;
    Chebyshev series = Chebyshev::interpolating(
        [&](double s) { return residual_(inner.cutoff * (1 + kFirst + (1 - kFirst) * s) / 2); },
        NearKernel::kMostTerms);
    series.truncate(allowance_.absolute / 2);
    const Index terms = std::max<Index>(length(series.coefficients), 1);
    if (terms + inner.terms > NearKernel::kMostTerms) return {};
    NearKernel near = blank_;
    near.form = Form::polynomial;
    near.close = kFirst;
    set_terms(near, Chebyshev::interpolating(
                        [&](double t) { return series((t - kFirst) / (1 - kFirst)); }, terms));
    near.close_terms = inner.terms;
    std::copy_n(inner.coefficients, inner.terms, near.coefficients + near.terms);
    return fits(near) ? std::optional(near) : std::nullopt;
  }

  /// Changes a form to float32, and returns whether that leaves few pairs too close for it.
  bool round_to_single(NearKernel& near) const {
    if (near.form == Form::kernel_less_sum && !residual_.kernel->allows_single()) return false;
    if (!(near.cutoff < kSingleRange && near.cutoff > 1 / kSingleRange &&
          side_ < kSingleRange * near.cutoff && allowance_.absolute > kSmallestSingle)) {
      return false;
    }
    const auto is_accurate = [&](double rho) {
      const double r = rho * near.cutoff, h = r / 64;
      const double slope = (residual_(r) - residual_(r - h)) / h;
      const double turned = near.for_gradient ? residual_(r) / r : 0;
      const double moved = kCoordinateRounding * side_ * std::hypot(slope, turned);
      const double rounding = kValueRounding * size_of_terms(near, rho) + moved;
      return std::numeric_limits<float>::epsilon() * rounding <= allowed(r);
    };
    near.single = true;
    if (near.close_terms >= 0) return holds_from(near.close, is_accurate);
    if (near.close == 0 && holds_from(0, is_accurate)) return true;
    near.close = near.for_gradient ? kFarthestCloseInGradient : kFarthestClose;
    if (!holds_from(near.close, is_accurate)) return false;
    while (near.close > kNearest && is_accurate(near.close / 2)) near.close /= 2;
    return true;
  }

 private:
  /// A series that converges slowly errs by more than the terms that were dropped.
  bool fits(const NearKernel& near) const {
    return holds_from(0, [&](double rho) {
      const double r = rho * near.cutoff;
      return std::fabs(near(r * r) - residual_(r)) <= allowed(r);
    });
  }

  double allowed(double r) const {
    const double absolute = allowance_.absolute * (blank_.for_gradient ? blank_.cutoff / r : 1);
    return absolute + allowance_.relative * std::fabs((*residual_.kernel)(r));
  }

  /// Whether test(ρ) holds from `first` up to 1, on a geometric and then an even grid. In a box of
  /// many length scales the kernel is a narrow spike, so 0 stands for far below both.
  template <class Test>
  bool holds_from(double first, Test test) const {
    constexpr double kFarBelow = 1e-12, kStep = 0.0237;
    double rho = first > 0 ? first : kFarBelow / std::max(residual_.cutoff, 1.0);
    for (; rho < 1; rho += std::min(rho, kStep)) {
      if (!test(rho)) return false;
    }
    return test(1 - 1e-9);
  }

  /// The root of the sum of the squares of the terms that a value is made of.
  double size_of_terms(const NearKernel& near, double rho) const {
    const bool formula = near.form == Form::kernel_less_sum;
    const double t = 2 * (formula ? rho * rho : rho) - 1, r = rho * near.cutoff;
    double size = 0, partial = 0;
    for (int k = near.terms - 1; k >= 0; --k) {
      partial = partial * t + near.coefficients[k];
      size = std::hypot(size * t, partial);
    }
    if (!formula) return size / near.divisor(rho);
    return size + std::fabs((*residual_.kernel)(r)) * (2 + residual_.kernel->decay_exponent(r));
  }

  const Residual residual_;
  double side_;
  NearAllowance allowance_;
  NearKernel blank_;
};

}  // namespace

std::optional<NearKernel> fit_near_kernel(const Residual& residual, double side,
                                          NearAllowance allowance) {
  const Fitter fitter(residual, side, allowance);
  const auto rounded = [&](std::optional<NearKernel> near) {
    auto single = near;
    return single && fitter.round_to_single(*single) ? single : near;
  };
  if (const auto polynomial = fitter.by_polynomial()) return rounded(polynomial);
  const auto formula = fitter.by_formula();
  // A cheap formula is kept. It is exact to rounding, which a fit with huge weights needs.
  if (!formula || !is_dear(formula->formula)) return rounded(formula);
  const auto whole = rounded(formula), outer = rounded(fitter.beyond_singularity(*formula));
  const int dimension = residual.kernel->dimension();
  return outer && pair_cost(*outer, dimension) < pair_cost(*whole, dimension) ? outer : whole;
}

}  // namespace hmglib::spectral
