#include "core/principal_axes.hpp"

#include <algorithm>
#include <limits>

#include "kernels/composition.hpp"

namespace hmglib {
namespace {

using Numbers = std::vector<double>;

// Choices: the fraction of the tolerance that the turn's rounding may take, and the tolerance that
// stands in where none is given. It is tighter than the default, for the sake of a fixed rank.
constexpr double kTurnFraction = 0.02, kUsualTol = 1e-8;

/// The rotation of all factors that are not isotropic, or nothing.
Numbers shared_rotation(const Expansion& expansion, int dimension) {
  Numbers shared;
  for (const Kernel& factor : expansion.factors) {
    if (shared.empty()) shared = factor.rotation;
  }
  if (shared.empty()) return {};
  const bool keeps_lengths = is_orthogonal(shared, dimension);
  for (const Kernel& factor : expansion.factors) {
    const bool indifferent = factor.rotation.empty() && is_isotropic(factor) && keeps_lengths;
    if (factor.rotation != shared && !indifferent) return {};
  }
  return shared;
}

Kernel without_rotation(Kernel kernel) {
  kernel.rotation.clear();
  for (Kernel& part : kernel.parts) part = without_rotation(std::move(part));
  return kernel;
}

/// The most that any factor's own distance grows per unit of the coordinates.
double sharpness(const PreparedKernel& kernel) {
  const Numbers& weights = kernel.inverse_scales();
  double most = 1;
  if (const Composition* composition = kernel.composition()) {
    for (const Composition::Part& part : composition->parts) {
      most = std::max(most, part.most * kPi * std::sqrt(part.distance.chord));
    }
  }
  return most * *std::max_element(weights.begin(), weights.end());
}

}  // namespace

Problem along_principal_axes(const Backend& backend, Problem problem, std::optional<double> tol,
                             const Context& context) {
  const PreparedKernel& kernel = problem.kernel;
  if (kernel.is_radial() || kernel.source() || problem.rows() == 0 || problem.cols() == 0) {
    return problem;
  }
  const int d = problem.dimension();
  const Numbers rotation = shared_rotation(expand(kernel.description(), d), d);
  if (rotation.empty()) return problem;
  PreparedKernel upright(without_rotation(kernel.description()), d);

  // Distances err by about ε radius, and so by at most the allowed fraction of so many radii.
  const double exact_from =
      std::numeric_limits<double>::epsilon() / (kTurnFraction * tol.value_or(kUsualTol));
  // A kernel that is singular or small at r = 0 has no shortest length: the closest pair sets it.
  const bool bounded = kernel.composition()->positive && kernel.steepness() == 0;
  const auto [least, most] =
      std::minmax_element(upright.inverse_scales().begin(), upright.inverse_scales().end());
  const Turn turn{rotation, 1 / (exact_from * sharpness(upright)),
                  bounded ? 0 : exact_from * *most / *least};
  const HeldView turned = backend.turn(problem, turn, context);
  if (!turned.owner) return problem;

  return problem_on(std::move(upright), turned, problem.rows(), !problem.y, rotation);
}

}  // namespace hmglib
