// From a matrix to the contents of a file, and back.
#include "io/contents.hpp"

#include <algorithm>

#include "compression/choice.hpp"
#include "core/backends.hpp"
#include "core/principal_axes.hpp"
#include "runtime/reentry.hpp"
#include "runtime/threads.hpp"

namespace hmglib::io {
namespace {

// A kernel may round differently on another machine, but by less than this or the tolerance.
// Choices: smaller ones catch a slighter change of the kernel, and may refuse the right one.
constexpr double kWitnessRounding = 1e-12;
constexpr double kWitnessErrorAtFixedRank = 1e-6;

/// Sets the norm and the product of each witness.
std::vector<Witness> evaluate(const Operator& matrix, std::vector<Witness> witnesses,
                              const Context& context) {
  if (witnesses.empty()) return {};
  std::vector<Index> rows;
  for (const Witness& witness : witnesses) rows.push_back(witness.row);
  std::vector<double> v(matrix.cols);
  for (Index j = 0; j < matrix.cols; ++j) v[j] = std::cos(static_cast<double>(j));
  const ExactRows exact = matrix.exact_rows(rows, view(v.data(), matrix.cols), context);
  for (Index w = 0; w < length(rows); ++w)
    witnesses[w] = {rows[w], exact.norms[w], exact.products[w]};
  return witnesses;
}

/// Evenly spaced rows.
std::vector<Witness> take_witnesses(const Operator& matrix, const Context& context) {
  const Index count = std::min(matrix.rows, kMostWitnesses);
  std::vector<Witness> witnesses;
  for (Index w = 0; w < count; ++w) {
    witnesses.push_back({(2 * w + 1) * matrix.rows / (2 * count), 0, 0});
  }
  return evaluate(matrix, witnesses, context);
}

void check_witnesses(const Operator& matrix, const std::vector<Witness>& saved,
                     const Context& context) {
  const double tol = matrix.settings.tol > 0 ? matrix.settings.tol : kWitnessErrorAtFixedRank;
  const std::vector<Witness> found = evaluate(matrix, saved, context);
  for (Index w = 0; w < length(saved); ++w) {
    const double allowed = std::max(tol, kWitnessRounding) * saved[w].norm;
    const auto close = [&](double a, double b) { return a == b || std::fabs(a - b) <= allowed; };
    if (close(found[w].norm, saved[w].norm) && close(found[w].product, saved[w].product)) continue;
    throw InvalidArgument("the kernel is not the one that the matrix was saved with: row " +
                          std::to_string(saved[w].row) + " has other values");
  }
}

/// The options that give these settings on any machine and back end.
Options portable_options(const Settings& settings) {
  Options options;
  if (settings.rank > 0) {
    options.rank = settings.rank;
  } else {
    options.tol = settings.tol;
  }
  if (settings.format != Format::spectral) options.eta = settings.eta;
  if (settings.leaf_size > 0) options.leaf_size = settings.leaf_size;
  options.split = settings.split;
  options.store = settings.store;
  options.max_memory = settings.max_memory;
  options.format = settings.format;
  return options;
}

Kernel choose_kernel(const Contents& contents, const std::optional<Kernel>& given) {
  if (contents.kernel.family != Family::custom) {
    if (given) throw InvalidArgument("the file holds a built-in kernel, so load takes none");
    return contents.kernel.parts.empty() ? contents.kernel : contents.kernel.parts[0];
  }
  const auto prepared = [&] { return PreparedKernel(*given, contents.row_tree().dimension); };
  if (!given || !prepared().source()) {
    throw InvalidArgument(
        "the matrix has a custom kernel, and a file holds no code; pass the same kernel to load");
  }
  if (contents.symmetric && !prepared().symmetric()) {
    throw InvalidArgument("the matrix was saved with a kernel that is declared symmetric");
  }
  Kernel kernel = *given;
  if (kernel.source) kernel.length_scale = contents.kernel.length_scale;
  return kernel;
}

/// See Contents::kernel.
Kernel saved_form(const PreparedKernel& prepared) {
  Kernel kernel = prepared.description();
  kernel.source = nullptr;
  if (!prepared.composition()) return kernel;
  Kernel whole{prepared.source() ? Family::custom : Family::sum, {}, prepared.variance()};
  for (const double weight : prepared.inverse_scales()) whole.length_scale.push_back(1 / weight);
  if (!prepared.source()) whole.parts.push_back(std::move(kernel));
  return whole;
}

/// Adopts the saved blocks where it can, and else compresses the saved points anew.
HMatrix restore_or_build(Contents& contents, const Kernel& kernel, const Options& options,
                         const Context& context) {
  const int dimension = contents.row_tree().dimension;
  const std::vector<double> xs = user_points(contents.snapshot.row_tree),
                            ys = user_points(contents.snapshot.col_tree);
  const ConstView x = view(xs.data(), contents.row_tree().count, dimension);
  std::optional<ConstView> y;
  if (!contents.square) y = view(ys.data(), contents.col_tree().count, dimension);

  // Only a new construction can leave factors out of memory.
  const bool has_factors = !contents.snapshot.factors.empty();
  // Factors leave out the variance, so they fit only a kernel that has the same one.
  const Problem problem{PreparedKernel(kernel, dimension), x, y, nullptr, contents.rotation};
  const Backend& backend = choose_backend(options, kHost);
  const bool refactor =
      options.store == Store::none || problem.kernel.variance() != contents.kernel.variance;
  if (contents.snapshot.complete && !(has_factors && refactor)) {
    Settings settings = backend.resolve(problem, options, context);
    settings.symmetric = contents.symmetric;
    try {
      auto matrix =
          backend.restore(problem.kernel, settings, std::move(contents.snapshot), context);
      matrix->attempts = contents.attempts;
      matrix->rotation = contents.rotation;
      return HMatrix(std::move(matrix));
    } catch (const OutOfMemory&) {
      if (!has_factors || options.store != Store::automatic) throw;
    }
  }
  const Problem upright = along_principal_axes(backend, problem, options.tol, context);
  const auto build = [&](const Options& chosen) {
    return HMatrix(build_matrix(backend, upright, chosen, context));
  };
  if (options.format != Format::spectral) return build(options);
  // The file holds only the points, so another format can serve wherever this one does not.
  try {
    if (backend.has_spectral()) return build(options);
  } catch (const ToleranceError&) {
  }
  Options other = options;
  other.format = Format::automatic;
  return build(other);
}

}  // namespace

Contents capture(const HMatrix& matrix, const Presentation& presentation, const Context& context) {
  const Operator& built = matrix.implementation();
  const Settings& settings = built.settings;
  return run_job(settings.threads, context.monitor, [&] {
    Job::phase("saving");
    Contents contents;
    contents.snapshot = built.snapshot(context);
    const bool empty = built.rows == 0 || built.cols == 0;
    if (empty) contents.snapshot.complete = false;

    contents.kernel = saved_form(built.kernel);
    contents.symmetric_kernel = built.kernel.symmetric();
    contents.rotation = built.rotation;

    contents.options = portable_options(settings);
    contents.square = settings.square;
    contents.symmetric = settings.symmetric;
    contents.attempts = built.attempts;
    contents.presentation = presentation;

    if (built.kernel.source() && !empty) contents.witnesses = take_witnesses(built, context);
    return contents;
  });
}

HMatrix revive(Contents contents, const LoadOptions& chosen, const Context& context) {
  Options options = contents.options;
  options.backend = chosen.backend;
  options.threads = chosen.threads;
  options.store = chosen.store.value_or(options.store);
  if (chosen.max_memory) options.max_memory = chosen.max_memory;
  return run_job(resolve_threads(options), context.monitor, [&] {
    const Kernel kernel = choose_kernel(contents, chosen.kernel);
    Job::phase("loading");
    HMatrix matrix = restore_or_build(contents, kernel, options, context);
    check_witnesses(matrix.implementation(), contents.witnesses, context);
    return matrix;
  });
}

}  // namespace hmglib::io
