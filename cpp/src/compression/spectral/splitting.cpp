#include "compression/spectral/splitting.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "compression/spectral/cosine_fit.hpp"
#include "compression/spectral/plan.hpp"
#include "runtime/threads.hpp"

namespace hmglib::spectral {
namespace {

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
// Beyond the points' diameter, a single box's D falls to 0 within so many sides. Derived: that
// takes half the bandwidth that continuing it inside does.
constexpr double kMargin = 2;
// The fit's half period, in sides of a box. D must be 0 on a stretch beyond its support, or the fit
// could put much into its highest cosines, which would leak beyond them once D is cut off.
// Calibrated on 1/r in 3D: 1.5 finds no series, 2 needs a mode more, and 3 gains nothing.
constexpr double kHalfPeriod = 2.5;
// Derived: bandwidth times cutoff is about log(size / error), as for a prolate function. The fit
// may go this far beyond that before it gives up.
constexpr double kSpareBandwidth = 8;
// Resolving all of the residual ends the near field, and is taken if its series is at most this
// many times as long per axis. Derived: a Gaussian's is 1.5 times as long.
constexpr double kLongestWhole = 2;
// A series is measured once the fit's root mean square error is within this fraction of what is
// allowed.
constexpr double kPromising = 0.2;
constexpr int kMostMeasurements = 4;
// A longer series would cost more to measure than a tree of nested bases costs to build.
constexpr Index kMostModes = 150000;
// Unless the kernel oscillates, so that those bases have high ranks too. Derived: about what
// kMostOrder allows, with waves of 150 MB.
constexpr Index kMostOscillatingModes = 2500000;
// sin(r) / r is resolved down to this fraction of a box, which leaves the near field only its step
// at r = 0. A choice: it should be below the size of a leaf.
constexpr double kAroundStep = 1.0 / 256;
// A series may have so many more modes than the fit has bandwidth for, and more at many digits.
// Calibrated on the cubic and thin-plate kernels at 12 digits, where each mode gains about one.
constexpr double kSpareModes = 3, kSpareModesPerDigit = 0.4;

/// D equals the residual on [inner, outer], vanishes beyond `support`, and is free elsewhere.
struct Zones {
  double inner, outer, support;
  double half_period;  ///< of the fit's cosines
  double period;       ///< of the Fourier series
};

/// What the fit's values should keep.
double fit_error(const Residual& residual, const SplitRequest& request) {
  return residual.kernel_rate ? value_error(request.error, request.side) : request.error;
}

Zones zones_for(const Residual& residual, const SplitRequest& request) {
  const double side = request.side, inner = side / 2;
  if (request.diameter == 0) return {inner, side, side, kHalfPeriod * side, 3 * side};
  const double outer = std::max(request.diameter, 1.5 * inner), support = outer + kMargin * side;
  // A kernel that decays soon enough falls to 0 more gently than a window would. That is worth a
  // longer period only if the kernel is smooth, since otherwise the inner zone sets the bandwidth.
  const bool smooth =
      residual.kernel->smooth_diameter(std::min(fit_error(residual, request), 0.1)) > 1;
  if (residual.cutoff > (smooth ? 1.5 : 1) * support) {
    return {inner, outer, support, support + (kHalfPeriod - 1) * side, support + side};
  }
  const double end = std::max(residual.cutoff, side);
  return {inner, end, end, end + (kHalfPeriod - 1) * side, end + side};
}

/// What D should resemble everywhere: the residual, without its singularity, fading to 0.
double outline(const Residual& residual, const Zones& zones, double r) {
  if (r <= zones.outer) return residual(std::max(r, zones.inner / 3));
  if (r >= zones.support) return 0;
  const double t = (r - zones.outer) / (zones.support - zones.outer);
  return residual(zones.outer) * (1 + std::cos(kPi * t)) / 2;
}

/// The largest |f| on [low, high], roughly, if f has this wavenumber.
template <class Function>
double size_of(Function f, double low, double high, double wavenumber) {
  constexpr double kLeastSteps = 16, kMostSteps = 1024;
  const auto steps =
      static_cast<int>(std::clamp(wavenumber * (high - low), kLeastSteps, kMostSteps));
  double size = 0;
  for (int i = 0; i <= steps; ++i)
    size = std::max(size, std::fabs(f(low + (high - low) * i / steps)));
  return size;
}

/// Samples in units of `size`, for up to `most` cosines. In the free zones they get the weight
/// `weak`, so that the fit stays near the outline where that costs nothing. For a gradient, the
/// others are slopes: a fit to values would have its steepest errors at the zones' ends.
std::vector<CosineFit::Sample> samples_for(const Residual& residual, const Zones& zones, Index most,
                                           double size, double weak, double side) {
  std::vector<CosineFit::Sample> samples;
  const double per_angle = zones.half_period / kPi;
  const Residual rate = residual.rate();
  const auto add = [&](double low, double high, double weight) {
    // Errors peak at a zone's ends, where Chebyshev points crowd.
    const double per_cosine = weight < 1 ? 1.5 : 2.5;
    const auto count =
        static_cast<Index>(per_cosine * double(most) * (high - low) / zones.half_period);
    const bool slopes = residual.kernel_rate && weight == 1;
    for (Index i = 0; high > low && i <= count + 4; ++i) {
      const double r = low + (high - low) * (1 - std::cos(kPi * double(i) / double(count + 4))) / 2;
      if (!slopes || i == 0 || i == count + 4) {
        samples.push_back({r / per_angle, outline(residual, zones, r) / size, weight});
      }
      if (!slopes) continue;
      const double slope = low < zones.outer && r < zones.support ? r * rate(r) : 0;
      samples.push_back(
          {r / per_angle, slope * per_angle / size, value_error(1, side) / per_angle, true});
    }
  };
  add(0, zones.inner, weak);
  if (zones.outer < zones.support) {
    add(zones.inner, zones.outer, 1);
    add(zones.outer, zones.support, weak);
    add(zones.support, zones.half_period, 1);
  } else {
    add(zones.inner, zones.half_period, 1);
  }
  return samples;
}

/// R - D inside the inner zone, where D is the fit.
Residual subtract(const Residual& residual, const Zones& zones, const Chebyshev& fit) {
  const auto smooth = [&](double t) {
    const double r = zones.inner * std::sqrt((t + 1) / 2), angle = kPi * r / zones.half_period;
    double sum = 0;  // term by term, as a recurrence loses digits near the angle 0
    for (Index j = length(fit.coefficients) - 1; j >= 0; --j) {
      sum += fit.coefficients[j] * std::cos(double(j) * angle);
    }
    return residual.smooth_part(r) + sum;
  };
  // cos(c r) on [0, 1] needs about c / 2 terms in r², and then gains a digit or more with each.
  const double bandwidth = kPi * double(fit.coefficients.size()) * zones.inner / zones.half_period;
  Residual rest{residual.kernel, zones.inner,
                Chebyshev::interpolating(smooth, static_cast<Index>(0.6 * bandwidth) + 12),
                residual.kernel_rate};
  if (rest.kernel_rate) rest.close_step();
  return rest;
}

/// D'(r) / r, or NaN where no two points are.
Radial rate_of_difference(const Residual& residual, const std::optional<Residual>& rest,
                          const Zones& zones) {
  return [zones, whole = residual.rate(), inner = rest.value_or(residual).rate()](double r) {
    if (r < zones.inner) return inner.smooth_part(r) - whole.smooth_part(r);
    return r <= zones.outer ? whole(r) : r < zones.support ? NAN : 0;
  };
}

/// Whether it is sin(r) / r, whose bandwidth is 1.
bool is_sine_wave(const PreparedKernel& kernel) {
  return kernel.formula().factor_count == 1 && kernel.wavenumber() > 0 && kernel.steepness() == 1;
}

/// The first fit by at most `most` cosines whose series keeps the error.
std::optional<Split> shortest_split(const Residual& residual, const Zones& zones,
                                    const SplitRequest& request, double size, Index most) {
  const double error = fit_error(residual, request);
  CosineFit fit(
      samples_for(residual, zones, most, size, std::min(error / size, 0.1), request.side));
  double promising = kPromising * error;
  const auto spare =
      static_cast<int>(std::max(kSpareModes, kSpareModesPerDigit * std::log10(size / error)));
  for (Index count = 1, measurements = 0; count <= most && measurements < kMostMeasurements;
       ++count) {
    fit.extend();
    if (!(fit.residual() * size <= promising)) continue;
    poll();
    Chebyshev cosines = fit.series();
    for (double& coefficient : cosines.coefficients) coefficient *= size;
    Split result;
    if (zones.inner > 0) result.rest = subtract(residual, zones, cosines);
    const auto difference = [&](double r) {
      if (r < zones.inner) return result.rest->smooth_part(r) - residual.smooth_part(r);
      if (r <= zones.outer) return residual(r);
      return r < zones.support ? cosines(std::cos(kPi * r / zones.half_period)) : 0;
    };
    const auto least = static_cast<int>(double(count - 1) * zones.period / (2 * zones.half_period));
    const bool oscillates = residual.kernel->wavenumber() * request.side > 1;
    if (power(least, request.dimension) > (oscillates ? kMostOscillatingModes : kMostModes)) break;
    CosineTransform transform(difference, zones.support, zones.period, request.dimension,
                              least + spare);
    if (residual.kernel_rate) {
      transform.compare_gradient(rate_of_difference(residual, result.rest, zones), zones.support,
                                 request.diameter > 0 ? request.side : HUGE_VAL);
    }
    for (int top = least; top <= least + spare; ++top) {
      result.series = transform.series(top);
      if (result.series.error <= request.error) return result;
    }
    ++measurements;
    promising = fit.residual() * size / 2;
  }
  return {};
}

}  // namespace

Residual Residual::rate() const {
  Residual result{kernel_rate, cutoff, smooth.derivative()};
  for (double& coefficient : result.smooth.coefficients) coefficient *= 4 / cutoff / cutoff;
  return result;
}

void Residual::close_step() {
  if (cutoff == HUGE_VAL) return;
  const double step = (*kernel)(cutoff)-smooth(1);
  if (smooth.coefficients.empty()) smooth.coefficients.push_back(0);
  smooth.coefficients[0] += step;
}

double least_error(const Residual& residual, const SplitRequest& request) {
  // Choices with a margin: a series misses a step by about half of it, and rounds a few times.
  constexpr double kRoundings = 16, kSteps = 1.5, kJustInside = 1 - 1e-12;
  const Zones zones = zones_for(residual, request);
  const double edge = kJustInside * residual.cutoff;
  const double step = edge == HUGE_VAL       ? 0
                      : residual.kernel_rate ? edge * residual.rate()(edge)
                                             : residual(edge);
  const double size =
      size_of(*residual.kernel, zones.inner / 3, zones.outer, residual.kernel->wavenumber());
  const double growth = residual.kernel_rate ? 1 / value_error(1, request.side) : 1;
  return std::max(kRoundings * kEpsilon * size * growth, kSteps * std::fabs(step));
}

std::optional<Split> split(const Residual& residual, const SplitRequest& request) {
  Zones zones = zones_for(residual, request);
  const double wavenumber = residual.kernel->wavenumber();
  const auto outlined = [&](double r) { return outline(residual, zones, r); };
  const double error = fit_error(residual, request);
  const double size = std::max(size_of(outlined, 0, zones.outer, wavenumber), error);
  if (!std::isfinite(size)) return {};
  const double folds = std::log(size / error);
  // A Chebyshev series needs a term for every two radians, and at least so many more. Calibrated on
  // Helmholtz's kernel at 3 to 10 digits; it only saves a fit that would be in vain.
  const double least_order = wavenumber * request.side / 2 + 1.1 * folds + 12;
  if (least_order > kMostOrder) return {};
  const double bandwidth = wavenumber + (folds + kSpareBandwidth) / zones.inner;
  const auto most = static_cast<Index>(bandwidth * zones.half_period / kPi);
  if (is_sine_wave(*residual.kernel)) {
    Zones around_step = zones;
    around_step.inner = kAroundStep * request.side;
    const double peak = std::max(size, std::fabs(residual(around_step.inner)));
    if (auto whole = shortest_split(residual, around_step, request, peak, most)) return whole;
  }
  std::optional<Split> partial = shortest_split(residual, zones, request, size, most);
  if (!partial && zones.outer < zones.support) {
    // A kernel that crosses 0 near the diameter goes on far beyond its outline. The margin is a
    // choice, which loosens the outline's hold on the fit.
    constexpr double kOvershoot = 16;
    partial = shortest_split(residual, zones, request, kOvershoot * size, most);
  }
  if (residual.kernel->steepness() > 0) return partial;
  if (residual.kernel_rate && residual.kernel_rate->steepness() > 0) return partial;

  const double used =
      partial ? (partial->series.top + 2) * 2 * zones.half_period / zones.period : most;
  zones.inner = 0;
  std::optional<Split> whole =
      shortest_split(residual, zones, request, size, static_cast<Index>(kLongestWhole * used));
  // A narrow term that is 0 at r = 0 could hide between the samples of a series that is too short
  // to resolve a length scale.
  const bool resolves =
      whole && (!residual.kernel->composition() || zones.period <= 4 * (whole->series.top + 1));
  return resolves ? whole : partial;
}

}  // namespace hmglib::spectral
