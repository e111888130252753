// The arithmetic that kernels/formulas.hpp asks for, with a device's fastest fitting instructions.
#pragma once

#include "kernels/formulas.hpp"

namespace hmglib::gpu {

/// 1 / √x for x > 0. rsqrtf would spend three more instructions on denormal numbers.
__device__ __forceinline__ float inverse_root(float x) {
  asm("rsqrt.approx.ftz.f32 %0, %0;" : "+f"(x));
  return x;
}
__device__ __forceinline__ double inverse_root(double x) { return ::rsqrt(x); }

template <class T>
struct DeviceMath;

template <>
struct DeviceMath<double> : ScalarMath<double> {
  HMGLIB_INLINE static double rsqrt(double x) { return x > 0 ? ::rsqrt(x) : 0; }
};

/// The special function unit is within about 2 ulp, which is what CUDA states for expf and rsqrtf.
/// It flushes denormal numbers to 0, and compression/precision.hpp keeps those from mattering.
template <>
struct DeviceMath<float> : ScalarMath<float> {
#ifdef __CUDA_ARCH__
  __device__ __forceinline__ static float sqrt(float x) {
    asm("sqrt.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
  }
  __device__ __forceinline__ static float decay(float x, double rate) {
    constexpr double kLog2E = 1.4426950408889634;
    x *= static_cast<float>(-kLog2E * rate);
    asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
  }
  __device__ __forceinline__ static float rsqrt(float x) {
    const float inverse = inverse_root(x);
    return x > 0 ? inverse : 0;
  }
#endif
};

__device__ __forceinline__ double widen(double x) { return x; }

/// A conversion counts as a float64 operation, and most devices do only two of those per cycle and
/// multiprocessor. There the bits are moved instead. That is exact for 0 and for normal numbers,
/// and turns a denormal one into another number below 2^-126. `x` must be finite.
__device__ __forceinline__ double widen(float x) {
#if __CUDA_ARCH__ == 600 || __CUDA_ARCH__ == 700 || __CUDA_ARCH__ == 800 || \
    __CUDA_ARCH__ == 900 || __CUDA_ARCH__ == 1000
  return x;
#else
  constexpr unsigned kSign = 0x80000000, kBiasDifference = (1023 - 127) << 20;
  const unsigned bits = __float_as_uint(x), size = bits & ~kSign;
  const unsigned high = (size >> 3) + (size ? kBiasDifference : 0);
  return __hiloint2double(static_cast<int>(high | (bits & kSign)), static_cast<int>(bits << 29));
#endif
}

}  // namespace hmglib::gpu
