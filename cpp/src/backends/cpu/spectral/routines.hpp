// The inner loops of format "spectral", built once per instruction set like those of
// linalg/simd.hpp.
#pragma once

#include "compression/spectral/plan.hpp"
#include "linalg/simd.hpp"

namespace hmglib::spectral {

/// C = A B or C += A B, with A(i, l) = a[i * a_row + l]. n is a multiple of kRowStep, and it must
/// be safe to read so many numbers beyond a row of B.
struct SmallProduct {
  Index m, n, k;
  const double* a;
  Index a_row;
  const double* b;
  Index b_row;
  double* c;
  Index c_row;
  bool add;
};

/// Points within a box, and a Chebyshev tensor on it.
struct Expansion {
  int dimension, order;
  Frame frame;  ///< in which the box is [-1, 1] along each axis
  Points<double> points;
  Index step;  ///< between the values of consecutive points
  double* scratch;

  static constexpr Index kBlock = 64;
  static constexpr Index kScratch = 10 * kBlock * (kMostOrder + 1);
};

/// Σ_j R(|x_i - y_j|) v_j between the points of one leaf and some runs of points near it.
struct NearSum {
  static constexpr Index kColumns = 512, kMostVectors = 16;
  static constexpr Index kScratch = (11 + 2 * kMostVectors) * (kColumns + 16);

  const NearKernel* kernel;
  const Simd* formulas;
  Metric metric;  ///< with weights
  Frame frame;    ///< around the leaf, in which the cutoff is 1
  Points<double> own_points, other_points;
  Range own;
  const Range* runs;
  int run_count;
  /// The first run is the leaf, of which `own` is a part, and there only pairs i < j count.
  bool triangular;
  /// Element k of point i is at [i * width + k]. It adds R other_in to own_out, and Rᵀ own_in to
  /// other_out. Either pair may be null.
  Index width, vectors;
  const double* other_in;
  double* own_out;
  const double* own_in;
  double* other_out;
  /// For the gradient there is one vector, and the results for its axes lie so far apart.
  Index axis_stride;
  double* scratch;
};

struct Routines {
  void (*multiply)(const SmallProduct& product);
  /// moments += Σ_j v_j T(y_j)
  void (*add_moments)(const Expansion& expansion, const double* v, double* moments);
  /// values_i += T(x_i)ᵀ series
  void (*add_values)(const Expansion& expansion, const double* series, double* values);
  /// values[a * axis_stride + i] += factor ∂_a T(x_i)ᵀ series
  void (*add_gradients)(const Expansion& expansion, const double* series, double factor,
                        double* values, Index axis_stride);
  /// For 2^d siblings, sums = weights ∘ (the sum of the waves of its 3^d neighbours). `waves` lists
  /// the 4^d boxes around them in row-major order. `count` is a multiple of 8.
  void (*sum_neighbours)(int dimension, const double* const* waves, const double* weights,
                         Index count, double* sums);
  void (*add_near)(const NearSum& sum);
};

/// Those of the instruction set that simd() has chosen.
const Routines& routines();

}  // namespace hmglib::spectral
