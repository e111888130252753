// The Fourier series of a radial function of bounded support, with its measured error.
#pragma once

#include <functional>
#include <vector>

#include "hmglib/array.hpp"

namespace hmglib::spectral {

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

using Radial = std::function<double(double)>;

/// The Fourier coefficients of a radial function, by a cosine transform of its samples.
class CosineTransform {
 public:
  /// The function vanishes beyond `support`. `top` is the highest mode that may be asked for.
  CosineTransform(const Radial& radial, double support, double period, int dimension, int top);

  /// Makes the errors those of the derivative along the first axis, which has the fewest modes.
  /// They count where `rate` is not NaN, and no axis of the offset exceeds `widest`.
  void compare_gradient(const Radial& rate, double support, double widest);

  /// The series up to a mode, with its error at the samples.
  FourierSeries series(int top) const;

 private:
  double cosine(Index m, Index i) const { return cosines_[m * i % (2 * steps_)]; }

  int dimension_;
  double period_;
  Index steps_, modes_;
  bool for_gradient_ = false;
  std::vector<double> samples_, cosines_, weights_;
};

}  // namespace hmglib::spectral
