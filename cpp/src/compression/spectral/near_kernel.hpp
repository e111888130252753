// The residual R of a level, in the form in which the near field evaluates it.
//
// With ρ = r / cutoff, R is a polynomial in ρ, or one divided by ρ, if the kernel's singular part
// is a series in odd powers of r. It then costs the same for every kernel. R is small where the
// kernel is smooth, so that float32 often serves tolerances far below its own rounding.
// Any other singularity can be left to the close pairs, for a polynomial that starts beyond them.
//
// For the gradient it holds R'(r) / r instead, which the near field multiplies by the offsets.
#pragma once

#include <cmath>
#include <optional>

#include "kernels/factors.hpp"

namespace hmglib::spectral {

struct NearKernel {
  static constexpr int kMostTerms = 40;
  enum class Form {
    polynomial,      ///< P(2 ρ - 1)
    over_distance,   ///< P(2 ρ - 1) / ρ
    over_cube,       ///< P(2 ρ - 1) / ρ³
    kernel_less_sum  ///< φ(r) - P(2 ρ² - 1)
  };

  Form form = Form::kernel_less_sum;
  bool single = false;  ///< it may be evaluated in float32, from coordinates relative to a box
  bool for_gradient = false;
  double cutoff = 0;
  /// Pairs below this ρ are too sensitive to rounding for the vector loops, and go one by one.
  double close = 0;
  double at_zero = 0;
  Formula formula = {};
  int terms = 0;
  double coefficients[kMostTerms] = {};  ///< of P, lowest power first
  /// If this is not negative, P holds only from `close` on. The close pairs then have the form
  /// `kernel_less_sum`, with so many coefficients that follow those of P.
  int close_terms = -1;

  /// What P is divided by.
  HMGLIB_INLINE double divisor(double rho) const {
    return form == Form::over_distance ? rho : form == Form::over_cube ? rho * rho * rho : 1;
  }

  /// Of the squared distance in length scales.
  HMGLIB_INLINE double operator()(double r2) const {
    if (r2 == 0) return at_zero;
    const double rho = std::sqrt(r2) / cutoff;
    if (!(rho < 1)) return 0;
    const bool inner = close_terms >= 0 && rho < close,
               by_formula = inner || form == Form::kernel_less_sum;
    const double t = 2 * (by_formula ? rho * rho : rho) - 1;
    const double* const own = coefficients + (inner ? terms : 0);
    double sum = 0;
    for (int k = (inner ? close_terms : terms) - 1; k >= 0; --k) sum = sum * t + own[k];
    if (!by_formula) return sum / divisor(rho);
    return radial_value(formula, r2) - sum;
  }
};

struct Residual;

/// An entry at the distance r may err by `absolute` + `relative` |φ(r)|, and one of
/// the gradient likewise.
struct NearAllowance {
  double absolute, relative;
};

/// The cheapest form that keeps the allowance, for points in boxes of this side. There is none if
/// the residual's smooth part has more oscillations than a short polynomial can follow.
std::optional<NearKernel> fit_near_kernel(const Residual& residual, double side,
                                          NearAllowance allowance);

}  // namespace hmglib::spectral
