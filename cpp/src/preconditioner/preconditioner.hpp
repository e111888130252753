// An approximate inverse Cᵀ C ≈ (K + D)⁻¹ of a shifted kernel matrix, from its points alone.
//
// Read K as the covariance of a random field and D as that of noise: C then whitens the data. It
// is the product of up to three steps, each of which hands a simpler matrix to the next.
//
//     pooling.hpp         crowded points become a few inducing points, with less noise
//     low_rank.hpp        a very smooth kernel loses its leading directions
//     inverse_factor.hpp  the rest gets a sparse inverse Cholesky factor
//
// A constant that this folder calls calibrated was chosen for the least time of a solve to 1e-6 by
// conjugate gradients, over Matérn, Gaussian and spline systems on 4,000 to 260,000 points:
// uniform, in clouds, graded, on a grid and on a sphere. A product was taken to cost 1 to 5 µs per
// point.
#pragma once

#include "preconditioner/inverse_factor.hpp"

namespace hmglib {

/// Pools the points if that pays, and factorises what remains. Every call runs within a Job.
class Preconditioner {
 public:
  /// `shift` has an entry per point. `breadth` multiplies the neighbours of each row, and so the
  /// memory; the build's work grows as its square. A very smooth kernel under a tiny shift needs
  /// more than 1, since near points then hardly screen off far ones.
  Preconditioner(const PreparedKernel& kernel, ConstView points, const std::vector<double>& shift,
                 Index breadth = 1);

  /// Vectors are in the user's order.
  void apply(ConstView v, View out, Part part = Part::whole) const;

  /// Of the matrix that C^T C is the inverse of.
  double log_determinant() const { return pooling.log_determinant + factor.log_determinant(); }

  Pooling pooling;
  InverseFactor factor;
};

}  // namespace hmglib
