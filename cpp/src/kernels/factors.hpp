// A composite kernel as a list of factors, and its value one entry at a time, on the host or a
// device. composition.hpp makes the list.
#pragma once

#include "kernels/rates.hpp"

namespace hmglib {

/// A periodic factor is a Gaussian of the chord between two phases on a circle.
enum class Wrap { none, radial, per_axis };

/// A factor's own squared distance s, from the difference δ of two points:
///
///     u = M δ,   s = ‖u‖²,   or wrapped,   s = chord sin²(π ‖u‖)  or  chord Σ_k sin²(π u_k).
struct Distance {
  /// M's diagonal, or M row by row if it is `rotated`. If it is null, ‖u‖² = stretch r².
  const double* matrix = nullptr;
  double stretch = 1;
  double chord = 0;
  Wrap wrap = Wrap::none;
  bool rotated = false;
};

/// A composite kernel is  constant + Σ_terms coefficient Π_factors formula(s).
struct Factor {
  Formula formula;
  Distance distance;
  bool ends_term = false;
  double coefficient = 1;  ///< counts at a term's end
  int axis = -1;           ///< if not negative, the factor is just this axis of its `offset`
};

/// Axis a of the two points is x[a * x_stride] and y[a * y_stride].
struct PointPair {
  const double *x = nullptr, *y = nullptr;
  Index x_stride = 0, y_stride = 0;
  int dimension = 0;
};

// On a device, an unrolled loop here would take registers from every kernel that evaluates entries.
#ifdef __CUDA_ARCH__
#define HMGLIB_ROLLED _Pragma("unroll 1")
#else
#define HMGLIB_ROLLED
#endif

/// What the gradient of a factor's squared distance is a multiple of: axis a of Mᵀ u, or for a
/// periodic factor, of Mᵀ sin(2 π u) / (2 π). difference(b) is axis b of δ.
template <class M, class Difference>
HMGLIB_INLINE typename M::Value offset(const Distance& distance, int d, int a,
                                       Difference difference) {
  typename M::Value sum{};
  HMGLIB_ROLLED
  for (int k = distance.rotated ? 0 : a; k < (distance.rotated ? d : a + 1); ++k) {
    const double* const row = distance.matrix + (distance.rotated ? k * d : 0);
    typename M::Value u{};
    HMGLIB_ROLLED
    for (int b = distance.rotated ? 0 : a; b < (distance.rotated ? d : a + 1); ++b) {
      u = u + row[b] * difference(b);
    }
    if (distance.wrap == Wrap::per_axis) u = shifted_sine<M>(2 * kPi * u, 0) * (1 / (2 * kPi));
    sum = sum + row[a] * u;
  }
  return sum;
}

/// The s of a Distance.
HMGLIB_INLINE double own_square(const Distance& distance, double r2, const PointPair* pair) {
  using M = ScalarMath<double>;
  double s = distance.stretch * r2;
  if (distance.matrix) {
    if (!pair) return r2 == 0 ? 0 : NAN;
    const int d = pair->dimension;
    const double* entry = distance.matrix;
    s = 0;
    for (int k = 0; k < d; ++k) {
      double u = 0;
      for (int a = distance.rotated ? 0 : k; a < (distance.rotated ? d : k + 1); ++a) {
        u += *entry++ * (pair->x[a * pair->x_stride] - pair->y[a * pair->y_stride]);
      }
      s += distance.wrap == Wrap::per_axis ? distance.chord * sine_squared<M>(u) : u * u;
    }
  }
  return distance.wrap == Wrap::radial ? distance.chord * sine_squared<M>(std::sqrt(s)) : s;
}

/// A factor that only the derivatives of a kernel have.
HMGLIB_INLINE double derived_value(const Factor& factor, double s, const PointPair* pair) {
  if (factor.axis < 0) {
    return visit_factor_shape(factor.formula.shape, [&](auto shape) __attribute__((always_inline)) {
      return rate<decltype(shape)::value, ScalarMath<double>>(factor.formula, s);
    });
  }
  if (!pair) return 0;
  return offset<ScalarMath<double>>(
      factor.distance, pair->dimension, factor.axis, [&](int b) __attribute__((always_inline)) {
        return pair->x[b * pair->x_stride] - pair->y[b * pair->y_stride];
      });
}

/// A composite kernel less its constant, at the squared distance r2. Without the points, one that
/// is not radial gives NaN, except at r2 = 0. Not being inlined, it adds little to the plain
/// kernels' loops; being static, it is not shared between instruction sets.
[[maybe_unused]] HMGLIB_HD static __attribute__((noinline)) double composite_value(
    const Factor* factors, int count, double r2, const PointPair* pair) {
  double sum = 0, product = 1;
  for (const Factor* factor = factors; factor != factors + count; ++factor) {
    const double s = own_square(factor->distance, r2, pair);
    if (s != s) return s;
    const auto value = [&](auto shape) __attribute__((always_inline)) {
      return radial<decltype(shape)::value, ScalarMath<double>>(factor->formula, s);
    };
    product *= factor->formula.is_rate || factor->axis >= 0
                   ? derived_value(*factor, s, pair)
                   : visit_factor_shape(factor->formula.shape, value);
    if (factor->ends_term) sum += factor->coefficient * product, product = 1;
  }
  return sum;
}

/// Any built-in kernel that is radial, at the squared distance r2.
template <class T>
HMGLIB_INLINE T radial_value(const Formula& formula, T r2) {
  return visit_shape(formula.shape, [&](auto shape) __attribute__((always_inline)) {
    if constexpr (decltype(shape)::value == Shape::composite) {
      return T(formula.parameter +
               composite_value(formula.factors, formula.factor_count, r2, nullptr));
    } else {
      return radial<decltype(shape)::value, ScalarMath<T>>(formula, r2);
    }
  });
}

}  // namespace hmglib
