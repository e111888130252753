// Each kernel's formula, once, as a function of the squared distance in length scales.
//
// `M` supplies the arithmetic: a Scalar, a Value that is one or a vector of them, and the
// functions sqrt, decay (exp(-rate x), for x >= 0), log and rsqrt (both 0 at 0) and map (lane by
// lane, in double). The shapes that only a composite kernel's factors have also need `positive`
// (the larger of x and 0).
#pragma once

#include <cmath>

#include "kernels/matern_table.hpp"
#include "runtime/portable.hpp"

namespace hmglib {

enum class Shape {
  gaussian,              ///< exp(-r² / 2)
  matern12,              ///< exp(-r)
  matern32,              ///< (1 + √3 r) exp(-√3 r)
  matern52,              ///< (1 + √5 r + 5 r² / 3) exp(-√5 r)
  matern,                ///< 2^(1 - ν) z^ν K_ν(z) / Γ(ν), with z = √(2 ν) r; see matern_fit.hpp
  rational_quadratic,    ///< (1 + r² / (2 α))^-α
  inverse_multiquadric,  ///< 1 / √(1 + r²)
  multiquadric,          ///< √(1 + r²)
  thin_plate_spline,     ///< r² log r
  linear,                ///< r
  cubic,                 ///< r³
  quintic,               ///< r⁵
  inverse_distance,      ///< 1 / r, and 0 at r = 0
  log_distance,          ///< log r, and 0 at r = 0
  yukawa,                ///< exp(-r) / r, and 0 at r = 0
  composite,             ///< a sum of products, which are data: see factors.hpp
  // The rest occur only as factors, so that the loops that are built per shape stay few.
  spherical,  ///< (1 - r)₊² (1 + r / 2)
  wendland,   ///< (1 - r)₊^(2 k + 2) p_k(r), which is Wendland's φ_{3,k}
  wave,       ///< sin(r + 2 π p) / r, and 0 at r = 0: the parts of Helmholtz's kernel
};

struct Factor;

struct Formula {
  Shape shape = Shape::gaussian;
  double parameter = 0;  ///< nu, alpha, Wendland's k, a wave's p, or a composite's constant term
  MaternTable table = {};
  const Factor* factors = nullptr;  ///< of a composite kernel, term after term
  int factor_count = 0;
  /// Whether it is a function of r. If not, it needs the points: see composite_value.
  bool is_radial = true;
  /// Whether a factor stands for its shape's `rate`, and not for its value.
  bool is_rate = false;
};

/// u less the nearest whole number, in any arithmetic.
template <class M>
HMGLIB_INLINE typename M::Value centred_fraction(typename M::Value u) {
  using T = typename M::Scalar;
  // Adding kRound rounds to a whole number. The second pass is for arguments beyond it.
  constexpr T kRound = sizeof(T) == 4 ? 0x1.8p23 : 0x1.8p52;
  for (int pass = 0; pass < 2; ++pass) u = u - ((u + kRound) - kRound);
  return u;
}

/// sin(π u) for |u| ≤ 1/2.
template <class M>
HMGLIB_INLINE typename M::Value central_sine(typename M::Value u) {
  using T = typename M::Scalar;
  // Taylor's series, whose next term is below 2e-18 for |x| ≤ π / 2.
  const auto x = T(kPi) * u, x2 = x * x;
  auto sum = T(1 / 51090942171709440000.) * x2 - T(1 / 121645100408832000.);
  sum = (sum * x2 + T(1 / 355687428096000.)) * x2 - T(1 / 1307674368000.);
  sum = (sum * x2 + T(1 / 6227020800.)) * x2 - T(1 / 39916800.);
  sum = (sum * x2 + T(1 / 362880.)) * x2 - T(1 / 5040.);
  sum = ((sum * x2 + T(1 / 120.)) * x2 - T(1 / 6.)) * x2 + T(1);
  return x * sum;
}

/// sin²(π u).
template <class M>
HMGLIB_INLINE typename M::Value sine_squared(typename M::Value u) {
  const auto sine = central_sine<M>(centred_fraction<M>(u));
  return sine * sine;
}

/// sin(r + 2 π turns). With no turns, its error near r = 0 is relative.
template <class M>
HMGLIB_INLINE typename M::Value shifted_sine(typename M::Value r, double turns) {
  using T = typename M::Scalar;
  const auto t = centred_fraction<M>(T(1 / (2 * kPi)) * r + T(turns));
  // sin(2 π t) = sin(2 π (±1/2 - t)) folds t into [-1/4, 1/4].
  const auto beyond = M::positive(t - T(0.25)) - M::positive(T(-0.25) - t);
  return central_sine<M>(T(2) * t - T(4) * beyond);
}

/// Wendland's function in t = (1 - r)₊, which keeps its powers of r finite.
template <class M>
HMGLIB_INLINE typename M::Value wendland(typename M::Value t, double k) {
  using T = typename M::Scalar;
  const auto r = T(1) - t, t2 = t * t, t4 = t2 * t2;
  if (k == 0) return t2;
  if (k == 1) return t4 * (T(1) + T(4) * r);
  if (k == 2) return t4 * t2 * (T(1) + r * (T(6) + T(35.0 / 3) * r));
  return t4 * t4 * (T(1) + r * (T(8) + r * (T(25) + T(32) * r)));
}

template <Shape shape>
inline constexpr bool kHalfIntegerMatern =
    shape == Shape::matern12 || shape == Shape::matern32 || shape == Shape::matern52;

/// Of the distance itself, so that a caller can take the root ahead of time.
template <Shape shape, class M>
HMGLIB_INLINE typename M::Value half_integer_matern(typename M::Value r) {
  using T = typename M::Scalar;
  if constexpr (shape == Shape::matern12) {
    return M::decay(r, 1);
  } else if constexpr (shape == Shape::matern32) {
    constexpr double kRoot3 = 1.7320508075688772;
    return (T(1) + T(kRoot3) * r) * M::decay(r, kRoot3);
  } else {
    constexpr double kRoot5 = 2.23606797749979;
    return (T(1) + r * (T(kRoot5) + T(5.0 / 3) * r)) * M::decay(r, kRoot5);
  }
}

template <Shape shape, class M>
HMGLIB_INLINE typename M::Value radial(const Formula& formula, typename M::Value r2) {
  using T = typename M::Scalar;
  if constexpr (shape == Shape::gaussian) {
    return M::decay(r2, 0.5);
  } else if constexpr (kHalfIntegerMatern<shape>) {
    return half_integer_matern<shape, M>(M::sqrt(r2));
  } else if constexpr (shape == Shape::matern) {
    const auto exponent = [&](double x) __attribute__((always_inline)) {
      return -formula.table.log_value(x, formula.parameter);
    };
    return M::decay(M::map(r2, exponent), 1);
  } else if constexpr (shape == Shape::rational_quadratic) {
    // log(1 + q), corrected for the rounding of 1 + q, which a large alpha would magnify.
    const auto q = T(0.5 / formula.parameter) * r2, u = T(1) + q;
    return M::decay(M::log(u) + (q - (u - T(1))) / u, formula.parameter);
  } else if constexpr (shape == Shape::inverse_multiquadric) {
    return M::rsqrt(T(1) + r2);
  } else if constexpr (shape == Shape::multiquadric) {
    return M::sqrt(T(1) + r2);
  } else if constexpr (shape == Shape::thin_plate_spline) {
    return T(0.5) * r2 * M::log(r2);
  } else if constexpr (shape == Shape::linear) {
    return M::sqrt(r2);
  } else if constexpr (shape == Shape::cubic) {
    return r2 * M::sqrt(r2);
  } else if constexpr (shape == Shape::quintic) {
    return r2 * r2 * M::sqrt(r2);
  } else if constexpr (shape == Shape::inverse_distance) {
    return M::rsqrt(r2);
  } else if constexpr (shape == Shape::log_distance) {
    return T(0.5) * M::log(r2);
  } else if constexpr (shape == Shape::yukawa) {
    const auto inverse = M::rsqrt(r2);
    return inverse * M::decay(r2 * inverse, 1);
  } else if constexpr (shape == Shape::wave) {
    const auto inverse = M::rsqrt(r2);
    return inverse * shifted_sine<M>(r2 * inverse, formula.parameter);
  } else {
    static_assert(shape == Shape::spherical || shape == Shape::wendland);
    const auto t = M::positive(T(1) - M::sqrt(r2));
    if constexpr (shape == Shape::spherical) return t * t * (T(1.5) - T(0.5) * t);
    return wendland<M>(t, formula.parameter);
  }
}

template <Shape shape>
struct ShapeTag {
  static constexpr Shape value = shape;
};

/// Calls visit(ShapeTag<shape>()), which turns a kernel's run-time shape into a compile-time one.
template <Shape last = Shape::composite, int candidate = 0, class Visit>
HMGLIB_INLINE auto visit_shape(Shape shape, Visit visit) {
  if constexpr (Shape{candidate} == last) {
    return visit(ShapeTag<last>());
  } else {
    if constexpr (Shape{candidate} != Shape::composite) {
      if (shape == Shape{candidate}) return visit(ShapeTag<Shape{candidate}>());
    }
    return visit_shape<last, candidate + 1>(shape, visit);
  }
}

/// The same for a factor's shape, which is any but composite.
template <class Visit>
HMGLIB_INLINE auto visit_factor_shape(Shape shape, Visit visit) {
  return visit_shape<Shape::wave>(shape, visit);
}

/// One number at a time, on the host or the device.
template <class T>
struct ScalarMath {
  using Scalar = T;
  using Value = T;
  HMGLIB_INLINE static T sqrt(T x) { return std::sqrt(x); }
  HMGLIB_INLINE static T decay(T x, double rate) { return std::exp(T(-rate) * x); }
  HMGLIB_INLINE static T log(T x) { return x > 0 ? std::log(x) : 0; }
  HMGLIB_INLINE static T rsqrt(T x) { return x > 0 ? 1 / std::sqrt(x) : 0; }
  HMGLIB_INLINE static T positive(T x) { return x > 0 ? x : 0; }
  template <class Function>
  HMGLIB_INLINE static T map(T x, Function function) {
    return static_cast<T>(function(x));
  }
};

}  // namespace hmglib
