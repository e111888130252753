// What is known about each shape but the composite one. Distances are in its own length scales.
#pragma once

#include <memory>

#include "hmglib/kernel.hpp"
#include "kernels/formulas.hpp"
#include "kernels/matern_fit.hpp"

namespace hmglib {

/// sign * φ is positive definite on weights that annihilate polynomials up to `degree`.
struct Definiteness {
  bool known = false;
  double sign = 1;
  int degree = -1;

  bool positive() const { return known && degree < 0; }
};

namespace shapes {

/// The formula of a kernel without parts. `table` is set to what owns its table, if it has one.
Formula formula_of(const Kernel& kernel, std::shared_ptr<const FittedMatern>& table);

/// The same for a formula's rate. The functions below take those too.
Formula rate_of(Formula formula, std::shared_ptr<const FittedMatern>& table);

/// Whether it is 0 from r = 1 on.
inline bool is_compact(const Formula& formula) {
  return formula.shape == Shape::spherical || formula.shape == Shape::wendland;
}

inline bool is_wave(const Formula& formula) { return formula.shape == Shape::wave; }

/// A bound on its size that does not oscillate.
inline Formula amplitude(const Formula& formula) {
  return is_wave(formula) ? Formula{Shape::inverse_distance} : formula;
}

/// Whether it falls steadily from 1 at r = 0 towards 0.
bool is_bell(const Formula& formula);

// These are described in prepared.hpp.
bool decays(const Formula& formula);
int steepness(const Formula& formula);
double smooth_diameter(const Formula& formula, double tol);
bool screens(const Formula& formula);
Definiteness definiteness(const Formula& formula, int dimension);

inline double decay_exponent(const Formula& formula, double r) {
  // Derived: -log of the smallest normal number, roughly.
  constexpr double kUnderflow = 690;
  const double p = formula.parameter;
  switch (formula.shape) {
    case Shape::gaussian:
      return r * r / 2;
    case Shape::matern12:
    case Shape::matern32:
    case Shape::matern52:
    case Shape::matern:
      return lesser(r * r / 2, std::sqrt(2 * p) * r);
    case Shape::rational_quadratic:
      return p < 4 ? 0 : lesser(p * std::log1p(r * r / (2 * p)), kUnderflow);
    case Shape::yukawa:
      return r;
    default:
      return 0;
  }
}

}  // namespace shapes
}  // namespace hmglib
