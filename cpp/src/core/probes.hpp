// The vectors on which a matrix is checked. Any element can be made anywhere, from its row alone.
#pragma once

#include "runtime/portable.hpp"

namespace hmglib {

/// `count` vectors of independent uniform numbers with the variance 1, each plus `shift`, and then
/// the vector of ones if that is asked for.
struct Probes {
  std::uint64_t seed;
  Index count;
  bool with_ones;
  double shift = 0;

  HMGLIB_INLINE Index vectors() const { return count + with_ones; }

  /// Writes row j. Without a shift, float32 holds its elements exactly.
  template <class T>
  HMGLIB_INLINE void write(Index j, T* row) const {
    constexpr double kRoot12 = 3.4641016151377544;  // an interval of length 1 has the variance 1/12
    constexpr int kRowBits = 48;
    Random random(seed << kRowBits ^ static_cast<std::uint64_t>(j));
    for (Index k = 0; k < count; ++k) {
      row[k] = static_cast<T>(static_cast<float>((random.uniform() - 0.5) * kRoot12) + shift);
    }
    if (with_ones) row[count] = 1;
  }
};

}  // namespace hmglib
