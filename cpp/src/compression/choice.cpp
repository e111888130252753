#include "compression/choice.hpp"

#include <algorithm>
#include <cmath>

#include "compression/cost_model.hpp"
#include "compression/spectral/plan.hpp"
#include "compression/verification.hpp"
#include "kernels/composition.hpp"

namespace hmglib {
namespace {

// The products that a choice expects. Storing nothing is what one asks for before fewer of them.
constexpr double kUsualProducts = 20, kFewProducts = 8;
// A default matrix may serve far more products than that, so these may take at most this many times
// as long as the fastest. A store that asks for the fastest product leaves room for the model's
// error.
constexpr double kMostSlowdown = 1.5, kSurelyFaster = 0.7;
// A choice for waves, whose nested bases take 5 to 15 times the memory and 10 to 100 times the
// setup.
constexpr double kMostWaveSlowdown = 3;

std::unique_ptr<Operator> build_in_blocks(const Backend& backend, const Problem& problem,
                                          const Options& options, const Settings& settings,
                                          const Context& context) {
  return build_verified(backend, problem, options, settings, context, [&](const Settings& tried) {
    return backend.create(problem, tried, context);
  });
}

std::unique_ptr<Operator> build_spectral(const Backend& backend, const Problem& problem,
                                         const Settings& settings, const Context& context) {
  Job::phase("ordering points");
  auto matrix = backend.create(problem, settings, context);
  compress_verified(*matrix, context);
  return matrix;
}

bool may_be_spectral(const Backend& backend, const Problem& problem, const Options& options) {
  // Whoever tunes the batches of blocks on a device asks for a format that has them.
  const bool batched = backend.takes_device_arrays() && tunes_batches(options);
  return options.format == Format::automatic && !options.leaf_size && !batched &&
         problem.rows() > 0 && problem.cols() > 0 &&
         spectral_obstacle(backend, problem.kernel, options).empty();
}

/// The spectral matrix, or null if its products would cost more than the rival's, or it fails.
std::unique_ptr<Operator> try_spectral(const Backend& backend, const Problem& problem,
                                       Settings settings, Rival rival, const Context& context) {
  if (rival.cost < rival.vectors * least_spectral_product(problem, settings)) return nullptr;
  settings.format = Format::spectral;
  settings.leaf_size = 0;
  settings.rival = rival;
  try {
    return build_spectral(backend, problem, settings, context);
  } catch (const ToleranceError&) {
  } catch (const OutOfMemory&) {
  }
  return nullptr;
}

/// What the products of a default matrix in format "spectral" must beat.
Rival rival_of_default(const Backend& backend, const Problem& problem, const Settings& settings) {
  // On a device, format "h2" would wait for the host's setup as long as thousands of products take.
  if (backend.takes_device_arrays()) return {};
  const NestedCosts nested = nested_costs(problem, settings);
  const bool none = settings.store == Store::none;
  const double product = none ? nested.product : nested.stored_product;
  const double even = product + (nested.setup - spectral_setup_cost(backend, problem)) /
                                    (none ? kFewProducts : kUsualProducts);
  const bool fastest = settings.store == Store::all || settings.store == Store::factors;
  const double usual = problem.kernel.wavenumber() > 0 ? kMostWaveSlowdown : kMostSlowdown;
  const double most = fastest ? kSurelyFaster : none ? HUGE_VAL : usual;
  return {std::min(even, most * product)};
}

std::unique_ptr<Operator> build_in_best_format(const Backend& backend, const Problem& problem,
                                               const Options& options, const Context& context) {
  if (options.format == Format::spectral) {
    const std::string obstacle = spectral_obstacle(backend, problem.kernel, options);
    if (!obstacle.empty()) throw InvalidArgument("format \"spectral\" " + obstacle);
    return build_spectral(backend, problem, backend.resolve(problem, options, context), context);
  }
  const Settings settings = backend.resolve(problem, options, context);
  if (may_be_spectral(backend, problem, options)) {
    const Rival rival = rival_of_default(backend, problem, settings);
    if (auto matrix = try_spectral(backend, problem, settings, rival, context)) return matrix;
  }
  return build_in_blocks(backend, problem, options, settings, context);
}

}  // namespace

std::string spectral_obstacle(const Backend& backend, const PreparedKernel& kernel,
                              const Options& options) {
  if (!backend.has_spectral()) return "is not available on the back end \"" + backend.name() + "\"";
  if (kernel.source()) return "needs a built-in kernel";
  if (kernel.is_periodic()) return "needs a kernel that is not periodic";
  if (!kernel.is_radial()) {
    return "needs length scales that are proportional in all terms, and a rotation only where "
           "turning the points keeps tol";
  }
  if (kernel.dimension() > spectral::kMostAxes) return "needs points with 1 to 3 axes";
  if (options.rank) return "needs a tol, not a rank";
  if (options.eta) return "has no eta: its far boxes are those that do not touch";
  if (options.split != Split::prefix) return "halves its boxes in space, not at the median";
  return {};
}

std::unique_ptr<Operator> build_matrix(const Backend& backend, const Problem& problem,
                                       const Options& options, const Context& context) {
  auto matrix = build_in_best_format(backend, problem, options, context);
  matrix->rotation = problem.rotation;
  return matrix;
}

void sum_once(const Backend& backend, const Problem& problem, ConstView v, View out,
              Options options, const Context& context) {
  options.store = Store::none;
  // Costs are in the back end's time, so the steps that only the host can do count for more.
  const auto vectors = double(v.cols);
  const double exact = exact_cost(problem, vectors), setup = spectral_setup_cost(backend, problem);
  std::unique_ptr<Operator> matrix;
  if (exact > setup) {
    const Settings settings = backend.resolve(problem, options, context);
    const NestedCosts costs = nested_costs(problem, settings);
    const double nested = costs.setup * backend.speedup() + costs.product * amortised(vectors);
    if (may_be_spectral(backend, problem, options)) {
      const Rival rival{std::min(exact, nested) - setup, vectors};
      matrix = try_spectral(backend, problem, settings, rival, context);
    }
    try {
      if (!matrix && options.format == Format::spectral) {
        matrix = build_matrix(backend, problem, options, context);
      } else if (!matrix && nested < exact) {
        matrix = build_in_blocks(backend, problem, options, settings, context);
      }
    } catch (const ToleranceError&) {
      // The exact sum keeps any tolerance.
    }
  }
  Job::phase("summing");
  matrix ? matrix->multiply(v, out, false, context) : backend.direct(problem, v, out, context);
}

std::unique_ptr<Gradient> build_gradient(const Backend& backend, Problem problem,
                                         const Options& given, std::optional<double> vectors,
                                         const Context& context) {
  // Beside the kernel's values, from profiles: an axis of an exact entry, a spectral product on the
  // same plan, and nested bases at their tighter tolerance, for a rate that is bounded and not.
  constexpr double kExactAxis = 2, kSpectral = 1.3, kNested = 2, kSingularNested = 6;
  // Where compression fails, exact sums serve up to this cost. A choice: a minute of one core.
  constexpr double kLastResort = 6e10;
  if (problem.kernel.source()) {
    throw InvalidArgument(
        "a gradient needs a built-in kernel, since a custom one has no known derivative");
  }
  Options options = given;
  if (vectors) options.store = Store::none;
  problem = with_own_points(backend, std::move(problem), context);
  Settings settings = backend.resolve(problem, options, context);

  // Costs are per vector, with the setup spread over all of them.
  const double uses = vectors.value_or(kUsualProducts), d = problem.dimension();
  const double exact = kExactAxis * d * exact_cost(problem, 1) * (problem.y ? 1 : 2);
  const double setup = spectral_setup_cost(backend, problem) / uses;
  if (exact <= setup) return exact_gradient(backend, problem, settings);
  Options plain;
  plain.tol = options.tol;
  const NestedCosts costs = nested_costs(
      problem, resolve_settings(problem.kernel, settings.cloud, settings.square, plain));
  const double product = options.store == Store::none ? costs.product : costs.stored_product;
  double factored = 0;
  for (const int group : gradient_groups(problem.kernel)) {
    const bool singular = PreparedKernel(problem.kernel, Derivative{group}).steepness() > 1;
    factored += (singular ? kSingularNested : kNested) *
                (costs.setup * backend.speedup() / uses + amortised(d + 1) * product);
  }

  const auto verified = [&](std::unique_ptr<Gradient> gradient) {
    compress_verified(*gradient, context);
    return gradient;
  };
  const bool open = options.format == Format::automatic;
  if (!open && options.format != Format::spectral) factored = 0;
  if (open) settings.rival = {(std::min(exact, factored) - setup) / kSpectral};
  try {
    if (open ? may_be_spectral(backend, problem, options) &&
                   settings.rival.cost > least_spectral_product(problem, settings)
             : options.format == Format::spectral &&
                   spectral_obstacle(backend, problem.kernel, options).empty()) {
      return verified(spectral_gradient(backend, problem, settings, context));
    }
  } catch (const ToleranceError&) {
  } catch (const OutOfMemory&) {
  }
  try {
    if (options.format == Format::spectral)
      options.format = Format::automatic, options.leaf_size.reset();
    if (factored < exact) return verified(factored_gradient(backend, problem, options, context));
  } catch (const ToleranceError& error) {
    if (exact > kLastResort * backend.speedup()) {
      throw ToleranceError(std::string("in the gradient: ") + error.what());
    }
  } catch (const OutOfMemory& error) {
    throw OutOfMemory(std::string("in the gradient: ") + error.what());
  }
  return exact_gradient(backend, problem, settings);
}

}  // namespace hmglib
