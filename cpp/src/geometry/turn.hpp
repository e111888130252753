// Turns points about their centre c, x' = (x − c) R, unless the rounding of x' could be seen.
#pragma once

#include "backends/batched/patterns/algorithms.hpp"
#include "core/operator.hpp"

namespace hmglib::HMGLIB_SPACE {

/// The rows of two arrays that launches can read, as one.
struct JoinedPoints {
  ConstView first, second;

  HMGLIB_HD Index count() const { return first.rows + second.rows; }
  HMGLIB_HD double operator()(Index i, Index axis) const {
    return i < first.rows ? read(first, i, axis) : read(second, i - first.rows, axis);
  }
};

/// Whether points that differ are shown to be `margin` apart. It sweeps along a direction that no
/// grid is likely to have, and compares those that are as close along it.
inline bool kept_apart(const JoinedPoints points, double radius, double margin) {
  // Choices: the search gives up after so many comparisons per point, and for any one point.
  constexpr Index kMeanComparisons = 64, kMostComparisons = 4096;
  const Index count = points.count(), d = points.first.cols;
  std::vector<double> direction(d);
  double norm = 0;
  for (Index a = 0; a < d; ++a) norm = std::hypot(norm, direction[a] = std::cos(double(a) + 1));
  // No point is more than two radii from the first, so the keys lie between 0 and 2^62.
  constexpr double kSteps = 0x1p59;
  for (double& part : direction) part /= norm;
  const Array<double> unit(direction);
  const double* const along = unit.data();
  auto keys = tabulate<Index>(count, [=] HMGLIB_HD(Index i) {
    double sum = 0;
    for (Index a = 0; a < d; ++a) sum += along[a] * (points(i, a) - points(0, a));
    return static_cast<Index>((sum / radius + 3) * kSteps);
  });
  const auto origins = sort(keys);
  const Index *const key = keys.data(), *const origin = origins.data();
  const double window = margin / radius * kSteps;
  const auto end_of_window = [=] HMGLIB_HD(Index i) {
    return partition_point({i + 1, count},
                           [=](Index j) { return double(key[j] - key[i]) < window; });
  };
  const auto comparisons = [=] HMGLIB_HD(Index i) { return end_of_window(i) - i - 1; };
  if (maximum(count, comparisons) > kMostComparisons ||
      total(count, comparisons) > kMeanComparisons * count) {
    return false;
  }
  return 0 == total(count, [=] HMGLIB_HD(Index i) {
           for (Index j = i + 1, end = end_of_window(i); j < end; ++j) {
             double distance = 0;
             for (Index a = 0; a < d; ++a)
               distance = ::hypot(distance, points(origin[i], a) - points(origin[j], a));
             if (distance > 0 && distance < margin) return 1;
           }
           return 0;
         });
}

/// The turned points row by row, or none if they do not meet the conditions or are not finite.
inline Array<double> turn_points(const JoinedPoints points, const Turn& turn) {
  const Index d = points.first.cols;
  std::vector<double> centre;
  double radius = 0;
  for (Index a = 0; a < d; ++a) {
    const auto widen = [=] HMGLIB_HD(Interval& side, Index i) {
      const double x = points(i, a);
      side = hull(side, x == x ? x : HUGE_VAL);
    };
    const auto join = [] HMGLIB_HD(Interval& side, Interval part) { side = hull(side, part); };
    const Interval side = fold(points.count(), Interval{HUGE_VAL, -HUGE_VAL}, widen, join);
    centre.push_back(side.low / 2 + side.high / 2);
    radius = std::hypot(radius, (side.high - side.low) / 2);
  }
  if (!(radius <= turn.most_radius && std::isfinite(radius))) return {};
  if (turn.least_gap > 0 && radius > 0 && !kept_apart(points, radius, turn.least_gap * radius))
    return {};

  const Array<double> centres(centre), rotation(turn.rotation);
  const double *const c = centres.data(), *const r = rotation.data();
  return tabulate<double>(points.count() * d, [=] HMGLIB_HD(Index t) {
    double sum = 0;
    for (Index a = 0; a < d; ++a) sum += (points(t / d, a) - c[a]) * r[a * d + t % d];
    return sum;
  });
}

}  // namespace hmglib::HMGLIB_SPACE
