// What the steps of a spectral product cost, in nanoseconds of one core.
//
// Only ratios matter, and the total is flat around the best tree: leaves of half or twice the size
// take 10 to 50% longer. The figures are estimates from profiles on a 2 GHz Skylake with AVX-512,
// where the model gives 0.7 to 0.9 of a product's time.
#pragma once

#include "compression/spectral/plan.hpp"

namespace hmglib::spectral {

inline constexpr double kMultiplyAdd = 0.055;  ///< within a small matrix product
inline constexpr double kWaveSum = 2.2;        ///< storing a wave, and summing it over neighbours
inline constexpr double kCall = 40;            ///< starting a small matrix product
inline constexpr double kLeafStart = 700;      ///< gathering a leaf's neighbours
inline constexpr double kPerPoint = 12;        ///< taking a vector to tree order and back

/// Of fitting the root's tables, if the kernel's waves turn by so many radians along its side.
/// The part per radian is calibrated on Helmholtz's kernel in a cube, at 5 and 10 wavelengths.
inline double first_tables_cost(double radians, int dimension) {
  constexpr double kTables = 1e5, kPerAxis = 4, kPerRadian = 0.3;
  return kTables * std::pow(kPerAxis + kPerRadian * radians, dimension);
}

/// Of a point's moments and its value.
HMGLIB_INLINE double point_cost(int order, int dimension) {
  return 2 * kMultiplyAdd * double(tensor_size(order, dimension) + 12 * order * dimension);
}

/// Of moving a child's moments up and its series down. Siblings share the later axes' work.
HMGLIB_INLINE double transfer_cost(int child_order, int order, int dimension) {
  double operations = 0;
  for (int axis = 0; axis < dimension; ++axis) {
    operations += double(power(child_order, dimension - axis) * tensor_size(order, axis + 1)) /
                  double(1 << axis);
  }
  return 2 * (kMultiplyAdd * operations + kCall * double(dimension > 2 ? 2 * child_order : 3));
}

/// Of a box's waves, both ways, with `side` of them per axis and `count` in all.
inline double wave_cost(int order, Index side, Index count, int dimension) {
  double operations = double(count * order), calls = dimension;
  if (dimension > 1) operations += double(side * tensor_size(order, dimension));
  if (dimension > 2) {
    // The slices have 0.8 of the full side on average.
    operations += 0.8 * double(side * side * tensor_size(order, 2));
    calls = double(2 * side);
  }
  return 2 * (kMultiplyAdd * operations + kCall * calls) + kWaveSum * double(count);
}

/// Of a whole product. Its vectors share only the near field's kernel values.
inline double product_cost(const Totals& totals, double points, double vectors) {
  constexpr double kFurtherVector = 0.25;
  return vectors * (totals.far_cost + kPerPoint * points) +
         (1 + kFurtherVector * (vectors - 1)) * totals.near_cost;
}

/// Of a kernel's value, from what one closed formula and one Matérn table cost.
inline double formula_cost(const Formula& formula, double closed, double tabulated) {
  // Measured with AVX2: a wave's root and sine take about as long as two other formulas.
  if (formula.shape == Shape::wave) return 2 * closed;
  double sum = 0;
  for (int f = 0; f < formula.factor_count; ++f) {
    sum += formula_cost(formula.factors[f].formula, closed, tabulated);
  }
  return formula.factor_count > 0 ? sum : formula.shape == Shape::matern ? tabulated : closed;
}

/// Of a pair of points in neighbouring leaves. Many lie beyond the cutoff, and cost less.
inline double pair_cost(const NearKernel& near, int dimension) {
  const double within = dimension > 2 ? 0.5 : 0.85;
  const bool polynomial = near.form != NearKernel::Form::kernel_less_sum;
  const double formula = polynomial ? 0 : formula_cost(near.formula, 20, 300);
  const double sums = near.for_gradient ? 8 + 8 * dimension : 14;
  // Close pairs go one by one. Their fraction is that on a line, or at worst on a surface.
  const double close = near.close_terms < 0 ? 0
                       : dimension > 1      ? kPi * near.close * near.close / 9
                                            : 2 * near.close / 3;
  return (near.single ? 0.027 : 0.045) * (3 * dimension + within * (sums + near.terms + formula)) +
         close * formula_cost(near.formula, 80, 120);
}

}  // namespace hmglib::spectral
