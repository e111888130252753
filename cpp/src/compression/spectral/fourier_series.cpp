#include "compression/spectral/fourier_series.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "compression/spectral/chebyshev.hpp"
#include "compression/spectral/plan.hpp"
#include "linalg/simd.hpp"

namespace hmglib::spectral {
namespace {

// The error is measured on a grid with this many points per half wave of the highest mode, plus 2.
constexpr double kOversampling = 1.4;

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
std::vector<double> sample_periodically(const Radial& radial, double support, double period,
                                        int dimension, Index steps) {
  auto at = on_grid(radial, period / 2 / double(steps), support);
  const int images = 2 * support > period ? 1 << dimension : 1;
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

}  // namespace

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

CosineTransform::CosineTransform(const Radial& radial, double support, double period, int dimension,
                                 int top)
    : dimension_(dimension),
      period_(period),
      steps_(static_cast<Index>(kOversampling * top) + 2),
      modes_(top + 1),
      samples_(sample_periodically(radial, support, period, dimension, steps_)) {
  for (Index k = 0; k < 2 * steps_; ++k)
    cosines_.push_back(std::cos(kPi * double(k) / double(steps_)));
  // w_m = (2 / N) Σ_i f_i cos(π m i / N), with half of the terms at both ends, and half for m = 0
  const auto analysis = [&](Index m, Index i) {
    return cosine(m, i) * (m ? 2 : 1) * (i % steps_ ? 1 : 0.5) / double(steps_);
  };
  const AxisMap map(modes_, steps_ + 1, analysis);
  weights_ = along_each_axis(map, map, dimension, samples_);
}

void CosineTransform::compare_gradient(const Radial& rate, double support, double widest) {
  for_gradient_ = true;
  const double step = period_ / 2 / double(steps_);
  auto at = on_grid(rate, step, support);
  for_each_in_cube(dimension_, steps_ + 1, [&](Index position, Index i, Index j, Index k) {
    const Index first = dimension_ > 2 ? i : dimension_ > 1 ? j : k;
    const bool occurs = step * double(std::max({i, j, k})) <= widest;
    samples_[position] = occurs ? step * double(first) * at(i * i + j * j + k * k) : NAN;
  });
}

FourierSeries CosineTransform::series(int top) const {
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

}  // namespace hmglib::spectral
