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

/// Radial families, with r the distance in length scales. Singular ones give 0 at r = 0.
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
};

/// variance * family(r).
struct Kernel {
  Family family = Family::gaussian;
  std::vector<double> length_scale = {1.0};  ///< one number, or one per axis
  double variance = 1.0;
  double shape = 0.0;
  std::shared_ptr<const EntrySource> source = nullptr;
};

}  // namespace hmglib
