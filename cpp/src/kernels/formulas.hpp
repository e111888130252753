// Each kernel's formula, once, as a function of the squared distance in length scales.
//
// `M` supplies the arithmetic: a Scalar, a Value that is one or a vector of them, and the
// functions sqrt, decay (exp(-rate x), for x >= 0), log and rsqrt (both 0 at 0) and map (lane by
// lane, in double). The shapes that only a composite kernel's factors have also need `positive`
// (the larger of x and 0).
#pragma once

#include <cmath>
#include <cstring>

#include "runtime/portable.hpp"

namespace hmglib {

enum class Shape {
  gaussian,              ///< exp(-r² / 2)
  matern12,              ///< exp(-r)
  matern32,              ///< (1 + √3 r) exp(-√3 r)
  matern52,              ///< (1 + √5 r + 5 r² / 3) exp(-√5 r)
  matern,                ///< 2^(1 - ν) z^ν K_ν(z) / Γ(ν), with z = √(2 ν) r; see matern_table.hpp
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
  composite,             ///< a sum of products, which are data: see Factor
  // The rest occur only as factors, so that the loops that are built per shape stay few.
  spherical,  ///< (1 - r)₊² (1 + r / 2)
  wendland,   ///< (1 - r)₊^(2 k + 2) p_k(r), which is Wendland's φ_{3,k}
  wave,       ///< sin(r + 2 π p) / r, and 0 at r = 0: the parts of Helmholtz's kernel
};

/// The logarithm of a Matern kernel of any smoothness, as polynomials in r^2 on quarter octaves.
struct MaternTable {
  static constexpr int kTerms = 12;          ///< derived in matern_table.hpp
  static constexpr int kPieceBits = 2;       ///< a choice: more pieces, or more terms
  static constexpr int kFirstOctave = -64;   ///< derived: below it, r² is lost in rounding beside 1
  static constexpr double kFirst = 0x1p-64;  ///< the r² at which that octave starts
  static constexpr int kShift = 52 - kPieceBits;  ///< from the bits of r² to its piece

  const double* coefficients = nullptr;  ///< kTerms per piece, lowest power first
  Index pieces = 0;
  /// Below the table, φ = 1 - cusp r^(2 ν). In a table of the rate, it is d log(-ψ) / d log r² at
  /// the table's start.
  double cusp = 0;

  HMGLIB_INLINE double log_value(double r2, double nu) const {
    if (r2 < kFirst) return cusp > 0 && r2 > 0 ? ::log1p(-cusp * ::pow(r2, nu)) : 0.0;
    return lesser(look_up(r2), 0.0);
  }

  /// log(-ψ), from a table of the rate.
  HMGLIB_INLINE double log_rate(double r2, double nu) const {
    const double tabulated = look_up(greater(r2, double{kFirst}));
    if (r2 >= kFirst) return tabulated;
    if (r2 == 0 && nu <= 1) return kLogOfZero;
    // Below the table, ψ = a + b r^(2 ν - 2).
    const double u = ::log(r2 / kFirst);
    return tabulated + ::log1p(cusp * (nu == 1 ? u : ::expm1((nu - 1) * u) / (nu - 1)));
  }

 private:
  static constexpr double kLogOfZero = -1000;  ///< its exponential underflows

  HMGLIB_INLINE double look_up(double r2) const {
    std::int64_t bits;
    std::memcpy(&bits, &r2, sizeof bits);
    const Index piece = (bits >> kShift) - ((1023 + kFirstOctave) << kPieceBits);
    if (piece >= pieces || piece < 0) return kLogOfZero;
    constexpr std::int64_t kWidth = std::int64_t{1} << kShift;
    const double t = static_cast<double>(bits & (kWidth - 1)) * (2.0 / kWidth) - 1, t2 = t * t;
    const double* const c = coefficients + piece * kTerms;
    double even = c[kTerms - 2], odd = c[kTerms - 1];
    for (int k = kTerms - 4; k >= 0; k -= 2) {
      even = even * t2 + c[k];
      odd = odd * t2 + c[k + 1];
    }
    return even + odd * t;
  }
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

/// A composite kernel less its constant, at the squared distance r2. Without the points, one that
/// is not radial gives NaN, except at r2 = 0. Not being inlined, it adds little to the plain
/// kernels' loops; being static, it is not shared between instruction sets.
[[maybe_unused]] HMGLIB_HD static __attribute__((noinline)) double composite_value(
    const Factor* factors, int count, double r2, const PointPair* pair);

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
  const auto x = T(3.141592653589793) * u, x2 = x * x;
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
  const auto t = centred_fraction<M>(T(0.15915494309189535) * r + T(turns));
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
  } else if constexpr (shape == Shape::composite) {
    return M::map(r2, [&](double x) __attribute__((always_inline)) {
      return formula.parameter + composite_value(formula.factors, formula.factor_count, x, nullptr);
    });
  } else if constexpr (shape == Shape::wave) {
    const auto inverse = M::rsqrt(r2);
    return inverse * shifted_sine<M>(r2 * inverse, formula.parameter);
  } else {
    const auto t = M::positive(T(1) - M::sqrt(r2));
    if constexpr (shape == Shape::spherical) return t * t * (T(1.5) - T(0.5) * t);
    return wendland<M>(t, formula.parameter);
  }
}

/// The rate ψ(r) = φ'(r) / r, so that ∇φ(‖δ‖) = ψ δ. Where it has no limit at r = 0, it is finite.
template <Shape shape, class M>
HMGLIB_INLINE typename M::Value rate(const Formula& formula, typename M::Value r2) {
  using T = typename M::Scalar;
  if constexpr (shape == Shape::gaussian) {
    return T(-1) * radial<shape, M>(formula, r2);
  } else if constexpr (shape == Shape::matern12) {
    return T(-1) * radial<Shape::yukawa, M>(formula, r2);
  } else if constexpr (shape == Shape::matern32) {
    return T(-3) * radial<Shape::matern12, M>(formula, T(3) * r2);
  } else if constexpr (shape == Shape::matern52) {
    return T(-5.0 / 3) * radial<Shape::matern32, M>(formula, T(5.0 / 3) * r2);
  } else if constexpr (shape == Shape::matern) {
    const auto exponent = [&](double x) __attribute__((always_inline)) {
      return -formula.table.log_rate(x, formula.parameter);
    };
    return T(-1) * M::decay(M::map(r2, exponent), 1);
  } else if constexpr (shape == Shape::rational_quadratic) {
    return radial<shape, M>(formula, r2) / (T(-1) - T(0.5 / formula.parameter) * r2);
  } else if constexpr (shape == Shape::inverse_multiquadric || shape == Shape::inverse_distance) {
    const auto value = radial<shape, M>(formula, r2);
    return T(-1) * value * value * value;
  } else if constexpr (shape == Shape::multiquadric) {
    return M::rsqrt(T(1) + r2);
  } else if constexpr (shape == Shape::thin_plate_spline) {
    return T(1) + M::log(r2);
  } else if constexpr (shape == Shape::linear) {
    return M::rsqrt(r2);
  } else if constexpr (shape == Shape::cubic) {
    return T(3) * M::sqrt(r2);
  } else if constexpr (shape == Shape::quintic) {
    return T(5) * r2 * M::sqrt(r2);
  } else if constexpr (shape == Shape::log_distance) {
    const auto inverse = M::rsqrt(r2);
    return inverse * inverse;
  } else if constexpr (shape == Shape::yukawa) {
    const auto inverse = M::rsqrt(r2);
    return (T(-1) - inverse) * inverse * radial<shape, M>(formula, r2);
  } else if constexpr (shape == Shape::spherical) {
    return T(-1.5) * M::positive(T(1) - r2) * M::rsqrt(r2);
  } else if constexpr (shape == Shape::wendland) {
    const auto t = M::positive(T(1) - M::sqrt(r2)), r = T(1) - t, t2 = t * t, t3 = t2 * t;
    if (formula.parameter == 0) return T(-2) * t * M::rsqrt(r2);
    if (formula.parameter == 1) return T(-20) * t3;
    if (formula.parameter == 2) return T(-56.0 / 3) * t3 * t2 * (T(1) + T(5) * r);
    return T(-22) * t3 * t2 * t2 * (T(1) + r * (T(7) + T(16) * r));
  } else {
    const auto inverse = M::rsqrt(r2), r = r2 * inverse;
    const auto cosine = shifted_sine<M>(r, formula.parameter + 0.25);
    const auto closed = (cosine - radial<shape, M>(formula, r2)) * inverse * inverse;
    if (formula.parameter != 0) return closed;
    // That of sin(r) / r cancels below r = 1. There it is Σ_k (-r²)^k (2 k + 2) / -(2 k + 3)!.
    const auto below_one = [](double x) __attribute__((always_inline)) { return double(x < 1); };
    const auto small = M::map(r2, below_one), s = small * r2;
    auto sum = s * T(0) + T(1);
    for (int k = 8; k > 0; --k) sum = T(1) - sum * s * T(1.0 / (2 * k * (2 * k + 3)));
    return (T(1) - small) * closed - small * sum * T(1.0 / 3);
  }
}

/// What the gradient of a factor's squared distance is a multiple of: axis a of Mᵀ u, or for a
/// periodic factor, of Mᵀ sin(2 π u) / (2 π). difference(b) is axis b of δ.
template <class M, class Difference>
HMGLIB_INLINE typename M::Value offset(const Distance& distance, int d, int a,
                                       Difference difference) {
  constexpr double kTurn = 6.283185307179586;
  typename M::Value sum{};
  for (int k = distance.rotated ? 0 : a; k < (distance.rotated ? d : a + 1); ++k) {
    const double* const row = distance.matrix + (distance.rotated ? k * d : 0);
    typename M::Value u{};
    for (int b = distance.rotated ? 0 : a; b < (distance.rotated ? d : a + 1); ++b) {
      u = u + row[b] * difference(b);
    }
    if (distance.wrap == Wrap::per_axis) u = shifted_sine<M>(kTurn * u, 0) * (1 / kTurn);
    sum = sum + row[a] * u;
  }
  return sum;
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
[[maybe_unused]] HMGLIB_HD static __attribute__((noinline)) double derived_value(
    const Factor& factor, double s, const PointPair* pair) {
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

HMGLIB_HD static double composite_value(const Factor* factors, int count, double r2,
                                        const PointPair* pair) {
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

}  // namespace hmglib
