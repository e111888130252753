// Each kernel's derivative, once, in the arithmetic of formulas.hpp.
#pragma once

#include "kernels/formulas.hpp"

namespace hmglib {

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

}  // namespace hmglib
