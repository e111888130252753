#include "kernels/shapes.hpp"

#include <algorithm>

namespace hmglib::shapes {
namespace {

// From here on, Matern and rational quadratic kernels equal the Gaussian to rounding.
constexpr double kGaussianShape = 1e20;
// A Gaussian counts as smooth across so many length scales. A choice: a larger one removes more of
// the near field, at higher ranks.
constexpr double kGaussianDiameter = 4;

Shape shape_of(const Kernel& kernel) {
  switch (kernel.family) {
    case Family::matern:
      if (kernel.shape == 0.5) return Shape::matern12;
      if (kernel.shape == 1.5) return Shape::matern32;
      if (kernel.shape == 2.5) return Shape::matern52;
      return kernel.shape < kGaussianShape ? Shape::matern : Shape::gaussian;
    case Family::rational_quadratic:
      return kernel.shape < kGaussianShape ? Shape::rational_quadratic : Shape::gaussian;
    case Family::inverse_multiquadric:
      return Shape::inverse_multiquadric;
    case Family::multiquadric:
      return Shape::multiquadric;
    case Family::thin_plate_spline:
      return Shape::thin_plate_spline;
    case Family::linear:
      return Shape::linear;
    case Family::cubic:
      return Shape::cubic;
    case Family::quintic:
      return Shape::quintic;
    case Family::inverse_distance:
      return Shape::inverse_distance;
    case Family::log_distance:
      return Shape::log_distance;
    case Family::yukawa:
      return Shape::yukawa;
    case Family::spherical:
      return Shape::spherical;
    case Family::wendland:
      return Shape::wendland;
    case Family::helmholtz_cos:
    case Family::helmholtz_sin:
      return Shape::wave;
    default:
      return Shape::gaussian;
  }
}

bool is_matern(const Formula& formula) {
  return formula.shape >= Shape::matern12 && formula.shape <= Shape::matern;
}

bool has_pole(const Formula& formula) {
  return formula.shape == Shape::inverse_distance || formula.shape == Shape::yukawa ||
         (is_wave(formula) && formula.parameter != 0);
}

int steepness_of_rate(const Formula& formula) {
  // If φ has a term in r^p, then ψ' has one in r^(p - 3).
  const auto of_power = [](double p) { return static_cast<int>(std::max(std::ceil(3 - p), 0.0)); };
  if (has_pole(formula)) return of_power(-1);
  if (is_matern(formula)) return of_power(2 * formula.parameter);
  switch (formula.shape) {
    case Shape::log_distance:
      return of_power(0);
    case Shape::linear:
    case Shape::spherical:
      return of_power(1);
    case Shape::thin_plate_spline:
      return of_power(2);
    case Shape::wendland:
      return of_power(2 * formula.parameter + 1);
    default:
      return 0;
  }
}

}  // namespace

Formula formula_of(const Kernel& kernel, std::shared_ptr<const FittedMatern>& table) {
  Formula formula{shape_of(kernel), kernel.shape};
  if (is_wave(formula)) formula.parameter = kernel.family == Family::helmholtz_cos ? 0.25 : 0;
  if (formula.shape == Shape::matern) {
    table = fit_matern(kernel.shape);
    formula.table = table->table;
  }
  return formula;
}

Formula rate_of(Formula formula, std::shared_ptr<const FittedMatern>& table) {
  formula.is_rate = true;
  if (formula.shape == Shape::matern) {
    table = fit_matern(formula.parameter, true);
    formula.table = table->table;
  }
  return formula;
}

bool is_bell(const Formula& formula) {
  const Shape shape = formula.shape;
  return shape == Shape::gaussian || is_matern(formula) || shape == Shape::rational_quadratic ||
         shape == Shape::inverse_multiquadric || is_compact(formula);
}

bool decays(const Formula& formula) {
  // A wave's rate has no bound among the shapes.
  if (formula.is_rate && is_wave(formula)) return false;
  return is_bell(formula) || has_pole(amplitude(formula));
}

int steepness(const Formula& formula) {
  if (formula.is_rate) return steepness_of_rate(formula);
  if (has_pole(formula)) return 2;
  const bool cusp = is_matern(formula) && formula.parameter < 0.5;
  // sin(r) / r is smooth, but for its step from 1 to 0 where two points meet.
  return formula.shape == Shape::log_distance || cusp || is_wave(formula) ? 1 : 0;
}

double smooth_diameter(const Formula& formula, double tol) {
  switch (formula.shape) {
    case Shape::gaussian:
      return kGaussianDiameter;
    case Shape::rational_quadratic:
      // Its poles lie at r^2 = -2 alpha.
      return std::min(kGaussianDiameter, std::sqrt(2 * formula.parameter));
    case Shape::inverse_multiquadric:
    case Shape::multiquadric:
      return 1;
    default:
      const double nu = formula.parameter - formula.is_rate;
      if (!is_matern(formula) || nu <= 0) return 0;
      // The term in r^(2 nu), which alone is not smooth, stays below the tolerance.
      return std::min(kGaussianDiameter, std::pow(tol, 0.5 / nu));
  }
}

bool screens(const Formula& formula) {
  // Wendland's function is as smooth at 0 as Matérn's with nu = k + 1/2.
  if (formula.shape == Shape::wendland) return formula.parameter <= 2;
  return formula.shape == Shape::spherical || (is_matern(formula) && formula.parameter <= 2.5);
}

Definiteness definiteness(const Formula& formula, int dimension) {
  if (is_compact(formula) && dimension > 3) return {};
  if (is_bell(formula)) return {true, 1, -1};
  switch (formula.shape) {
    case Shape::linear:
    case Shape::multiquadric:
      return {true, -1, 0};
    case Shape::thin_plate_spline:
    case Shape::cubic:
      return {true, 1, 1};
    case Shape::quintic:
      return {true, -1, 2};
    default:
      return {};
  }
}

}  // namespace hmglib::shapes
