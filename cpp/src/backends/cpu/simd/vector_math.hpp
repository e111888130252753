// Elementary functions on several vectors at once.
//
// Each step is taken on all of the vectors before the next. One vector's chain of dependent steps
// is longer than a processor looks ahead, and would leave it mostly waiting.
#pragma once

#include "backends/cpu/simd/vectors.hpp"

namespace hmglib {
namespace {

#define HMGLIB_STEP __attribute__((always_inline))

template <class T, int count>
struct Pack {
  using V = Vector<T>;
  V part[count];

  HMGLIB_INLINE static Pack from(const T* values) {
    Pack result;
    HMGLIB_UNROLL
    for (int i = 0; i < count; ++i) result.part[i] = load<V>(values + i * (kBytes / sizeof(T)));
    return result;
  }

  HMGLIB_INLINE void write(T* values) const {
    HMGLIB_UNROLL
    for (int i = 0; i < count; ++i) store(values + i * (kBytes / sizeof(T)), part[i]);
  }

  /// The pack of step(part, ...) over the parts of this pack and the others.
  template <class Step, class... Others>
  HMGLIB_INLINE Pack each(Step step, const Others&... others) const {
    Pack result;
    HMGLIB_UNROLL
    for (int i = 0; i < count; ++i) result.part[i] = step(part[i], others.part[i]...);
    return result;
  }

#define HMGLIB_OPERATOR(op)                                             \
  friend HMGLIB_INLINE Pack operator op(const Pack& a, const Pack& b) { \
    return a.each([](V x, V y) HMGLIB_STEP { return x op y; }, b);      \
  }                                                                     \
  friend HMGLIB_INLINE Pack operator op(const Pack& a, T b) {           \
    return a.each([b](V x) HMGLIB_STEP { return x op b; });             \
  }                                                                     \
  friend HMGLIB_INLINE Pack operator op(T a, const Pack& b) {           \
    return b.each([a](V x) HMGLIB_STEP { return a op x; });             \
  }
  HMGLIB_OPERATOR(+)
  HMGLIB_OPERATOR(-)
  HMGLIB_OPERATOR(*)
  HMGLIB_OPERATOR(/)
#undef HMGLIB_OPERATOR
};

/// The arithmetic that kernels/formulas.hpp asks for.
template <class T, int count>
struct VectorMath {
  using Scalar = T;
  using Value = Pack<T, count>;
  using V = Vector<T>;
  static constexpr bool kSingle = sizeof(T) == 4;
  using Word = std::conditional_t<kSingle, std::uint32_t, std::uint64_t>;
  using Bits = Vector<Word>;
  static constexpr int kMantissa = kSingle ? 23 : 52;

  template <class Function>
  HMGLIB_INLINE static Value map(const Value& x, Function function) {
    return x.each([&](V v) HMGLIB_STEP { return map_lanes(v, function); });
  }

  HMGLIB_INLINE static Value sqrt(const Value& x) {
    return x.each([](V v) HMGLIB_STEP { return root(v); });
  }

  HMGLIB_INLINE static Value positive(const Value& x) { return where_above(x, 0, x); }

  HMGLIB_INLINE static Value rsqrt(const Value& x) {
    const auto divided = [&]() HMGLIB_STEP { return where_above(x, 0, T(1) / sqrt(x)); };
#if defined(HMGLIB_AVX2) || defined(HMGLIB_AVX512)
    // An estimate y is corrected by (1 - e)^(-1/2) with e = 1 - x y^2.
    const Value y = x.each([](V v) HMGLIB_STEP { return rough_rsqrt(v); });
    const Value e = T(1) - x * y * y;
    if constexpr (kSingle) {
      return where_above(x, 0, y + (T(0.5) * y) * e);
    } else {
      constexpr double kSeries[] = {35. / 128, 5. / 16, 3. / 8, 1. / 2};
      const Value corrected = y + y * e * polynomial(e, kSeries);
      // Where x is 0 or beyond the estimate's range, e is not small. Only those lanes are replaced,
      // so that a value does not depend on its neighbours.
      V worst = e.part[0] * e.part[0];
      HMGLIB_UNROLL
      for (int i = 1; i < count; ++i) worst += e.part[i] * e.part[i];
      if (__builtin_expect(!any(~(worst < 1e-4)), 1)) return corrected;
      return e.each([](V v, V fast, V slow) HMGLIB_STEP { return v * v < 1e-4 ? fast : slow; },
                    corrected, divided());
    }
#endif
    return divided();
  }

  /// In float32 it stops falling at 2^-100, so that nothing after it is denormal.
  HMGLIB_INLINE static Value decay(const Value& x, double rate) {
    // It is 2^k times a polynomial in what is left. Adding kRound leaves k in the low bits.
    constexpr T kRound = kSingle ? 0x1.8p23 : 0x1.8p52;
    const T factor = T(rate * -1.4426950408889634);
    const auto times_power = [](V p, V k)
                                 HMGLIB_STEP { return V(Bits(p) + (Bits(k) << kMantissa)); };
    if constexpr (kSingle) {
      constexpr float kFit[] = {0.000154531629f,
                                0.00133908634f,
                                0.00961808256f,
                                0.0555035711f,
                                0.240226508f,
                                0.693147188f,
                                1.0f};
      const Value t = x.each([=](V v) HMGLIB_STEP { return at_most(v, -100 / factor); }) * factor;
      const Value shifted = t + kRound;
      return polynomial(t - (shifted - kRound), kFit).each(times_power, shifted);
    } else {
      constexpr double kFit[] = {7.038183143196051e-09,
                                 1.0208323763886487e-07,
                                 1.3215653580480713e-06,
                                 1.5252659423228015e-05,
                                 0.00015403529994254832,
                                 0.0013333558225809045,
                                 0.009618129107983157,
                                 0.05550410866448176,
                                 0.240226506959091,
                                 0.6931471805599492,
                                 1.0};
      const Value t = x * factor, shifted = t + kRound;
      const Value power = polynomial(t - (shifted - kRound), kFit).each(times_power, shifted);
      return where_above(shifted, kRound - 1010, power);
    }
  }

  HMGLIB_INLINE static Value log(const Value& x) {
    // x = 2^k m with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)).
    constexpr Word kBias = kSingle ? 127 : 1023, kUnit = Word{1} << kMantissa;
    constexpr auto kRootHalf = Word(kSingle ? 0x3f3504f3 : 0x3fe6a09e667f3bcd);
    const Value moved =
        x.each([](V v) HMGLIB_STEP { return V(Bits(v) + (kBias * kUnit - kRootHalf)); });
    const Value m =
        moved.each([](V v) HMGLIB_STEP { return V((Bits(v) & (kUnit - 1)) + kRootHalf); });
    const Value k = moved.each([](V v) HMGLIB_STEP {
      return V(Bits(v) >> kMantissa | (kBias + kMantissa) * kUnit) - T(kUnit + kBias);
    });
    const Value s = (m - T(1)) / (m + T(1));
    constexpr T kSeries[] = {T(2. / 19), T(2. / 17), T(2. / 15), T(2. / 13), T(2. / 11),
                             T(2. / 9),  T(2. / 7),  T(2. / 5),  T(2. / 3),  T(2)};
    const Value series = polynomial<kSingle ? 5 : 0>(s * s, kSeries);
    return where_above(x, 0, k * T(0.6931471805599453) + s * series);
  }

 private:
  /// `value` where x > floor, and else 0.
  HMGLIB_INLINE static Value where_above(const Value& x, T floor, const Value& value) {
    return x.each([floor](V v, V kept) HMGLIB_STEP { return v > floor ? kept : V{}; }, value);
  }

  template <int skipped = 0, int terms>
  HMGLIB_INLINE static Value polynomial(const Value& x, const T (&highest_first)[terms]) {
    Value sum = x * highest_first[skipped] + highest_first[skipped + 1];
    HMGLIB_UNROLL
    for (int k = skipped + 2; k < terms; ++k) {
      const T coefficient = highest_first[k];
      sum = sum.each([=](V s, V v) HMGLIB_STEP { return s * v + coefficient; }, x);
    }
    return sum;
  }
};

}  // namespace
}  // namespace hmglib
