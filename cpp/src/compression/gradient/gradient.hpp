// The gradient of a kernel sum at the rows' points:  g_i = Σ_j G_ij v_j,  G_ij = ∇φ(x_i − y_j).
//
// G is a matrix whose entries are vectors. It has the promise of any matrix, ‖G − G̃‖_F ≤ tol ‖G‖_F
// over all axes together, and the same check against exact rows. There are three ways to it, and
// compression/choice.hpp takes the cheapest.
#pragma once

#include "core/operator.hpp"

namespace hmglib {

/// It works along the axes of the problem's points, which it keeps.
class Gradient : public Approximation {
 public:
  /// `problem` must own its points, and have a built-in kernel.
  Gradient(const Backend& owner, Problem problem, const Settings& chosen);

  /// As `multiply`, but along the user's axes if the points were turned, and with the columns of
  /// `out` axis by axis.
  void apply(ConstView v, View out, bool transposed, const Context& context) const;

  ExactRows exact_rows(const std::vector<Index>& which, ConstView v,
                       const Context& context) const override;

 protected:
  const Problem problem_;
  std::vector<PreparedKernel> axes_;  ///< ∂φ / ∂x_a
};

/// Exact sums, an axis at a time. It needs neither compression nor a check.
std::unique_ptr<Gradient> exact_gradient(const Backend& backend, const Problem& problem,
                                         const Settings& settings);

/// A plan in format "spectral" whose errors are bounded for the derivatives. Its last step
/// differentiates the Chebyshev series, and its near field multiplies R'(r) / r by x − y.
std::unique_ptr<Gradient> spectral_gradient(const Backend& backend, const Problem& problem,
                                            Settings settings, const Context& context);

/// Ordinary matrices on a few vectors each, for any kernel and dimension. See factored.cpp.
std::unique_ptr<Gradient> factored_gradient(const Backend& backend, const Problem& problem,
                                            const Options& options, const Context& context);

/// The kernel's groups in the sense of Derivative, each of which needs a matrix there.
std::vector<int> gradient_groups(const PreparedKernel& kernel);

/// The same problem on a copy of its points, where they live.
Problem with_own_points(const Backend& backend, Problem problem, const Context& context);

/// The terms that copy so many columns.
std::vector<MixingTerm> identity_terms(Index cols);

}  // namespace hmglib
