#include "hmglib/solve.hpp"

#include "core/expect.hpp"
#include "krylov/checked_solve.hpp"
#include "krylov/exact_matrix.hpp"
#include "preconditioner/preconditioner.hpp"
#include "runtime/reentry.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

/// K + diag(shift) on row-major host arrays.
class HostSystem {
 public:
  using Vectors = std::shared_ptr<const std::vector<double>>;

  HostSystem(const Operator& matrix, std::vector<double> shift, Index cols, const Context& context)
      : matrix_(matrix), shift_(std::move(shift)), cols_(cols), context_(context) {
    if (!matrix.settings.square) return;
    const std::vector<double> points = row_points(matrix, context);
    preconditioner_.emplace(matrix.kernel,
                            view(points.data(), matrix.rows, length(points) / matrix.rows), shift_);
  }

  Index repeats() const { return preconditioner_ ? preconditioner_->factor.repeats : 0; }

  template <class Entry>
  Vectors tabulate(Entry entry) const {
    auto result = allocate();
    for (Index i = 0; i < matrix_.rows; ++i) {
      for (Index k = 0; k < cols_; ++k) (*result)[i * cols_ + k] = entry(i, k);
    }
    return result;
  }
  double at(const Vectors& v, Index i, Index k) const { return (*v)[i * cols_ + k]; }

  Vectors apply(const Vectors& v) {
    const auto product = allocate();
    matrix_.multiply(view_of(*v), view_of(*product), false, context_);
    last_input_ = v;
    last_product_ = product;
    return tabulate(
        [&](Index i, Index k) { return at(last_product_, i, k) + shift_[i] * at(v, i, k); });
  }

  Vectors precondition(const Vectors& v) const {
    if (!preconditioner_) return v;
    const auto result = allocate();
    preconditioner_->apply(view_of(*v), view_of(*result));
    return result;
  }

  Vectors combine(const Scalars& a, const Vectors& u, const Scalars& b, const Vectors& v) const {
    return tabulate([&](Index i, Index k) { return a[k] * at(u, i, k) + b[k] * at(v, i, k); });
  }

  Scalars dot(const Vectors& u, const Vectors& v) const {
    return sum([&](Index i, Index k) { return at(u, i, k) * at(v, i, k); });
  }

  Scalars sizes(const Vectors& v) const {
    return sum([&](Index i, Index k) { return std::fabs(at(v, i, k)); });
  }

  SampledErrors sampled_errors() const {
    const std::vector<Index> rows = checked_rows(matrix_.rows, matrix_.rows, 0);
    auto errors = exact_products(matrix_, rows, view_of(*last_input_), false, context_);
    for (Index i = 0; i < length(rows); ++i) {
      for (Index k = 0; k < cols_; ++k) errors[i * cols_ + k] -= at(last_product_, rows[i], k);
    }
    return {matrix_.rows, cols_, std::move(errors)};
  }

  Scalars total(Scalars own) const { return own; }

  void report(double done) const { poll(done); }

 private:
  std::shared_ptr<std::vector<double>> allocate() const {
    return std::make_shared<std::vector<double>>(matrix_.rows * cols_);
  }
  View view_of(std::vector<double>& v) const { return view(v.data(), matrix_.rows, cols_); }
  ConstView view_of(const std::vector<double>& v) const {
    return view(v.data(), matrix_.rows, cols_);
  }

  template <class Term>
  Scalars sum(Term term) const {
    Scalars sums(cols_);
    for (Index i = 0; i < matrix_.rows; ++i) {
      for (Index k = 0; k < cols_; ++k) sums[k] += term(i, k);
    }
    return sums;
  }

  const Operator& matrix_;
  const std::vector<double> shift_;
  const Index cols_;
  const Context& context_;
  std::optional<Preconditioner> preconditioner_;
  Vectors last_input_, last_product_;
};

void check_arguments(const Operator& matrix, ConstView b, ConstView x,
                     const SolveOptions& options) {
  expect(matrix.rows == matrix.cols, "solve needs a square matrix");
  expect(b.rows == matrix.rows && b.cols >= 0, "b must have as many rows as the matrix");
  expect(x.rows == b.rows && x.cols == b.cols, "x must have the shape of b");
  expect(b.rows == 0 || b.cols == 0 || (b.data && x.data), "b or x has no data");
  expect(b.device == kHost && x.device == kHost, "solve takes host arrays; copy b to the host");
  expect(x.dtype == Dtype::float64,
         "x must be float64, since rounding it would spoil the residual");
  expect((x.rows < 2 || x.row_stride != 0) && (x.cols < 2 || x.col_stride != 0),
         "x has a stride of 0, so its elements share memory");
  expect(length(options.shift) == 1 || length(options.shift) == matrix.rows,
         "shift must hold one number, or one per point");
  for (const double shift : options.shift) expect(std::isfinite(shift), "shift must be finite");
  check_stopping_rule(options.rtol, options.max_iterations);
}

}  // namespace

SolveReport solve(const HMatrix& matrix, ConstView b, View x, const SolveOptions& options,
                  const Context& context) {
  const Operator& built = matrix.implementation();
  check_arguments(built, b, x, options);
  if (b.rows == 0 || b.cols == 0) return {};
  std::vector<double> shift = options.shift;
  shift.resize(b.rows, options.shift[0]);
  const Settings& settings = built.settings;
  const bool semidefinite = settings.symmetric && is_semidefinite(built.kernel) &&
                            *std::min_element(shift.begin(), shift.end()) >= 0;

  return run_job(settings.threads, context.monitor, [&] {
    HostSystem system(built, std::move(shift), b.cols, context);
    const SolveTask task{b.rows,           settings.symmetric, semidefinite,          settings.tol,
                         system.repeats(), options.rtol,       options.max_iterations};
    Job::phase("solving");
    CheckedSolve solver(system, task,
                        system.tabulate([&](Index i, Index k) { return read(b, i, k); }));
    const SolveOutcome outcome = solver.run();
    const auto solution = solver.solution();
    for (Index i = 0; i < x.rows; ++i) {
      for (Index k = 0; k < x.cols; ++k) write(x, i, k, system.at(solution, i, k));
    }
    const SolveReport report{outcome.iterations, outcome.residual};
    if (!outcome.converged) throw ConvergenceError(explain(task, outcome), report);
    return report;
  });
}

}  // namespace hmglib
