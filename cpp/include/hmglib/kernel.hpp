// The function phi of A[i, j] = phi(x_i, y_j).
#pragma once

#include <memory>
#include <vector>

#include "hmglib/array.hpp"

namespace hmglib {

/// Some of the caller's points, as an EntrySource receives them.
struct PointBatch {
  const double* coordinates;  ///< axis a of point i is coordinates[a * stride + i]
  Index stride;
  const Index* indices;  ///< where each point stands in the caller's array
  Index count;
  int dimension;
};

/// Matrix entries that the caller computes. `evaluate` is called from several threads at once.
class EntrySource {
 public:
  virtual ~EntrySource() = default;
  /// Writes the entry of rows[i] and cols[j] to out[i * out_stride + j].
  virtual void evaluate(const PointBatch& rows, const PointBatch& cols, double* out,
                        Index out_stride) const = 0;
  /// Whether phi(x, y) = phi(y, x), which halves the work on a square matrix.
  virtual bool symmetric() const { return false; }
};

/// With u = (x - y) rotation / length_scale and r = |u|. Singular families give 0 at r = 0.
enum class Family {
  gaussian,              ///< exp(-r^2 / 2)
  matern,                ///< of smoothness nu = shape
  rational_quadratic,    ///< (1 + r^2 / (2 alpha))^-alpha with alpha = shape
  inverse_multiquadric,  ///< 1 / sqrt(1 + r^2)
  multiquadric,          ///< sqrt(1 + r^2)
  thin_plate_spline,     ///< r^2 log r
  linear,                ///< r
  cubic,                 ///< r^3
  quintic,               ///< r^5
  inverse_distance,      ///< 1 / r
  log_distance,          ///< log r
  yukawa,                ///< exp(-r) / r
  custom,                ///< entries come from `source`
  spherical,             ///< 1 - 3 r / 2 + r^3 / 2 for r < 1, and 0 beyond
  wendland,              ///< (1 - r)^(2 k + 2) p_k(r) for r < 1, with k = shape from 0 to 3
  periodic,              ///< exp(-2 sum_a sin^2(pi u_a) / shape^2), so length_scale is the period
  radial_periodic,       ///< exp(-2 sin^2(pi r) / shape^2)
  constant,              ///< 1
  sum,                   ///< of `parts`
  product,               ///< of `parts`, entry by entry
  helmholtz_cos,         ///< cos(r) / r, the real part of exp(i r) / r
  helmholtz_sin,         ///< sin(r) / r, its imaginary part, which is 0 at r = 0 too
};

/// variance * family(r).
struct Kernel {
  Family family = Family::gaussian;
  std::vector<double> length_scale = {1.0};  ///< one number, or one per axis
  double variance = 1.0;
  double shape = 0.0;
  std::shared_ptr<const EntrySource> source = nullptr;
  /// Empty, or an orthogonal matrix, row by row, whose columns are the axes of the length scales.
  std::vector<double> rotation = {};
  std::vector<Kernel> parts = {};
};

/// Sums and products, entry by entry. A number stands for a constant kernel.
Kernel operator+(Kernel a, Kernel b);
Kernel operator+(Kernel a, double b);
Kernel operator+(double a, Kernel b);
Kernel operator-(Kernel a, Kernel b);
Kernel operator*(Kernel a, Kernel b);
Kernel operator*(Kernel a, double b);
Kernel operator*(double a, Kernel b);

}  // namespace hmglib
