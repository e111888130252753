#include "compression/spectral/splitting.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "compression/spectral/cosine_fit.hpp"
#include "compression/spectral/plan.hpp"
#include "linalg/simd.hpp"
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
// The error is measured on a grid with this many points per half wave of the highest mode, plus 2.
constexpr double kOversampling = 1.4;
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

/// Applies a map along each axis of a cube whose rows are padded to kRowStep, and along the first
/// axis another of the same size.
std::vector<double> along_each_axis(const AxisMap& map, const AxisMap& first, int dimension,
                                    std::vector<double> cube) {
  const auto map_from_end = [&](int axis) { return axis == dimension - 1 ? &first : &map; };
  const Index from = round_up(map.cols, kRowStep), to = round_up(map.rows, kRowStep);
  Index outer = length(cube) / from, inner = to;
  std::vector<double> result(outer * to);
  simd().gemm(outer, to, map.cols, cube.data(), from, 1, map_from_end(0)->transposed.data(), to,
              result.data(), to);
  for (int axis = 1; axis < dimension; ++axis, inner *= map.rows) {
    outer /= map.cols;
    cube = std::exchange(result, std::vector<double>(outer * map.rows * inner));
    for (Index o = 0; o < outer; ++o) {
      simd().gemm(map.rows, inner, map.cols, map_from_end(axis)->entries.data(), from, 1,
                  &cube[o * map.cols * inner], inner, &result[o * map.rows * inner], inner);
    }
  }
  return result;
}

/// Calls visit(position, i, j, k) for a padded cube of this side. Absent leading axes have index 0.
template <class Visit>
void for_each_in_cube(int dimension, Index side, Visit visit) {
  for (Index i = 0, row = 0; i < (dimension > 2 ? side : 1); ++i) {
    for (Index j = 0; j < (dimension > 1 ? side : 1); ++j, row += round_up(side, kRowStep)) {
      for (Index k = 0; k < side; ++k) visit(row + k, i, j, k);
    }
  }
}

using Radial = std::function<double(double)>;

/// A radial function at the offsets (i, j, k) step, of which many share i² + j² + k².
auto on_grid(const Radial& radial, double step, double support) {
  std::vector<double> unknown(static_cast<Index>(std::pow(support / step, 2)) + 1, HUGE_VAL);
  return [&radial, step, known = std::move(unknown)](Index square) mutable {
    if (square >= length(known)) return 0.0;
    if (known[square] == HUGE_VAL) known[square] = radial(step * std::sqrt(double(square)));
    return known[square];
  };
}

/// The periodic sum of a radial function at the offsets (i, j, k) period / (2 steps), up to
/// `steps`.
std::vector<double> sample_periodically(const Radial& radial, const Zones& zones, int dimension,
                                        Index steps) {
  auto at = on_grid(radial, zones.period / 2 / double(steps), zones.support);
  const int images = 2 * zones.support > zones.period ? 1 << dimension : 1;
  std::vector<double> cube(tensor_size(steps + 1, dimension));
  for_each_in_cube(dimension, steps + 1, [&](Index position, Index i, Index j, Index k) {
    for (int image = 0; image < images; ++image) {
      const auto square = [&](Index index, int bit) {
        const Index offset = image >> bit & 1 ? 2 * steps - index : index;
        return offset * offset;
      };
      cube[position] += at(square(i, 2) + square(j, 1) + square(k, 0));
    }
  });
  return cube;
}

/// The Fourier coefficients of a radial function, by a cosine transform of its samples.
class CosineTransform {
 public:
  CosineTransform(const Radial& radial, const Zones& zones, int dimension, int top)
      : dimension_(dimension),
        period_(zones.period),
        steps_(static_cast<Index>(kOversampling * top) + 2),
        modes_(top + 1),
        samples_(sample_periodically(radial, zones, dimension, steps_)) {
    for (Index k = 0; k < 2 * steps_; ++k)
      cosines_.push_back(std::cos(kPi * double(k) / double(steps_)));
    // w_m = (2 / N) Σ_i f_i cos(π m i / N), with half of the terms at both ends, and half for m = 0
    const auto analysis = [&](Index m, Index i) {
      return cosine(m, i) * (m ? 2 : 1) * (i % steps_ ? 1 : 0.5) / double(steps_);
    };
    const AxisMap map(modes_, steps_ + 1, analysis);
    weights_ = along_each_axis(map, map, dimension, samples_);
  }

  /// Makes the errors those of the derivative along the first axis, which has the fewest modes.
  /// They count where `rate` is not NaN, and no axis of the offset exceeds `widest`.
  void compare_gradient(const Radial& rate, double support, double widest) {
    for_gradient_ = true;
    const double step = period_ / 2 / double(steps_);
    auto at = on_grid(rate, step, support);
    for_each_in_cube(dimension_, steps_ + 1, [&](Index position, Index i, Index j, Index k) {
      const Index first = dimension_ > 2 ? i : dimension_ > 1 ? j : k;
      const bool occurs = step * double(std::max({i, j, k})) <= widest;
      samples_[position] = occurs ? step * double(first) * at(i * i + j * j + k * k) : NAN;
    });
  }

  /// The series up to a mode, with its error at the samples.
  FourierSeries series(int top) const {
    FourierSeries series{dimension_, period_, top, {}, 0, for_gradient_};
    std::vector<double> kept(tensor_size(top + 1, dimension_));
    const Index row = round_up(modes_, kRowStep);
    for_each_in_cube(dimension_, top + 1, [&](Index position, Index i, Index j, Index k) {
      if (std::max(j, k) <= series.top_in_slice(static_cast<int>(i))) {
        kept[position] = weights_[(i * modes_ + j) * row + k];
      }
      series.weights.push_back(kept[position]);
    });
    const AxisMap synthesis(steps_ + 1, top + 1, [&](Index i, Index m) { return cosine(m, i); });
    const auto derivative = [&](Index i, Index m) {
      return -2 * kPi * double(m) / period_ *
             std::sin(kPi * double(m * i % (2 * steps_)) / double(steps_));
    };
    const std::vector<double> values = along_each_axis(
        synthesis, for_gradient_ ? AxisMap(steps_ + 1, top + 1, derivative) : synthesis, dimension_,
        std::move(kept));
    for (Index i = 0; i < length(values); ++i) {
      if (for_gradient_ && std::isnan(samples_[i])) continue;
      const double error = std::fabs(values[i] - samples_[i]);
      if (!(error <= series.error)) series.error = std::isnan(error) ? HUGE_VAL : error;
    }
    return series;
  }

 private:
  double cosine(Index m, Index i) const { return cosines_[m * i % (2 * steps_)]; }

  int dimension_;
  double period_;
  Index steps_, modes_;
  bool for_gradient_ = false;
  std::vector<double> samples_, cosines_, weights_;
};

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
    CosineTransform transform(difference, zones, request.dimension, least + spare);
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

int FourierSeries::top_in_slice(int first_mode) const {
  const double radius = top + 1;
  return static_cast<int>(std::sqrt(radius * radius - first_mode * first_mode - 0.5));
}

std::vector<double> FourierSeries::truncation_errors(double side, Index most_order) const {
  // A wave of the mode m loses at most 2 Σ_(a >= order) |J_a(π m side / period)|. In a derivative,
  // one of the cuts meets |T_a'| ≤ a², and the others a wave that is differentiated.
  const Index per_mode = length(weights) / (top + 1);
  std::vector<double> errors(most_order + 1);
  for (int m = 0; m <= top; ++m) {
    double weight = 0;
    for (Index i = 0; i < per_mode; ++i) weight += std::fabs(weights[m * per_mode + i]);
    const double z = kPi * m * side / period;
    // Beyond this order, the terms are below rounding.
    const auto bessel = bessel_sequence(z, static_cast<Index>(z + 12 * std::cbrt(z)) + 4);
    double tail = 0, steep_tail = 0;
    for (Index a = length(bessel) - 1; a >= 0; --a) {
      tail += 2 * std::fabs(bessel[a]);
      steep_tail += 2 * std::fabs(bessel[a]) * double(a * a);
      if (a > most_order) continue;
      errors[a] += weight * (for_gradient ? (steep_tail + (2 * dimension - 1) * z * tail) * 2 / side
                                          : 2 * dimension * tail);
    }
  }
  return errors;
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
