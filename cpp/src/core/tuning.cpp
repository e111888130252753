#include "core/tuning.hpp"

#include <algorithm>
#include <cmath>

namespace hmglib {

double intrinsic_dimension(ConstView points, const std::vector<double>& inverse_scales) {
  constexpr Index kSample = 2048, kCentres = 48, kNeighbours = 12;
  const Index axes = points.cols, count = std::min(points.rows, kSample);
  if (axes <= 2 || count < 8 * kNeighbours) return static_cast<double>(axes);
  // In k dimensions, the logarithm of a neighbour's distance over the farthest one's averages -1/k.
  Random random(0);
  std::vector<double> sample(count * axes), squares(count);
  for (Index i = 0; i < count; ++i) {
    const Index row = i * (points.rows / count) + random.below(points.rows / count);
    for (Index a = 0; a < axes; ++a)
      sample[i * axes + a] = read(points, row, a) * inverse_scales[a];
  }
  double logarithms = 0, terms = 0;
  for (Index c = 0; c < kCentres; ++c) {
    const double* const centre = &sample[c * count / kCentres * axes];
    for (Index i = 0; i < count; ++i) {
      double sum = 0;
      for (Index a = 0; a < axes; ++a) sum += std::pow(sample[i * axes + a] - centre[a], 2);
      squares[i] = sum > 0 ? sum : HUGE_VAL;
    }
    std::nth_element(squares.begin(), squares.begin() + kNeighbours, squares.end());
    if (!std::isfinite(squares[kNeighbours])) continue;
    for (Index i = 0; i < kNeighbours; ++i)
      logarithms += std::log(squares[kNeighbours] / squares[i]) / 2;
    terms += kNeighbours;
  }
  return std::min(logarithms > 0 ? terms / logarithms : 1, static_cast<double>(axes));
}

double default_eta(const Settings& settings, double dimension) {
  if (settings.rank > 0) return 1.5;
  if (settings.format == Format::h) return 8;
  return dimension < 2.4 ? 3 : 2;
}

Index default_leaf_size(const Settings& settings, double dimension) {
  if (settings.format == Format::h) return dimension < 2.4 ? 48 : 96;
  // About three times the rank, which grows like the digits to the power dimension - 1.
  const double digits = settings.rank > 0 ? 1 : std::max(-std::log10(settings.tol) / 6, 0.5);
  return static_cast<Index>(dimension < 2.4 ? 72 * digits : std::min(320 * digits * digits, 512.0));
}

}  // namespace hmglib
