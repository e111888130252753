// Fits the table behind Matérn kernels that have no closed form.
//
// The integral for K_ν (DLMF 10.32.10) makes the kernel a Gamma mixture of Gaussians:
//
//     φ(r) = I(r²) / I(0),   I(s) = ∫ exp(-ν (eᵗ - 1 - t) - s e⁻ᵗ / 2) dt   over all t.
//
// Unlike the Bessel form, this overflows for no ν. The integrand is analytic, so the trapezoidal
// rule converges geometrically: Trefethen and Weideman, "The exponentially convergent trapezoidal
// rule" (SIAM Review 56, 2014). The table interpolates log φ at Chebyshev points on each quarter
// octave of s. The singularity at s = 0 is at least 9 half-widths from a piece's middle, so each
// term gains a factor of 9 + √80 ≈ 18, and 12 terms give about 1e-15.
//
// The rate ψ = φ'(r) / r = 2 dφ/ds has a table of its own, from the integrand times -e⁻ᵗ.
#pragma once

#include <memory>
#include <vector>

#include "kernels/matern_table.hpp"

namespace hmglib {

/// Owns the coefficients of a MaternTable.
struct FittedMatern {
  double nu;
  bool of_rate;
  std::vector<double> coefficients;
  MaternTable table;
};

std::shared_ptr<const FittedMatern> fit_matern(double nu, bool of_rate = false);

}  // namespace hmglib
