// The preconditioner, and the exact entries that solvers and estimators need.
#include <pybind11/pybind11.h>

#include <algorithm>
#include <utility>

#include "arguments.hpp"
#include "core/backends.hpp"
#include "core/principal_axes.hpp"
#include "dlpack.hpp"
#include "geometry/host.hpp"
#include "hmglib/errors.hpp"
#include "job.hpp"
#include "kernels/composition.hpp"
#include "krylov/exact_matrix.hpp"
#include "likelihood/conditioning.hpp"
#include "preconditioner/factors.hpp"
#include "preconditioner/preconditioner.hpp"
#include "records.hpp"
#include "runtime/threads.hpp"
#include "sections.hpp"

namespace py = pybind11;

namespace hmglib::python {
namespace {

py::object facts(const HMatrix& matrix) {
  const Operator& built = matrix.implementation();
  return record("MatrixFacts",
                {{"tol", built.settings.tol},
                 {"threads", built.settings.threads},
                 {"square", built.settings.square},
                 {"symmetric", built.settings.symmetric},
                 {"semidefinite", built.settings.symmetric && is_semidefinite(built.kernel)}});
}

py::object points_of_rows(const HMatrix& matrix) {
  const Operator& built = matrix.implementation();
  const auto points = run(built.settings.threads, py::none(),
                          [&](const Context& context) { return row_points(built, context); });
  return to_array(points, built.rows, built.kernel.dimension());
}

py::object sample_product(const HMatrix& matrix, py::handle v, bool transposed) {
  const Operator& built = matrix.implementation();
  const ConstView vectors = borrow(v);
  const std::vector<Index> rows = checked_rows(built.rows, built.rows, 0);
  const auto products = run(built.settings.threads, py::none(), [&](const Context& context) {
    return exact_products(built, rows, vectors, transposed, context);
  });
  return record("SampledProduct", {{"rows", to_array(rows)},
                                   {"values", to_array(products, length(rows), vectors.cols)}});
}

/// `source` is a kernel's description, or a matrix that has the kernel. That one suits the matrix's
/// own points, which may have been turned.
PreparedKernel kernel_of(py::handle source, Index dimension) {
  if (py::isinstance<HMatrix>(source)) return source.cast<const HMatrix&>().implementation().kernel;
  return {to_kernel(source), static_cast<int>(dimension)};
}

/// out[b] = kernel(x[b], y[b]) for `count` blocks of one shape. Each array has them row under row.
/// Unless `indices` is null, it has those of the points in both x and y, for a kernel of indices.
void evaluate_blocks(py::handle source, py::handle x, py::handle y, py::handle out, int threads,
                     Index count, const Index* indices, int axis = -1) {
  const ConstView row_view = borrow(x), col_view = borrow(y);
  const View to = borrow_writable(out);
  if (row_view.cols < 1 || col_view.cols != row_view.cols) {
    throw InvalidArgument("x has " + std::to_string(row_view.cols) + " axes and y has " +
                          std::to_string(col_view.cols) + "; they need the same, and at least one");
  }
  PreparedKernel kernel = kernel_of(source, row_view.cols);
  if (axis >= row_view.cols || (axis >= 0 && kernel.source()))
    throw InvalidArgument("the kernel has no such derivative");
  if (axis >= 0) kernel = PreparedKernel(kernel, Derivative{{}, axis});
  run(threads, py::none(), [&](const Context&) {
    Tree rows = host_points(row_view, kernel.inverse_scales(), "x"),
         cols = host_points(col_view, kernel.inverse_scales(), "y");
    if (indices) {
      rows.order.assign(indices, indices + rows.count);
      cols.order = rows.order;
    }
    const Index height = rows.count / count, width = cols.count / count;
    const Entries entries(kernel);
    const double variance = kernel.variance();
    // Choices: a strip stays in the first cache, unless it takes a call of the caller's code.
    const Index task = 1 + (1 << 17) / (width + 1);
    const Index most = kernel.source() ? task : 4 + (1 << 12) / (width + 1);
    const bool plain = to.dtype == Dtype::float64 && to.col_stride == 1;
    parallel_ranges(rows.count, task, [&](Index begin, Index end) {
      Dense strip;
      for (Index first = begin; first < end; first += strip.rows) {
        const Index block = first / height;
        strip.reshape(std::min({end, first + most, (block + 1) * height}) - first, width);
        entries.evaluate(points_of(rows).part(first, strip.rows),
                         points_of(cols).part(block * width, width), strip[0], strip.stride);
        for (Index i = 0; i < strip.rows; ++i) {
          if (plain) {
            std::transform(strip[i], strip[i] + width,
                           static_cast<double*>(to.data) + (first + i) * to.row_stride,
                           [=](double value) { return variance * value; });
            continue;
          }
          for (Index j = 0; j < width; ++j) write(to, first + i, j, variance * strip[i][j]);
        }
      }
    });
  });
}

/// Unless `axis` is negative, the entries are the derivatives along it.
void kernel_blocks(py::handle source, py::handle x, py::handle y, py::handle out, int threads,
                   Index count, int axis) {
  evaluate_blocks(source, x, y, out, threads, count, nullptr, axis);
}

/// `x` and `y` both hold the matrix's points with these contiguous indices.
void principal_blocks(py::handle matrix, py::handle x, py::handle y, py::handle out, int threads,
                      Index count, const py::buffer& indices) {
  const py::buffer_info held = indices.request();
  evaluate_blocks(matrix, x, y, out, threads, count, static_cast<const Index*>(held.ptr));
}

py::tuple sets_of(py::handle x, Index neighbours, int threads) {
  const ConstView view = borrow(x);
  const auto sets =
      run(threads, py::none(), [&](const Context&) { return conditioning_sets(view, neighbours); });
  std::vector<Index> points, sizes, own;
  for (const ConditioningSet& set : sets) {
    points.insert(points.end(), set.points.begin(), set.points.end());
    sizes.push_back(length(set.points));
    own.push_back(set.own);
  }
  return py::make_tuple(to_array(points), to_array(sizes), to_array(own));
}

Preconditioner build_preconditioner(py::handle source, py::handle x, py::handle shift,
                                    Index breadth, int threads, py::handle progress) {
  const ConstView points = borrow(x), diagonal = borrow(shift);
  const PreparedKernel kernel = kernel_of(source, points.cols);
  std::vector<double> shifts;
  for (Index i = 0; i < points.rows; ++i) shifts.push_back(read(diagonal, i, 0));
  return run(threads, progress, [&](const Context& context) {
    const Problem turned = along_principal_axes(cpu_backend(), {kernel, points, {}}, {}, context);
    return Preconditioner(turned.kernel, turned.x, shifts, breadth);
  });
}

template <Part part>
void apply(const Preconditioner& inverse, py::handle v, py::handle out, int threads) {
  const ConstView from = borrow(v);
  const View to = borrow_writable(out);
  run(threads, py::none(), [&](const Context&) { inverse.apply(from, to, part); });
}

py::object to_python(const ExportedFactors::Matrix& matrix) {
  if (matrix.dense) return to_array(matrix.values, matrix.rows, matrix.cols);
  return record("SparseMatrix", {{"shape", py::make_tuple(matrix.rows, matrix.cols)},
                                 {"rows", to_array(matrix.row_indices)},
                                 {"cols", to_array(matrix.col_indices)},
                                 {"values", to_array(matrix.values)}});
}

py::object factors(const Preconditioner& inverse) {
  ExportedFactors all = export_factors(inverse);
  py::list matrices, steps;
  for (ExportedFactors::Matrix& matrix : all.matrices)
    matrices.append(to_python(std::exchange(matrix, {})));
  for (const ExportedFactors::Step& step : all.steps) {
    steps.append(record("Step", {{"matrix", step.matrix},
                                 {"transposed", step.transposed},
                                 {"source", step.source},
                                 {"target", step.target}}));
  }
  return record("Factors", {{"matrices", matrices}, {"steps", steps}});
}

py::object preconditioner_facts(const Preconditioner& inverse) {
  const InverseFactor& factor = inverse.factor;
  return record("PreconditionerFacts", {{"inducing_points", length(factor.order)},
                                        {"width", factor.g.mean_width()},
                                        {"rank", factor.root.w.cols},
                                        {"repeats", factor.repeats}});
}

const Section solvers_section([](py::module_& module) {
  module.def("available_memory", available_memory);
  module.def("matrix_facts", facts);
  module.def("row_points", points_of_rows);
  module.def("sample_product", sample_product);
  module.def("kernel_blocks", kernel_blocks);
  module.def("principal_blocks", principal_blocks);
  module.def("conditioning_sets", sets_of);
  module.def("kernel_block", [](py::handle source, py::handle x, py::handle y, py::handle out,
                                int threads) { kernel_blocks(source, x, y, out, threads, 1, -1); });
  py::class_<Preconditioner>(module, "Preconditioner", py::module_local())
      .def(py::init(&build_preconditioner))
      .def("apply", &apply<Part::whole>)
      .def("apply_factor", &apply<Part::factor>)
      .def("apply_transposed_factor", &apply<Part::transposed_factor>)
      .def("factors", factors)
      .def("facts", preconditioner_facts)
      .def("log_determinant", &Preconditioner::log_determinant);
});

}  // namespace
}  // namespace hmglib::python
