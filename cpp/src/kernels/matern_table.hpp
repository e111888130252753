// The look-up of a Matérn kernel that has no closed form, on the host or a device.
#pragma once

#include <cmath>
#include <cstring>

#include "runtime/portable.hpp"

namespace hmglib {

/// The logarithm of a Matern kernel of any smoothness, as polynomials in r^2 on quarter octaves.
struct MaternTable {
  static constexpr int kTerms = 12;          ///< derived in matern_fit.hpp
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

}  // namespace hmglib
