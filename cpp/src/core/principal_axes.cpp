#include "core/principal_axes.hpp"

#include <algorithm>
#include <limits>
#include <numeric>

#include "compression/storage.hpp"
#include "kernels/composition.hpp"

namespace hmglib {
namespace {

using Numbers = std::vector<double>;

// Choices: the fraction of the tolerance that the turn's rounding may take, and the tolerance that
// stands in where none is given. It is tighter than the default, for the sake of a fixed rank.
constexpr double kTurnFraction = 0.02, kUsualTol = 1e-8;
// The search for close pairs gives up after so many comparisons per point. A choice.
constexpr Index kComparisonsPerPoint = 64;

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

/// The rows' points and then the columns', one after the other on the host.
Numbers copy_points(const Backend& backend, const Problem& problem, const Context& context) {
  const auto copy = [&](ConstView points) {
    std::vector<Index> all(points.rows);
    std::iota(all.begin(), all.end(), 0);
    return backend.copy_rows(points, all, context);
  };
  Numbers points = copy(problem.x);
  const Numbers cols = problem.y ? copy(*problem.y) : Numbers();
  points.insert(points.end(), cols.begin(), cols.end());
  return points;
}

/// (x - c) R. Sets `radius` to a bound on ‖x - c‖, which is not finite if a coordinate is not.
Numbers turn(const Numbers& points, const Numbers& rotation, Index d, double& radius) {
  std::vector<Interval> box(d, {HUGE_VAL, -HUGE_VAL});
  radius = 0;
  for (Index at = 0; at < length(points); at += d) {
    for (Index a = 0; a < d; ++a) {
      box[a] = hull(box[a], points[at + a]);
      if (!std::isfinite(points[at + a])) radius = HUGE_VAL;
    }
  }
  for (const Interval side : box) radius = std::hypot(radius, (side.high - side.low) / 2);
  Numbers turned(points.size());
  for (Index at = 0; at < length(points); at += d) {
    for (Index a = 0; a < d; ++a) {
      const double centred = points[at + a] - (box[a].low / 2 + box[a].high / 2);
      for (Index k = 0; k < d; ++k) turned[at + k] += centred * rotation[a * d + k];
    }
  }
  return turned;
}

/// Whether points that differ are shown to be `margin` apart. It sweeps along a direction that no
/// grid is likely to have, and compares those that are as close along it.
bool kept_apart(const Numbers& points, Index d, double margin) {
  Numbers direction(d);
  double norm = 0;
  for (Index a = 0; a < d; ++a) norm = std::hypot(norm, direction[a] = std::cos(double(a) + 1));
  std::vector<std::pair<double, const double*>> sorted;
  for (const double* x = points.data(); x != points.data() + points.size(); x += d) {
    double along = 0;
    for (Index a = 0; a < d; ++a) along += direction[a] / norm * (x[a] - points[a]);
    sorted.emplace_back(along, x);
  }
  std::sort(sorted.begin(), sorted.end());
  Index left = kComparisonsPerPoint * length(sorted);
  for (auto a = sorted.begin(); a != sorted.end(); ++a) {
    for (auto b = a + 1; b != sorted.end() && b->first - a->first < margin; ++b) {
      double distance = 0;
      for (Index k = 0; k < d; ++k) distance = std::hypot(distance, a->second[k] - b->second[k]);
      if (--left < 0 || (distance > 0 && distance < margin)) return false;
    }
  }
  return true;
}

/// The most that any factor's own distance grows per unit of the coordinates.
double sharpness(const PreparedKernel& kernel) {
  const Numbers& weights = kernel.inverse_scales();
  double most = 1;
  if (const Composition* composition = kernel.composition()) {
    for (const Composition::Part& part : composition->parts) {
      most = std::max(most, part.most * std::acos(-1.0) * std::sqrt(part.distance.chord));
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

  foresee_host_points(problem.points(), d, 2 * sizeof(double));
  const Numbers points = copy_points(backend, problem, context);
  double radius = 0;
  const auto turned = std::make_shared<Numbers>(turn(points, rotation, d, radius));
  // Distances err by about ε radius, and so by at most the allowed fraction of this length.
  const double exact_from =
      std::numeric_limits<double>::epsilon() * radius / (kTurnFraction * tol.value_or(kUsualTol));
  if (!(exact_from * sharpness(upright) <= 1)) return problem;
  // A kernel that is singular or small at r = 0 has no shortest length: the closest pair sets it.
  const bool bounded = kernel.composition()->positive && kernel.steepness() == 0;
  const auto [least, most] =
      std::minmax_element(upright.inverse_scales().begin(), upright.inverse_scales().end());
  if (!bounded && !kept_apart(points, d, exact_from * *most / *least)) return problem;

  Problem result{std::move(upright),
                 view(turned->data(), problem.rows(), d),
                 {},
                 turned,
                 problem.x.device == kHost && problem.y ? problem.y->device : problem.x.device};
  if (problem.y) result.y = view(turned->data() + problem.rows() * d, problem.cols(), d);
  return result;
}

}  // namespace hmglib
