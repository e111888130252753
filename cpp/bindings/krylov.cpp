// The Krylov methods on vectors that are Python's, through a System of hmglib_py.linalg.
#include <pybind11/complex.h>
#include <pybind11/stl.h>

#include "dlpack.hpp"
#include "krylov/checked_solve.hpp"
#include "records.hpp"
#include "sections.hpp"

namespace py = pybind11;

namespace hmglib::python {
namespace {

using Complex = std::complex<double>;

struct PythonSystem {
  using Vectors = py::object;
  py::object self;

  Vectors apply(const Vectors& v) { return self.attr("apply")(v); }
  Vectors precondition(const Vectors& v) { return self.attr("precondition")(v); }
  template <class Field>
  Vectors combine(const std::vector<Field>& a, const Vectors& u, const std::vector<Field>& b,
                  const Vectors& v) {
    return self.attr("combine")(a, u, b, v);
  }
  Scalars dot(const Vectors& u, const Vectors& v) { return self.attr("dot")(u, v).cast<Scalars>(); }
  std::vector<Complex> complex_dot(const Vectors& u, const Vectors& v) {
    return self.attr("complex_dot")(u, v).cast<std::vector<Complex>>();
  }
  Scalars sizes(const Vectors& v) { return self.attr("sizes")(v).cast<Scalars>(); }
  Scalars total(const Scalars& own) { return self.attr("total")(own).cast<Scalars>(); }
  SampledErrors sampled_errors() {
    const py::object capsule = self.attr("sampled_errors")().attr("__dlpack__")();
    const ConstView errors = borrow(capsule);
    SampledErrors sample{self.attr("rows").cast<Index>(), errors.cols, {}};
    for (Index i = 0; i < errors.rows; ++i) {
      for (Index k = 0; k < errors.cols; ++k) sample.values.push_back(read(errors, i, k));
    }
    return sample;
  }
  void report(double done) { self.attr("report")(done); }
};

SolveTask to_task(py::handle task) {
  return {task.attr("size").cast<Index>(),          task.attr("symmetric").cast<bool>(),
          task.attr("semidefinite").cast<bool>(),   task.attr("tol").cast<double>(),
          task.attr("repeats").cast<Index>(),       task.attr("rtol").cast<double>(),
          task.attr("max_iterations").cast<Index>()};
}

template <class Field>
py::object checked_solve(py::object methods, py::object b, py::object guess, py::handle wanted) {
  const SolveTask task = to_task(wanted);
  PythonSystem system{methods};
  CheckedSolve<PythonSystem, Field> solver(system, task, b);
  if (!guess.is_none()) solver.start_from(guess);
  const SolveOutcome outcome = solver.run();
  return record("SolveOutcome", {{"x", solver.solution()},
                                 {"iterations", outcome.iterations},
                                 {"residual", outcome.residual},
                                 {"indefinite", outcome.indefinite},
                                 {"complaint", outcome.converged ? "" : explain(task, outcome)}});
}

Scalars estimate_deviation(py::object methods) {
  PythonSystem system{methods};
  return deviation(system);
}

py::object stacked(const std::vector<Scalars>& rows, Index cols) {
  Scalars entries;
  for (const Scalars& row : rows) entries.insert(entries.end(), row.begin(), row.end());
  return to_array(entries, length(rows), cols);
}

py::object run_conjugate_gradients(py::object methods, py::object x, py::object r,
                                   const Scalars& goals, Index most) {
  PythonSystem system{methods};
  const KrylovRun run =
      conjugate_gradients(system, x, r, goals, [most](Index done) { return done >= most; });
  return record("KrylovRun", {{"x", x},
                              {"alphas", stacked(run.alphas, length(goals))},
                              {"betas", stacked(run.betas, length(goals))},
                              {"converged", !run.indefinite && run.iterations < most}});
}

const Section krylov_section([](py::module_& module) {
  module.def("checked_solve", checked_solve<double>);
  module.def("checked_complex_solve", checked_solve<Complex>);
  module.def("deviation", estimate_deviation);
  module.def("conjugate_gradients", run_conjugate_gradients);
});

}  // namespace
}  // namespace hmglib::python
