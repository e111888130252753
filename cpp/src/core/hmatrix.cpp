// The public entry points: they check their arguments and hand over to a back end.
#include "hmglib/hmatrix.hpp"

#include "compression/choice.hpp"
#include "compression/verification.hpp"
#include "core/backends.hpp"
#include "core/principal_axes.hpp"
#include "core/without_matrix.hpp"
#include "runtime/reentry.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

using std::to_string;

constexpr Index kMostAxes = 1 << 20;
// With the vector of ones, these fill one pass of a product.
constexpr Index kEstimateProbes = 15;
// Not a seed of the check at setup, so that the estimate sees other rows.
constexpr std::uint64_t kEstimateSeed = 2;

void check_array(const ConstView& array, const Backend& backend, const std::string& name) {
  if (array.rows < 0 || array.cols < 0 || (!array.data && array.rows > 0 && array.cols > 0)) {
    throw InvalidArgument(name + " has a negative size or no data");
  }
  if (array.device != kHost && !backend.takes_device_arrays()) {
    throw InvalidArgument(name + " is on a CUDA device, which the back end \"" + backend.name() +
                          "\" cannot read; copy it to the host");
  }
}

void check_product(const Backend& backend, Index rows, Index cols, ConstView v, ConstView out,
                   Index components = 1) {
  check_array(v, backend, "v");
  check_array(out, backend, "out");
  if (v.rows != cols) {
    throw InvalidArgument("v has " + to_string(v.rows) + " rows, but the matrix has " +
                          to_string(cols) + " columns");
  }
  if (out.rows != rows || out.cols != v.cols * components) {
    throw InvalidArgument("out is " + to_string(out.rows) + " x " + to_string(out.cols) +
                          ", but the product is " + to_string(rows) + " x " +
                          to_string(v.cols * components));
  }
  if ((out.rows > 1 && out.row_stride == 0 && out.cols > 0) ||
      (out.cols > 1 && out.col_stride == 0 && out.rows > 0)) {
    throw InvalidArgument("out has a stride of 0, so its elements share memory");
  }
}

/// Runs work(backend, problem) within a Job, once the kernel and the points are checked.
template <class Work>
void with_problem(const Kernel& kernel, ConstView x, const std::optional<ConstView>& y,
                  const Options& options, const Context& context, Work work) {
  run_job(resolve_threads(options), context.monitor, [&] {
    const Backend& backend = choose_backend(options, device_of(x, y));
    check_array(x, backend, "x");
    if (y) check_array(*y, backend, "y");
    if (x.cols < 1 || x.cols > kMostAxes) {
      throw InvalidArgument("x has " + to_string(x.cols) + " axes; points need 1 to 2^20");
    }
    if (y && y->cols != x.cols) {
      throw InvalidArgument("x has " + to_string(x.cols) + " axes, but y has " +
                            to_string(y->cols));
    }
    work(backend, Problem{PreparedKernel(kernel, static_cast<int>(x.cols)), x, y});
  });
}

void multiply_checked(const Operator& matrix, ConstView v, View out, bool transposed,
                      const Context& context) {
  check_product(matrix.backend, transposed ? matrix.cols : matrix.rows,
                transposed ? matrix.rows : matrix.cols, v, out);
  run_job(matrix.settings.threads, context.monitor, [&] {
    Job::phase("multiplying");
    matrix.multiply(v, out, transposed, context);
  });
}

void check_gradient(const Approximation& matrix, ConstView v, View out, bool transposed) {
  check_product(matrix.backend, transposed ? matrix.cols : matrix.rows,
                transposed ? matrix.rows : matrix.cols, v, out, matrix.kernel.dimension());
  if (v.cols > 0 && v.device == out.device && overlap(v, out))
    throw InvalidArgument("a gradient's out must not overlap v");
}

/// Threads that ask at once may each build it, and get the same.
std::shared_ptr<const Gradient> gradient_of(const Operator& matrix, const Context& context) {
  if (auto known = std::atomic_load(&matrix.gradient)) return known;
  const Settings& settings = matrix.settings;
  Options options;
  if (settings.tol > 0) options.tol = settings.tol;
  if (settings.store == Store::none) options.store = Store::none;
  options.max_memory = settings.max_memory, options.threads = settings.threads;
  const Problem problem = problem_on(matrix.kernel, matrix.points(context), matrix.rows,
                                     settings.square, matrix.rotation);
  std::shared_ptr<const Gradient> built =
      build_gradient(matrix.backend, problem, options, {}, context);
  std::atomic_store(&matrix.gradient, built);
  return built;
}

void differentiate(const Operator& matrix, ConstView v, View out, bool transposed,
                   const Context& context) {
  check_gradient(matrix, v, out, transposed);
  run_job(matrix.settings.threads, context.monitor, [&] {
    const auto gradient = gradient_of(matrix, context);
    Job::phase("multiplying");
    gradient->apply(v, out, transposed, context);
  });
}

}  // namespace

HMatrix::HMatrix(const Kernel& kernel, ConstView x, std::optional<ConstView> y,
                 const Options& options, const Context& context) {
  with_problem(kernel, x, y, options, context, [&](const Backend& backend, const Problem& problem) {
    const Problem turned = along_principal_axes(backend, problem, options.tol, context);
    operator_ = build_matrix(backend, turned, options, context);
  });
}

Index HMatrix::rows() const { return operator_->rows; }
Index HMatrix::cols() const { return operator_->cols; }

void HMatrix::multiply(ConstView v, View out, const Context& context) const {
  multiply_checked(*operator_, v, out, false, context);
}

void HMatrix::multiply_transposed(ConstView v, View out, const Context& context) const {
  multiply_checked(*operator_, v, out, true, context);
}

void HMatrix::gradient(ConstView v, View out, const Context& context) const {
  differentiate(*operator_, v, out, false, context);
}

void HMatrix::gradient_transposed(ConstView v, View out, const Context& context) const {
  differentiate(*operator_, v, out, true, context);
}

double HMatrix::estimate_error(Index sampled_rows, const Context& context) const {
  if (sampled_rows < 1) throw InvalidArgument("the number of sampled rows must be at least 1");
  if (rows() == 0 || cols() == 0) return 0;
  return run_job(operator_->settings.threads, context.monitor, [&] {
    Job::phase("estimating the error");
    return RowSample(*operator_, sampled_rows, kEstimateProbes, kEstimateSeed, context)
        .errors(context)
        .frobenius;
  });
}

Stats HMatrix::stats() const {
  Stats stats = operator_->stats();
  stats.backend = operator_->backend.name();
  stats.format = operator_->settings.format;
  stats.attempts = operator_->attempts;
  return stats;
}

std::vector<BlockInfo> HMatrix::blocks() const { return operator_->blocks(); }

void direct(const Kernel& kernel, ConstView x, std::optional<ConstView> y, ConstView v, View out,
            const Options& options, const Context& context) {
  with_problem(kernel, x, y, options, context, [&](const Backend& backend, const Problem& problem) {
    check_product(backend, problem.rows(), problem.cols(), v, out);
    Job::phase("summing");
    backend.direct(problem, v, out, context);
  });
}

void sum_once(const Kernel& kernel, ConstView x, ConstView y, ConstView v, View out,
              const Options& options, const Context& context) {
  with_problem(kernel, x, y, options, context, [&](const Backend& backend, const Problem& problem) {
    check_product(backend, problem.rows(), problem.cols(), v, out);
    const Problem turned = along_principal_axes(backend, problem, options.tol, context);
    sum_once(backend, turned, v, out, options, context);
  });
}

KernelGradient::KernelGradient(const Kernel& kernel, ConstView x, std::optional<ConstView> y,
                               double vectors, const Options& options, const Context& context) {
  with_problem(kernel, x, y, options, context, [&](const Backend& backend, const Problem& problem) {
    const Problem turned = along_principal_axes(backend, problem, options.tol, context);
    gradient_ = build_gradient(backend, turned, options, vectors, context);
  });
}

void KernelGradient::apply(ConstView v, View out, bool transposed, const Context& context) const {
  check_gradient(*gradient_, v, out, transposed);
  run_job(gradient_->settings.threads, context.monitor, [&] {
    Job::phase("multiplying");
    gradient_->apply(v, out, transposed, context);
  });
}

}  // namespace hmglib
