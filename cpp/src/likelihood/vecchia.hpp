// The sums behind Vecchia's likelihood, its gradient and its Fisher information, in one pass.
//
// Vecchia's approximation V of a covariance C takes the density of the data as the product over
// the conditioning sets of p(own points | neighbours). On one set S, let C[S,S] = Uᵀ U, and let O
// be its own points and N its neighbours. For data Z and a derivative C_j of C, put
//
//     W = U⁻ᵀ Z[S,:],    Φ_j = (U⁻ᵀ C_j[S,S] U⁻¹)[:,O].
//
// A conditional density is the joint one over the neighbours', so the set adds
//
//     2 Σ_{i ∈ O} log U_ii                        to log det V,
//     trace Φ_j[O]                                to its derivative,
//     W[O]ᵀ W[O]                                  to Zᵀ V⁻¹ Z,
//     -(T_jᵀ W[O] + W[O]ᵀ T_j)                    to its derivative,
//     ⟨Φ_j[N], Φ_k[N]⟩ + ⟨Φ_j[O], Φ_k[O]⟩ / 2     to the information,
//
// with T_j = Φ_j[N]ᵀ W[N] + Φ_j[O]ᵀ W[O] / 2. See Guinness, "Gaussian process learning via Fisher
// scoring of Vecchia's approximation" (arXiv:1905.08374). Here one factorisation
// serves all of a supernode's points, and the derivatives are whatever matrices the caller names.
#pragma once

#include <vector>

#include "kernels/prepared.hpp"
#include "likelihood/conditioning.hpp"

namespace hmglib {

struct WeightedKernel {
  double weight;
  PreparedKernel kernel;
};

/// Matrix 0 is the covariance, and the others are its derivatives. Matrix j is the sum of
/// kernels[j] on the points, plus column j of `diagonals` on its diagonal.
struct VecchiaProblem {
  ConstView points;
  std::vector<std::vector<WeightedKernel>> kernels;
  ConstView diagonals;
  ConstView data;  ///< Z: first the columns of a trend, then the targets
  Index trend_terms;
};

/// The first two have a part per matrix: the value, and then its derivatives.
struct VecchiaSums {
  std::vector<double> log_determinant;
  /// Of Zᵀ V⁻¹ Z, the rows of the trend, and then the diagonal.
  std::vector<double> products;
  std::vector<double> information;  ///< a row and a column per derivative
};

/// The log determinant is NaN if the covariance is not positive definite in float64 on some set.
/// The result has the same bits on any number of threads.
VecchiaSums vecchia_sums(const std::vector<ConditioningSet>& sets, const VecchiaProblem& problem);

}  // namespace hmglib
