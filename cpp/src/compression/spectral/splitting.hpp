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
#include "compression/spectral/fourier_series.hpp"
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
