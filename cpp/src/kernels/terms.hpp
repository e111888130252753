// Checks a kernel, and multiplies it out:  φ = Σ_t coefficient_t Π_f factor_tf.
#pragma once

#include <vector>

#include "hmglib/kernel.hpp"

namespace hmglib {

/// Sums and products may nest this deeply. A choice, which bounds the recursion's stack.
inline constexpr int kDeepestKernel = 256;

struct Term {
  double coefficient;
  std::vector<int> factors;  ///< rising places in Expansion::factors; none for a constant
};

/// No two terms have the same factors, no coefficient is 0, and every factor is used.
struct Expansion {
  /// Distinct, with no parts, variance 1, a length scale per axis, and no needless rotation.
  std::vector<Kernel> factors;
  std::vector<Term> terms;
};

/// Throws InvalidArgument if the kernel is bad, or does not fit points of this dimension.
Expansion expand(const Kernel& kernel, int dimension);

inline bool is_periodic(const Kernel& factor) {
  return factor.family == Family::periodic || factor.family == Family::radial_periodic;
}

/// Whether a factor of an expansion is the same function in any rotated coordinates.
bool is_isotropic(const Kernel& factor);

/// Whether RᵀR is the identity to rounding, for a d × d matrix R.
bool is_orthogonal(const std::vector<double>& rotation, int dimension);

}  // namespace hmglib
