#include "compression/cost_model.hpp"

#include <algorithm>
#include <cmath>

#include "compression/spectral/costs.hpp"

namespace hmglib {
namespace {

/// The entries per point where the kernel is smooth across leaves, so that there is no near field.
double smooth_entries(const PreparedKernel& kernel, const Settings& settings) {
  const double d = settings.cloud.dimension, smooth = kernel.smooth_diameter(settings.tol);
  const double leaf = settings.cloud.local_spacing * std::pow(double(settings.leaf_size), 1 / d);
  if (!(leaf * std::sqrt(d) < smooth)) return HUGE_VAL;
  // A cluster's rank is that of a Taylor series, whose terms fall as powers of its relative size.
  const auto rank = [&](double side) {
    const double degree =
        std::log(settings.tol) / std::log(std::min(0.8 * side * std::sqrt(d) / smooth, 0.3));
    return std::tgamma(degree + d) / std::tgamma(degree) / std::tgamma(d + 1);
  };
  // Leaves and their ancestors have bases, and the largest smooth clusters some 3^d couplings each.
  const double largest = 0.75 * smooth / std::sqrt(d);
  const double points = std::pow(largest / settings.cloud.local_spacing, d);
  return 2.5 * rank(leaf) + std::pow(3, d) * std::pow(rank(largest), 2) / points;
}

/// The couplings that waves add between the largest clusters, whose ranks grow as the radians
/// across them to the power of the directions that they radiate in. Calibrated on a cube and a
/// sphere.
double wave_entries(const Problem& problem, const Settings& settings, double d) {
  constexpr double kSkeletons = 6;
  const Cloud& cloud = settings.cloud;
  // Clouds that lie apart count as though they were pushed together.
  const double spacing = std::min(cloud.spacing, std::sqrt(3.0) * cloud.local_spacing);
  const double rows = double(problem.rows()), cols = double(problem.cols());
  if (problem.kernel.wavenumber() == 0 || problem.dimension() == 1) return 0;
  const double radians =
      problem.kernel.wavenumber() * spacing * std::pow(std::max(rows, cols), 1 / d);
  const double skeleton =
      kSkeletons * std::pow(radians / 2, std::min(d, problem.dimension() - 1.0));
  return std::min(skeleton, rows) * std::min(skeleton, cols) / (settings.square ? 2 : 1);
}

}  // namespace

NestedCosts nested_costs(const Problem& problem, const Settings& settings) {
  // At 6 digits on a line: the entries per point and the setup per point. Each further dimension
  // multiplies them by a factor, and they grow as powers of the digits.
  constexpr double kEntries = 55, kEntriesPerAxis = 8.5, kSetup = 2000, kSetupPerAxis = 4.5;
  // Per entry in float32, and twice that in float64: to read it, and to evaluate it.
  constexpr double kRead = 0.4, kEvaluate = 1, kSetupPerEntry = 20;
  const double rows = double(problem.rows()), cols = double(problem.cols());
  const auto points = double(problem.points());
  // Near the boundary of a volume, the measured dimension falls short by up to this.
  constexpr double kDimensionBias = 0.35;
  const Cloud& cloud = settings.cloud;
  const double d = cloud.dimension + kDimensionBias > problem.dimension() ? problem.dimension()
                                                                          : cloud.dimension;
  const double digits = std::max(-std::log10(settings.tol), 3.0) / 6;
  const double pairs = rows * cols / (settings.square ? 2 : 1);
  double entries = kEntries * std::pow(kEntriesPerAxis, d - 1) * std::pow(digits, 0.6 * d - 0.3);
  entries = 1 / std::hypot(1 / entries, points / pairs);
  double setup = std::min(kSetup * std::pow(kSetupPerAxis, d - 1) * std::pow(digits, 1.3 * d),
                          kSetupPerEntry * entries * digits * digits);
  // Clouds that lie apart have fewer couplings. Calibrated on 32 normal clouds in 2D and 3D.
  constexpr double kLeastFill = 0.1, kFillPowerPerAxis = 0.16;
  const double fill = std::sqrt(d) * cloud.local_spacing / cloud.spacing;
  const double apart =
      fill < 1 ? std::pow(std::max(fill, kLeastFill), kFillPowerPerAxis * (d - 1)) : 1;
  entries *= apart;
  setup *= apart;
  if (const double smooth = smooth_entries(problem.kernel, settings); smooth < entries) {
    constexpr double kSetupPerSmoothEntry = 80;
    entries = smooth;
    setup = kSetupPerSmoothEntry * smooth;
  }
  // The rows of waves sum to little, so the check on the sums often asks for a second attempt.
  constexpr double kSetupPerWaveEntry = 60, kWaveAttempts = 2;
  const double waves = wave_entries(problem, settings, d) / points;
  entries = std::max(entries, std::min(entries + waves, pairs / points));
  if (waves > 0) setup = kWaveAttempts * (setup + kSetupPerWaveEntry * waves);
  if (!Budget{settings.tol}.allows_single() || waves > 0) entries *= 2;
  return {points * setup, points * (spectral::kPerPoint + kRead * entries),
          points * (spectral::kPerPoint + kEvaluate * entries)};
}

double exact_cost(const Problem& problem, double vectors) {
  constexpr double kEntry = 1.8, kTabulatedEntry = 12;
  const double each = spectral::formula_cost(problem.kernel.formula(), kEntry, kTabulatedEntry);
  const double entries = double(problem.rows()) * double(problem.cols()) / (problem.y ? 1 : 2);
  return entries * (each + kEntry * (amortised(vectors) - 1));
}

double spectral_setup_cost(const Backend& backend, const Problem& problem) {
  constexpr double kTables = 1e7, kPerPoint = 250;
  return kTables * backend.speedup() + kPerPoint * double(problem.points());
}

double least_spectral_product(const Problem& problem, const Settings& settings) {
  // Calibrated at 6 digits: the order of the smallest cells under a smooth kernel, and by the
  // number of axes, the cost per point under any other.
  constexpr double kOrder = 9, kRough[] = {10, 80, 500};
  const int axes = problem.dimension();
  const double digits = std::clamp(-std::log10(settings.tol) / 6, 0.3, 1.0);
  const double each = problem.kernel.smooth_diameter(settings.tol) > 1
                          ? spectral::point_cost(static_cast<int>(kOrder * digits), axes)
                          : kRough[axes - 1] * std::pow(digits, axes);
  return double(problem.rows() + problem.cols()) / 2 * (spectral::kPerPoint + each);
}

}  // namespace hmglib
