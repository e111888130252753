// Splits a radial kernel φ into band-limited parts of halving range:
//
//     R_0 = φ,    R_(l+1) = R_l - D_l,    so that    φ = D_0 + ... + D_(l-1) + R_l.
//
// The residual R_l vanishes beyond a cutoff radius. D_l equals it beyond the next, smaller cutoff,
// and is continued inside such that a short Fourier series gives it to a stated error.
//
// This is the splitting of Ewald summation, on the levels of Jiang and Greengard's DMK ("A
// dual-space multilevel kernel-splitting framework for discrete and continuous convolution"; see
// the README of flatironinstitute/dmk). DMK derives D_l for each kernel by analysis. Here a
// least-squares fit by cosines finds it for any kernel. An even function of bandwidth K is, as a
// radial function, of bandwidth K in every dimension, so the fit is one-dimensional. The series'
// error is then measured.
//
// For the kernel's gradient the split is the same, and each error is that of a derivative.
#pragma once

#include <optional>

#include "compression/spectral/chebyshev.hpp"
#include "kernels/prepared.hpp"

namespace hmglib::spectral {

/// R(r) = φ(r) - S(r) below the cutoff, and 0 beyond, where S is a polynomial in r².
struct Residual {
  const PreparedKernel* kernel;
  double cutoff;
  Chebyshev smooth = {};                        ///< S, in 2 (r / cutoff)² - 1
  const PreparedKernel* kernel_rate = nullptr;  ///< φ'(r) / r, if the gradient is wanted

  double smooth_part(double r) const { return smooth(2 * (r / cutoff) * (r / cutoff) - 1); }
  double operator()(double r) const { return r < cutoff ? (*kernel)(r)-smooth_part(r) : 0; }

  /// R'(r) / r, which has the same form.
  Residual rate() const;
  /// Adds a constant to S, so that R has no step at the cutoff. The gradient does not see it.
  void close_step();
};

/// D(δ) ≈ Σ_m w_m Π_a cos(2 π m_a δ_a / period), over m in {0, ..., top}^dimension.
struct FourierSeries {
  int dimension = 0;
  double period = 0;
  int top = 0;
  std::vector<double> weights;  ///< w, row-major
  double error = 0;             ///< the largest, over a grid that is finer than the highest mode

  bool for_gradient = false;  ///< all errors are then those of its derivative along an axis

  /// In three dimensions, the modes lie in a ball. This is the highest m_1 and m_2 for an m_0.
  int top_in_slice(int first_mode) const;
  /// A bound on what the series loses if its waves, in both points and along every axis, are cut
  /// to their first `order` Chebyshev terms on an interval of this length. It has an entry per
  /// order.
  std::vector<double> truncation_errors(double side, Index most_order) const;
};

struct SplitRequest {
  int dimension;
  double side;  ///< of the boxes; the next cutoff is half of it
  /// 0 if points in neighbouring boxes interact. If there is one box only, its points' diameter.
  double diameter;
  double error;  ///< allowed in D
};

struct Split {
  FourierSeries series;
  std::optional<Residual> rest;  ///< none if the series gives all of the residual
};

/// About the error in a value that goes with this one in a derivative, on boxes of this side.
inline double value_error(double derivative_error, double side) {
  // Derived: the wavenumber times the side of a series that keeps 6 digits.
  constexpr double kTypicalBandwidth = 24;
  return derivative_error * side / kTypicalBandwidth;
}

/// The least error that a split can be asked for. It comes from the rounding of the kernel's
/// values, and from the step that the last level's error has left at the cutoff.
double least_error(const Residual& residual, const SplitRequest& request);

/// The shortest series that keeps the error, or nothing if there is none.
std::optional<Split> split(const Residual& residual, const SplitRequest& request);

}  // namespace hmglib::spectral
