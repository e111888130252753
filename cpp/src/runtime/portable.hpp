// Small tools for code that runs on both host and device.
#pragma once

#include <cstdint>

#include "hmglib/array.hpp"

#ifdef __CUDACC__
#define HMGLIB_HD __host__ __device__
#else
#define HMGLIB_HD
#endif

// Always inlined, so that no copy built for one instruction set is called from another.
#define HMGLIB_INLINE HMGLIB_HD inline __attribute__((always_inline))

namespace hmglib {

inline constexpr double kPi = 3.14159265358979323846;

template <class T>
HMGLIB_INLINE constexpr T lesser(T a, T b) {
  return b < a ? b : a;
}

template <class T>
HMGLIB_INLINE constexpr T greater(T a, T b) {
  return a < b ? b : a;
}

HMGLIB_INLINE constexpr Index divide_up(Index n, Index step) { return (n + step - 1) / step; }
HMGLIB_INLINE constexpr Index round_up(Index n, Index step) { return divide_up(n, step) * step; }

template <class Container>
Index length(const Container& container) {
  return static_cast<Index>(container.size());
}

/// The indices begin, ..., end - 1.
struct Range {
  Index begin, end;
  HMGLIB_INLINE Index size() const { return end - begin; }
};

HMGLIB_INLINE double read(const ConstView& array, Index row, Index col) {
  const Index at = row * array.row_stride + col * array.col_stride;
  return array.dtype == Dtype::float64 ? static_cast<const double*>(array.data)[at]
                                       : static_cast<const float*>(array.data)[at];
}

HMGLIB_INLINE void write(const View& array, Index row, Index col, double value) {
  const Index at = row * array.row_stride + col * array.col_stride;
  if (array.dtype == Dtype::float64) {
    static_cast<double*>(array.data)[at] = value;
  } else {
    static_cast<float*>(array.data)[at] = static_cast<float>(value);
  }
}

/// The SplitMix64 generator: the same numbers on every platform, from any seed.
class Random {
 public:
  HMGLIB_INLINE explicit Random(std::uint64_t seed) : state_(seed) { state_ = bits(); }

  HMGLIB_INLINE std::uint64_t bits() {
    std::uint64_t z = state_ += 0x9e3779b97f4a7c15;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
  }
  /// Uniform in [0, 1).
  HMGLIB_INLINE double uniform() { return static_cast<double>(bits() >> 11) * 0x1p-53; }
  /// Uniform in 0, ..., n - 1.
  HMGLIB_INLINE Index below(Index n) {
    return lesser(static_cast<Index>(uniform() * static_cast<double>(n)), n - 1);
  }

 private:
  std::uint64_t state_;
};

}  // namespace hmglib
