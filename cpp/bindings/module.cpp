// The module hmglib_py._cpu. Arrays come in as DLPack capsules, and long calls release the GIL.
// python/hmglib_py/_cpu.pyi has the types of all that it binds.
#include <pybind11/pybind11.h>

#include "arguments.hpp"
#include "compression/gradient/gradient.hpp"
#include "core/without_matrix.hpp"
#include "dlpack.hpp"
#include "linalg/simd.hpp"
#include "records.hpp"
#include "sections.hpp"

namespace py = pybind11;

namespace hmglib::python {
namespace {

/// The one place where the library's errors become Python's.
void translate(std::exception_ptr thrown) {
  try {
    if (thrown) std::rethrow_exception(thrown);
  } catch (const InvalidArgument& error) {
    py::set_error(PyExc_ValueError, error.what());
  } catch (const OutOfMemory& error) {
    py::set_error(PyExc_MemoryError, error.what());
  } catch (const ToleranceError& error) {
    py::set_error(py::module_::import("hmglib_py._errors").attr("ToleranceError"), error.what());
  } catch (const std::bad_alloc&) {
    py::set_error(PyExc_MemoryError, "out of host memory");
  }
}

/// `stream` is DLPack's number for it, which is also CUDA's handle.
Context on_stream(py::handle progress, std::uintptr_t stream) {
  Context context = to_context(progress);
  context.stream = reinterpret_cast<void*>(stream);
  return context;
}

HMatrix build(py::handle description, py::handle x, py::handle y, py::handle keywords,
              py::handle progress, std::uintptr_t stream) {
  const Kernel kernel = to_kernel(description);
  const ConstView rows = borrow(x);
  const auto cols = borrow_optional(y);
  const Options options = to_options(keywords);
  const py::gil_scoped_release released;
  return HMatrix(kernel, rows, cols, options, on_stream(progress, stream));
}

void multiply(const HMatrix& matrix, py::handle v, py::handle out, bool transposed,
              py::handle progress, std::uintptr_t stream) {
  const ConstView from = borrow(v);
  const View to = borrow_writable(out);
  const py::gil_scoped_release released;
  if (transposed) {
    matrix.multiply_transposed(from, to, on_stream(progress, stream));
  } else {
    matrix.multiply(from, to, on_stream(progress, stream));
  }
}

Index axes_of(const HMatrix& matrix) { return matrix.implementation().kernel.dimension(); }

/// Python's array for a gradient is contiguous, and has a row for each point and axis.
View by_points(View out, Index axes) {
  if (out.rows % axes != 0 || (out.rows > 1 && out.row_stride != out.cols && out.cols > 0)) {
    throw InvalidArgument("a gradient's array must be contiguous, with a row per point and axis");
  }
  return {out.data, out.dtype, out.rows / axes, axes * out.cols, axes * out.cols, 1, out.device};
}

void gradient(const HMatrix& matrix, py::handle v, py::handle out, bool transposed,
              py::handle progress, std::uintptr_t stream) {
  const ConstView from = borrow(v);
  const View to = by_points(borrow_writable(out), axes_of(matrix));
  const py::gil_scoped_release released;
  (matrix.*(transposed ? &HMatrix::gradient_transposed : &HMatrix::gradient))(
      from, to, on_stream(progress, stream));
}

KernelGradient build_gradient(py::handle description, py::handle x, py::handle y, double vectors,
                              py::handle keywords, py::handle progress, std::uintptr_t stream) {
  const Kernel kernel = to_kernel(description);
  const ConstView rows = borrow(x);
  const auto cols = borrow_optional(y);
  const Options options = to_options(keywords);
  const py::gil_scoped_release released;
  return KernelGradient(kernel, rows, cols, vectors, options, on_stream(progress, stream));
}

void apply_gradient(const KernelGradient& built, py::handle v, py::handle out, bool transposed,
                    py::handle progress, std::uintptr_t stream) {
  const ConstView from = borrow(v);
  const View to = by_points(borrow_writable(out), built.implementation().components);
  const py::gil_scoped_release released;
  built.apply(from, to, transposed, on_stream(progress, stream));
}

double estimate_error(const HMatrix& matrix, Index rows, py::handle progress) {
  const py::gil_scoped_release released;
  return matrix.estimate_error(rows, to_context(progress));
}

py::object blocks(const HMatrix& matrix) {
  const std::vector<BlockInfo> all = matrix.blocks();
  const auto column = [&](Index BlockInfo::* member) {
    std::vector<Index> values;
    for (const BlockInfo& block : all) values.push_back(block.*member);
    return to_array(values);
  };
  return record("Blocks", {{"row_begin", column(&BlockInfo::row_begin)},
                           {"row_end", column(&BlockInfo::row_end)},
                           {"col_begin", column(&BlockInfo::col_begin)},
                           {"col_end", column(&BlockInfo::col_end)},
                           {"rank", column(&BlockInfo::rank)}});
}

void sum_directly(py::handle description, py::handle x, py::handle y, py::handle v, py::handle out,
                  py::handle keywords, py::handle progress, std::uintptr_t stream) {
  const Kernel kernel = to_kernel(description);
  const ConstView rows = borrow(x), from = borrow(v);
  const auto cols = borrow_optional(y);
  const View to = borrow_writable(out);
  const Options options = to_options(keywords);
  const py::gil_scoped_release released;
  direct(kernel, rows, cols, from, to, options, on_stream(progress, stream));
}

void sum_within_tol(py::handle description, py::handle x, py::handle y, py::handle v,
                    py::handle out, py::handle keywords, py::handle progress) {
  const Kernel kernel = to_kernel(description);
  const ConstView rows = borrow(x), cols = borrow(y), from = borrow(v);
  const View to = borrow_writable(out);
  const Options options = to_options(keywords);
  const py::gil_scoped_release released;
  sum_once(kernel, rows, cols, from, to, options, to_context(progress));
}

py::list backend_names() {
  py::list names;
  for (const std::string& name : backends()) names.append(name);
  return names;
}

}  // namespace

PYBIND11_MODULE(_cpu, module) {
  py::register_local_exception_translator(translate);
  py::class_<HMatrix>(module, "Matrix", py::module_local())
      .def(py::init(&build))
      .def("multiply", multiply)
      .def("gradient", gradient)
      .def("axes", axes_of)
      .def("estimate_error", estimate_error)
      .def("stats", [](const HMatrix& matrix) { return to_record(matrix.stats()); })
      .def("blocks", blocks);
  py::class_<KernelGradient>(module, "Gradient", py::module_local())
      .def(py::init(&build_gradient))
      .def("gradient", apply_gradient)
      .def("attempts", [](const KernelGradient& built) { return built.implementation().attempts; })
      .def("is_spectral", [](const KernelGradient& built) {
        return built.implementation().settings.format == Format::spectral;
      });
  module.def("direct", sum_directly);
  module.def("sum_once", sum_within_tol);
  module.def("backends", backend_names);
  module.attr("simd") = simd().name;
  module.attr("version") = HMGLIB_VERSION;
  for (const auto bind : Section::all()) bind(module);
}

}  // namespace hmglib::python
