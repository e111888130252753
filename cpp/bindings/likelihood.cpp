// Vecchia's likelihood, for the search for a kernel's parameters.
#include <pybind11/pybind11.h>

#include "dlpack.hpp"
#include "job.hpp"
#include "likelihood/vecchia.hpp"
#include "records.hpp"
#include "sections.hpp"

namespace py = pybind11;

namespace hmglib::python {
namespace {

struct Vecchia {
  Index count;  ///< of the points
  std::vector<ConditioningSet> sets;
};

Vecchia build_vecchia(py::handle x, Index neighbours, int threads) {
  const ConstView points = borrow(x);
  return {points.rows, run(threads, py::none(),
                           [&](const Context&) { return conditioning_sets(points, neighbours); })};
}

py::object sums(const Vecchia& vecchia, py::handle x, py::handle kernels, py::handle diagonals,
                py::handle data, Index trend_terms, int threads) {
  VecchiaProblem problem{borrow(x), {}, borrow(diagonals), borrow(data), trend_terms};
  for (const py::handle terms : kernels) {
    problem.kernels.emplace_back();
    for (const py::handle term : terms) {
      const auto pair = term.cast<py::tuple>();
      problem.kernels.back().push_back(
          {pair[0].cast<double>(),
           PreparedKernel(to_kernel(pair[1]), static_cast<int>(problem.points.cols))});
    }
  }
  if (problem.points.rows != vecchia.count || problem.diagonals.rows != vecchia.count ||
      problem.data.rows != vecchia.count || problem.diagonals.cols != length(problem.kernels) ||
      problem.kernels.empty() || trend_terms < 0 || trend_terms > problem.data.cols) {
    throw InvalidArgument("the arrays of a likelihood do not match in shape");
  }
  const VecchiaSums found =
      run(threads, py::none(), [&](const Context&) { return vecchia_sums(vecchia.sets, problem); });
  return record("VecchiaSums", {{"log_determinant", to_array(found.log_determinant)},
                                {"products", to_array(found.products)},
                                {"information", to_array(found.information)}});
}

const Section likelihood_section([](py::module_& module) {
  py::class_<Vecchia>(module, "Vecchia", py::module_local())
      .def(py::init(&build_vecchia))
      .def("sums", sums);
});

}  // namespace
}  // namespace hmglib::python
