// The module hmglib_py._cpu. Arrays are DLPack capsules, and long calls release the GIL.
#include <pybind11/pybind11.h>

#include "arguments.hpp"
#include "dlpack.hpp"
#include "sections.hpp"
#include "simd/simd.hpp"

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

HMatrix build(const py::dict& description, py::handle x, py::handle y, const py::dict& keywords,
              py::handle progress) {
  const Kernel kernel = to_kernel(description);
  const ConstView rows = borrow(x);
  const auto cols = borrow_optional(y);
  const Options options = to_options(keywords);
  const py::gil_scoped_release released;
  return HMatrix(kernel, rows, cols, options, to_context(progress));
}

void multiply(const HMatrix& matrix, py::handle v, py::handle out, bool transposed,
              py::handle progress) {
  const ConstView from = borrow(v);
  const View to = borrow_writable(out);
  const py::gil_scoped_release released;
  if (transposed) {
    matrix.multiply_transposed(from, to, to_context(progress));
  } else {
    matrix.multiply(from, to, to_context(progress));
  }
}

double estimate_error(const HMatrix& matrix, Index rows, py::handle progress) {
  const py::gil_scoped_release released;
  return matrix.estimate_error(rows, to_context(progress));
}

py::bytes packed_blocks(const HMatrix& matrix) {
  const auto blocks = matrix.blocks();
  return {reinterpret_cast<const char*>(blocks.data()), blocks.size() * sizeof(BlockInfo)};
}

void sum_directly(const py::dict& description, py::handle x, py::handle y, py::handle v,
                  py::handle out, const py::dict& keywords, py::handle progress) {
  const Kernel kernel = to_kernel(description);
  const ConstView rows = borrow(x), from = borrow(v);
  const auto cols = borrow_optional(y);
  const View to = borrow_writable(out);
  const Options options = to_options(keywords);
  const py::gil_scoped_release released;
  direct(kernel, rows, cols, from, to, options, to_context(progress));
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
      .def("estimate_error", estimate_error)
      .def("stats", [](const HMatrix& matrix) { return to_dict(matrix.stats()); })
      .def("blocks", packed_blocks);
  module.def("direct", sum_directly);
  module.def("backends", backend_names);
  module.attr("simd") = simd().name;
  module.attr("version") = HMGLIB_VERSION;
  for (const auto bind : Section::all()) bind(module);
}

}  // namespace hmglib::python
