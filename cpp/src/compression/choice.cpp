#include "compression/choice.hpp"

#include <algorithm>
#include <cmath>

#include "compression/spectral/costs.hpp"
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

/// What a job costs in format "h2".
struct NestedCosts {
  double setup, stored_product, product;
};

/// The entries per point where the kernel is smooth across leaves, so that there is no near field.
double smooth_entries(const PreparedKernel& kernel, const Settings& settings) {
  const double d = settings.cloud.dimension, smooth = kernel.smooth_diameter(settings.tol);
  const double leaf = settings.cloud.local_spacing * std::pow(double(settings.leaf_size), 1 / d);
  if (!(leaf * std::sqrt(d) < smooth)) return HUGE_VAL;
  // A cluster's rank is that of a Taylor series, whose terms fall as powers of its relative size.
  const auto rank = [&](double side) {
    const double degree =
        std::log(settings.tol) / std::log(std::min(0.8 * side * std::sqrt(d) / smooth, 0.3));
    return std::tgamma(degree + d) / std::tgamma(degree) / std::tgamma(d + 1);
  };
  // Leaves and their ancestors have bases, and the largest smooth clusters some 3^d couplings each.
  const double largest = 0.75 * smooth / std::sqrt(d);
  const double points = std::pow(largest / settings.cloud.local_spacing, d);
  return 2.5 * rank(leaf) + std::pow(3, d) * std::pow(rank(largest), 2) / points;
}

/// The couplings that waves add between the largest clusters, whose ranks grow as the radians
/// across them to the power of the directions that they radiate in. Calibrated on a cube and a
/// sphere.
double wave_entries(const Problem& problem, const Settings& settings, double d) {
  constexpr double kSkeletons = 6;
  const Cloud& cloud = settings.cloud;
  // Clouds that lie apart count as though they were pushed together.
  const double spacing = std::min(cloud.spacing, std::sqrt(3.0) * cloud.local_spacing);
  const double rows = double(problem.rows()), cols = double(problem.cols());
  if (problem.kernel.wavenumber() == 0 || problem.dimension() == 1) return 0;
  const double radians =
      problem.kernel.wavenumber() * spacing * std::pow(std::max(rows, cols), 1 / d);
  const double skeleton =
      kSkeletons * std::pow(radians / 2, std::min(d, problem.dimension() - 1.0));
  return std::min(skeleton, rows) * std::min(skeleton, cols) / (settings.square ? 2 : 1);
}

/// A rough model, calibrated on Matérn, 1/r and Gaussian kernels on even points at 6 and 10 digits.
NestedCosts nested_costs(const Problem& problem, const Settings& settings) {
  // At 6 digits on a line: the entries per point and the setup per point. Each further dimension
  // multiplies them by a factor, and they grow as powers of the digits.
  constexpr double kEntries = 55, kEntriesPerAxis = 8.5, kSetup = 2000, kSetupPerAxis = 4.5;
  // Per entry in float32, and twice that in float64: to read it, and to evaluate it.
  constexpr double kRead = 0.4, kEvaluate = 1, kSetupPerEntry = 20;
  const double rows = double(problem.rows()), cols = double(problem.cols());
  const auto points = double(problem.points());
  // Near the boundary of a volume, the measured dimension falls short by up to this.
  constexpr double kDimensionBias = 0.35;
  const Cloud& cloud = settings.cloud;
  const double d = cloud.dimension + kDimensionBias > problem.dimension() ? problem.dimension()
                                                                          : cloud.dimension;
  const double digits = std::max(-std::log10(settings.tol), 3.0) / 6;
  const double pairs = rows * cols / (settings.square ? 2 : 1);
  double entries = kEntries * std::pow(kEntriesPerAxis, d - 1) * std::pow(digits, 0.6 * d - 0.3);
  entries = 1 / std::hypot(1 / entries, points / pairs);
  double setup = std::min(kSetup * std::pow(kSetupPerAxis, d - 1) * std::pow(digits, 1.3 * d),
                          kSetupPerEntry * entries * digits * digits);
  // Clouds that lie apart have fewer couplings. Calibrated on 32 normal clouds in 2D and 3D.
  constexpr double kLeastFill = 0.1, kFillPowerPerAxis = 0.16;
  const double fill = std::sqrt(d) * cloud.local_spacing / cloud.spacing;
  const double apart =
      fill < 1 ? std::pow(std::max(fill, kLeastFill), kFillPowerPerAxis * (d - 1)) : 1;
  entries *= apart;
  setup *= apart;
  if (const double smooth = smooth_entries(problem.kernel, settings); smooth < entries) {
    constexpr double kSetupPerSmoothEntry = 80;
    entries = smooth;
    setup = kSetupPerSmoothEntry * smooth;
  }
  // The rows of waves sum to little, so the check on the sums often asks for a second attempt.
  constexpr double kSetupPerWaveEntry = 60, kWaveAttempts = 2;
  const double waves = wave_entries(problem, settings, d) / points;
  entries = std::max(entries, std::min(entries + waves, pairs / points));
  if (waves > 0) setup = kWaveAttempts * (setup + kSetupPerWaveEntry * waves);
  if (!Budget{settings.tol}.allows_single() || waves > 0) entries *= 2;
  return {points * setup, points * (spectral::kPerPoint + kRead * entries),
          points * (spectral::kPerPoint + kEvaluate * entries)};
}

/// What evaluating the kernel once for several vectors costs beside doing so for one.
double amortised(double vectors) { return 1 + (vectors - 1) / 8; }

double exact_cost(const Problem& problem, double vectors) {
  constexpr double kEntry = 1.8, kTabulatedEntry = 12;
  const double each = spectral::formula_cost(problem.kernel.formula(), kEntry, kTabulatedEntry);
  const double entries = double(problem.rows()) * double(problem.cols()) / (problem.y ? 1 : 2);
  return entries * (each + kEntry * (amortised(vectors) - 1));
}

/// What a spectral setup costs before its plan can tell whether it pays.
double spectral_setup_cost(const Backend& backend, const Problem& problem) {
  constexpr double kTables = 1e7, kPerPoint = 250;
  return kTables * backend.speedup() + kPerPoint * double(problem.points());
}

/// About the least that a spectral product costs. A plan that cannot win is then not even made.
double least_spectral_product(const Problem& problem, const Settings& settings) {
  // Calibrated at 6 digits: the order of the smallest cells under a smooth kernel, and by the
  // number of axes, the cost per point under any other.
  constexpr double kOrder = 9, kRough[] = {10, 80, 500};
  const int axes = problem.dimension();
  const double digits = std::clamp(-std::log10(settings.tol) / 6, 0.3, 1.0);
  const double each = problem.kernel.smooth_diameter(settings.tol) > 1
                          ? spectral::point_cost(static_cast<int>(kOrder * digits), axes)
                          : kRough[axes - 1] * std::pow(digits, axes);
  return double(problem.rows() + problem.cols()) / 2 * (spectral::kPerPoint + each);
}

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
  const bool batched =
      backend.takes_device_arrays() && (options.bs_aca || options.bs_dense || !options.batching);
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
  if (length(kernel.inverse_scales()) > spectral::kMostAxes) return "needs points with 1 to 3 axes";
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
