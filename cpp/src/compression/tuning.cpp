#include "compression/tuning.hpp"

#include <algorithm>
#include <cmath>

namespace hmglib {
namespace {

// The survey's sizes are choices: more would cost time, to refine a number that is only compared
// with the two thresholds below.
constexpr Index kSurveyedPoints = 2048, kCentres = 48, kNeighbours = 12;
// With fewer points, the neighbours are no longer local, and the number of axes is taken instead.
constexpr Index kFewestPoints = 8 * kNeighbours;
// Points fill a surface below the first dimension, and a volume below the second. Both are choices
// between whole numbers, with room for the estimate's noise.
constexpr double kSurfaceBelow = 2.4, kVolumeBelow = 3.25;

// A larger eta makes fewer blocks of higher rank: a dearer setup and a cheaper product. A larger
// leaf makes fewer bases and a larger near field.
//
// The values for format "h2" on surfaces and volumes are checked against their halves and doubles
// by `python -m benchmarks --parts defaults`: on two Zen 1 cores at tol 1e-6, a setup and 100
// products were within 12% of the best. The others are choices, and nothing here has been measured
// on a GPU.
constexpr double kNestedSurfaceEta = 3, kNestedVolumeEta = 2, kFlatEta = 8;
// The paper's.
constexpr double kFixedRankEta = 1.5;
constexpr Index kFlatSurfaceLeaf = 48, kFlatVolumeLeaf = 96;
// Leaves of format "h2" at kReferenceDigits: about twice their rank.
constexpr double kSurfaceLeaf = 72, kVolumeLeaf = 170, kHighDimensionLeaf = 320, kLargestLeaf = 512;
constexpr double kReferenceDigits = 6;
// At fewer digits than this, what a leaf costs whatever its rank counts for more than the rank.
constexpr double kFewestDigits = 3;
// Where the kernel is smooth across a leaf, there is no near field to keep small. The margin is for
// leaves that are wider than the mean.
constexpr double kSmoothLeaf = 288, kSmoothMargin = 1.25;

struct Neighbourhoods {
  double dimension;
  double radius;  ///< the median distance to the next point after kNeighbours; infinite if unknown
};

/// Of a sample of points in length scales, row by row.
Neighbourhoods measure_neighbourhoods(const std::vector<double>& sample, Index axes) {
  const Index count = length(sample) / axes;
  if (count < kFewestPoints) return {static_cast<double>(axes), HUGE_VAL};
  std::vector<double> squares(count), radii;
  double logarithms = 0;
  for (Index c = 0; c < kCentres; ++c) {
    const double* const centre = &sample[c * count / kCentres * axes];
    for (Index i = 0; i < count; ++i) {
      double sum = 0;
      for (Index a = 0; a < axes; ++a) sum += std::pow(sample[i * axes + a] - centre[a], 2);
      squares[i] = sum > 0 ? sum : HUGE_VAL;
    }
    std::partial_sort(squares.begin(), squares.begin() + kNeighbours + 1, squares.end());
    if (!std::isfinite(squares[kNeighbours])) continue;
    // Σ_j log(R / r_j)
    for (Index i = 0; i < kNeighbours; ++i)
      logarithms += std::log(squares[kNeighbours] / squares[i]) / 2;
    radii.push_back(std::sqrt(squares[kNeighbours]));
  }
  std::sort(radii.begin(), radii.end());
  const double terms = static_cast<double>(kNeighbours * length(radii));
  const double dimension =
      std::min(logarithms > 0 ? terms / logarithms : 1, static_cast<double>(axes));
  return {axes <= 2 ? static_cast<double>(axes) : dimension,
          radii.empty() ? HUGE_VAL : radii[radii.size() / 2]};
}

/// A random one from each of some equal runs of `count` indices.
std::vector<Index> surveyed_rows(Index count) {
  std::vector<Index> rows(std::min(count, kSurveyedPoints));
  const Index run = count / length(rows);
  Random random(0);
  for (Index i = 0; i < length(rows); ++i) rows[i] = i * run + random.below(run);
  return rows;
}

Cloud survey_points(const Backend& backend, ConstView points,
                    const std::vector<double>& inverse_scales, const Context& context) {
  const int axes = static_cast<int>(points.cols);
  if (points.rows == 0) return {static_cast<double>(axes)};
  std::vector<double> sample = backend.copy_rows(points, surveyed_rows(points.rows), context);
  std::vector<Interval> box(axes, {HUGE_VAL, -HUGE_VAL});
  for (Index i = 0; i < length(sample); ++i) {
    box[i % axes] = hull(box[i % axes], sample[i]);
    sample[i] *= inverse_scales[i % axes];
  }
  const auto [dimension, radius] = measure_neighbourhoods(sample, axes);
  const auto count = static_cast<double>(points.rows);
  // A ball of this radius has the volume π^(d/2) r^d / Γ(d/2 + 1), and holds so many of all points.
  const double in_ball = (kNeighbours + 1) * count * axes / static_cast<double>(sample.size());
  const double unit_ball = std::pow(kPi, dimension / 2) / std::tgamma(dimension / 2 + 1);
  return {dimension,
          box_diameter(box.data(), axes, inverse_scales.data()) / std::pow(count, 1 / dimension),
          radius * std::pow(unit_ball / in_ball, 1 / dimension)};
}

}  // namespace

Cloud survey(const Backend& backend, const Problem& problem, const Context& context) {
  const auto& scales = problem.kernel.inverse_scales();
  const Cloud rows = survey_points(backend, problem.x, scales, context);
  if (!problem.y) return rows;
  const Cloud cols = survey_points(backend, *problem.y, scales, context);
  return {problem.cols() > problem.rows() ? cols.dimension : rows.dimension,
          greater(rows.spacing, cols.spacing),
          std::sqrt(rows.local_spacing) * std::sqrt(cols.local_spacing)};
}

double default_eta(const Settings& settings, const Cloud& cloud) {
  if (settings.rank > 0) return kFixedRankEta;
  if (settings.format == Format::h) return kFlatEta;
  return cloud.dimension < kSurfaceBelow ? kNestedSurfaceEta : kNestedVolumeEta;
}

Index default_leaf_size(const Settings& settings, const Cloud& cloud,
                        const PreparedKernel& kernel) {
  if (settings.format == Format::spectral) return 0;
  const bool surface = cloud.dimension < kSurfaceBelow;
  if (settings.format == Format::h) return surface ? kFlatSurfaceLeaf : kFlatVolumeLeaf;
  // The rank grows like the digits to the power d − 1.
  const double growth =
      settings.rank > 0 ? 1 : std::max(-std::log10(settings.tol), kFewestDigits) / kReferenceDigits;
  const double solid = (cloud.dimension < kVolumeBelow ? kVolumeLeaf : kHighDimensionLeaf) *
                       growth * std::max(growth, 1.0);
  const double size = surface ? kSurfaceLeaf * growth : std::min(solid, kLargestLeaf);

  const double large = kSmoothLeaf * growth;
  const double diameter = cloud.spacing * std::pow(large, 1 / cloud.dimension);
  const bool smooth =
      settings.tol > 0 && kSmoothMargin * diameter < kernel.smooth_diameter(settings.tol);
  return static_cast<Index>(smooth ? std::max(size, large) : size);
}

}  // namespace hmglib
