// Weighted least squares by the first n + 1 of the functions cos(j θ), for growing n:
//
//     minimise Σ_i weight_i² (Σ_j a_j cos(j θ_i) - value_i)².
//
// It is Householder's QR factorisation, extended by one column at a time.
#pragma once

#include <vector>

#include "compression/spectral/chebyshev.hpp"

namespace hmglib::spectral {

class CosineFit {
 public:
  struct Sample {
    double angle, value, weight;
    bool is_slope = false;  ///< the value is then that of the sum's derivative by θ
  };

  explicit CosineFit(std::vector<Sample> samples);

  /// Takes in the next cosine. There must be more samples than cosines.
  void extend();
  /// The root mean square of the weighted errors.
  double residual() const;
  /// The fit, as a series in cos θ.
  Chebyshev series() const;

 private:
  /// Applies the reflection I - 2 v vᵀ / vᵀv of column j.
  void reflect(Index j, std::vector<double>& column) const;

  std::vector<Sample> samples_;
  std::vector<double> right_;                 ///< Qᵀ times the weighted values
  std::vector<std::vector<double>> columns_;  ///< R above the diagonal, and v from it down
  std::vector<double> diagonal_;              ///< of R
};

}  // namespace hmglib::spectral
