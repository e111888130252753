// Vectors of the instruction set being compiled, and elementary functions on them.
//
// All of it has internal linkage: the linker must never merge copies from two instruction sets.
#pragma once

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include "runtime/portable.hpp"

namespace hmglib {
namespace {

#ifndef HMGLIB_VECTOR_BYTES
#if defined(__AVX512F__)
#define HMGLIB_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define HMGLIB_VECTOR_BYTES 32
#else
#define HMGLIB_VECTOR_BYTES 16
#endif
#endif

#if HMGLIB_VECTOR_BYTES == 64 && defined(__AVX512F__)
#define HMGLIB_AVX512
#elif HMGLIB_VECTOR_BYTES == 32 && defined(__AVX2__)
#define HMGLIB_AVX2
#endif

constexpr int kBytes = HMGLIB_VECTOR_BYTES;
constexpr int kDoubles = kBytes / 8;
constexpr int kFloats = kBytes / 4;

template <class T, int lanes>
struct VectorOf {
  typedef T Type __attribute__((vector_size(lanes * sizeof(T))));
};
template <class T, int lanes = kBytes / sizeof(T)>
using Vector = typename VectorOf<T, lanes>::Type;
using Doubles = Vector<double>;
using Floats = Vector<float>;

template <class V, class T>
HMGLIB_INLINE V load(const T* from) {
  V value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

template <class V, class T>
HMGLIB_INLINE void store(T* to, V value) {
  __builtin_memcpy(to, &value, sizeof value);
}

template <class V, class T>
HMGLIB_INLINE V splat(T value) {
  return value - V{};
}

HMGLIB_INLINE Doubles load_doubles(const double* from) { return load<Doubles>(from); }

HMGLIB_INLINE Doubles load_doubles(const float* from) {
#if defined(HMGLIB_AVX512)
  return _mm512_maskz_cvtps_pd(0xff, _mm256_loadu_ps(from));
#elif defined(HMGLIB_AVX2)
  return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
  return __builtin_convertvector(load<Vector<float, kDoubles> >(from), Doubles);
#endif
}

HMGLIB_INLINE double sum_lanes(Doubles v) {
#if defined(HMGLIB_AVX2)
  const __m128d half = _mm256_castpd256_pd128(v) + _mm256_extractf128_pd(v, 1);
  return half[0] + half[1];
#else
  double sum = v[0] + v[1];
  for (int lane = 2; lane < kDoubles; lane += 2) sum += v[lane] + v[lane + 1];
  return sum;
#endif
}

template <class V, class T, int count>
HMGLIB_INLINE V polynomial(V x, const T (&highest_first)[count]) {
  V sum = splat<V>(highest_first[0]);
#pragma GCC unroll 16
  for (int k = 1; k < count; ++k) sum = sum * x + highest_first[k];
  return sum;
}

template <class T>
struct LaneWise {
  using Scalar = T;
  using Value = Vector<T>;

  template <class Function>
  HMGLIB_INLINE static Value map(Value x, Function function) {
    for (unsigned lane = 0; lane < kBytes / sizeof(T); ++lane) {
      x[lane] = static_cast<T>(function(x[lane]));
    }
    return x;
  }
};

template <class T>
struct VectorMath;

template <>
struct VectorMath<double> : LaneWise<double> {
  using Bits = Vector<std::uint64_t>;

  HMGLIB_INLINE static Doubles sqrt(Doubles x) {
#if defined(HMGLIB_AVX512)
    return _mm512_maskz_sqrt_pd(0xff, x);
#elif defined(HMGLIB_AVX2)
    return _mm256_sqrt_pd(x);
#else
    return map(x, [](double lane) { return __builtin_sqrt(lane); });
#endif
  }

  HMGLIB_INLINE static Doubles rsqrt(Doubles x) {
#if defined(HMGLIB_AVX512)
    return x > 0x1p-1022 ? refine(x, _mm512_maskz_rsqrt14_pd(0xff, x)) : Doubles{};
#elif defined(HMGLIB_AVX2)
    // The estimate exists only for float32, so only within its range.
    if (__builtin_expect(!_mm256_movemask_pd(Doubles((x < 1e-37) | (x > 1e37))), 1)) {
      return refine(x, _mm256_cvtps_pd(_mm_rsqrt_ps(_mm256_cvtpd_ps(x))));
    }
#endif
    return x > 0 ? 1 / sqrt(x) : Doubles{};
  }

  HMGLIB_INLINE static Doubles exp(Doubles x) {
    // exp(x) = 2^k exp(r) with |r| <= log(2) / 2. Adding kRound leaves k in the low bits.
    constexpr double kRound = 0x1.8p52;
    constexpr double kFit[] = {2.510520637395701e-08,
                               2.7626357241447223e-07,
                               2.7557255425746435e-06,
                               2.4801504346997686e-05,
                               0.00019841269874800493,
                               0.0013888888932488599,
                               0.008333333333326141,
                               0.04166666666657314,
                               0.1666666666666667,
                               0.5000000000000006,
                               1.0,
                               1.0};
    const Doubles shifted = x * 1.4426950408889634 + kRound, k = shifted - kRound;
    const Doubles r = (x - k * 0x1.62e42feep-1) - k * 0x1.a39ef35793c76p-33;
    return x > -700 ? Doubles(Bits(polynomial(r, kFit)) + (Bits(shifted) << 52)) : Doubles{};
  }

  HMGLIB_INLINE static Doubles log(Doubles x) {
    // x = 2^k m with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)).
    constexpr std::uint64_t kOne = 0x3ff0000000000000, kRootHalf = 0x3fe6a09e667f3bcd;
    constexpr double kSeries[] = {2. / 19, 2. / 17, 2. / 15, 2. / 13, 2. / 11,
                                  2. / 9,  2. / 7,  2. / 5,  2. / 3,  2.};
    const Bits bits = Bits(x) + (kOne - kRootHalf);
    const Doubles k = Doubles(bits >> 52 | 0x4330000000000000) - (0x1p52 + 1023);
    const Doubles m = Doubles((bits & 0x000fffffffffffff) + kRootHalf), s = (m - 1) / (m + 1);
    return x > 0 ? k * 0.6931471805599453 + s * polynomial(s * s, kSeries) : Doubles{};
  }

 private:
  /// From 11 good bits of 1 / sqrt(x) to all of them: y (1 - e)^(-1/2) with e = 1 - x y^2.
  HMGLIB_INLINE static Doubles refine(Doubles x, Doubles y) {
    constexpr double kSeries[] = {35. / 128, 5. / 16, 3. / 8, 1. / 2};
    const Doubles e = 1 - x * y * y;
    return y + y * e * polynomial(e, kSeries);
  }
};

template <>
struct VectorMath<float> : LaneWise<float> {
  using Bits = Vector<std::uint32_t>;

  HMGLIB_INLINE static Floats sqrt(Floats x) {
#if defined(HMGLIB_AVX512)
    return _mm512_maskz_sqrt_ps(0xffff, x);
#elif defined(HMGLIB_AVX2)
    return _mm256_sqrt_ps(x);
#else
    return map(x, [](float lane) { return __builtin_sqrtf(lane); });
#endif
  }

  HMGLIB_INLINE static Floats rsqrt(Floats x) {
#if defined(HMGLIB_AVX512)
    return x > 0 ? refine(x, _mm512_maskz_rsqrt14_ps(0xffff, x)) : Floats{};
#elif defined(HMGLIB_AVX2)
    return x > 0 ? refine(x, _mm256_rsqrt_ps(x)) : Floats{};
#else
    return x > 0 ? 1 / sqrt(x) : Floats{};
#endif
  }

  /// Stops falling at 2^-100, so that nothing after it is denormal.
  HMGLIB_INLINE static Floats exp(Floats x) {
    constexpr float kRound = 0x1.8p23f;
    constexpr float kFit[] = {0.000154531629f,
                              0.00133908634f,
                              0.00961808256f,
                              0.0555035711f,
                              0.240226508f,
                              0.693147188f,
                              1.0f};
    const Floats power = x * 1.44269504f;
#if defined(HMGLIB_AVX2)
    const Floats t = _mm256_max_ps(power, splat<Floats>(-100.f));
#else
    const Floats t = power > -100 ? power : -100;
#endif
    const Floats shifted = t + kRound;
    return Floats(Bits(polynomial(t - (shifted - kRound), kFit)) + (Bits(shifted) << 23));
  }

  HMGLIB_INLINE static Floats log(Floats x) {
    constexpr std::uint32_t kOne = 0x3f800000, kRootHalf = 0x3f3504f3;
    constexpr float kSeries[] = {2.f / 9, 2.f / 7, 2.f / 5, 2.f / 3, 2.f};
    const Bits bits = Bits(x) + (kOne - kRootHalf);
    const Floats k = Floats(bits >> 23 | 0x4b000000) - (0x1p23f + 127);
    const Floats m = Floats((bits & 0x007fffff) + kRootHalf), s = (m - 1) / (m + 1);
    return x > 0 ? k * 0.693147181f + s * polynomial(s * s, kSeries) : Floats{};
  }

 private:
  HMGLIB_INLINE static Floats refine(Floats x, Floats y) {
    return y + (0.5f * y) * (1 - x * y * y);
  }
};

}  // namespace
}  // namespace hmglib
