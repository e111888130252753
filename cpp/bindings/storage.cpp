// Files and pickles for hmglib_py.matrix.
#include <pybind11/complex.h>
#include <pybind11/pybind11.h>

#include <algorithm>

#include "arguments.hpp"
#include "core/operator.hpp"
#include "io/files.hpp"
#include "records.hpp"
#include "runtime/threads.hpp"
#include "sections.hpp"

namespace py = pybind11;

namespace hmglib::python {
namespace {

using io::Contents;

void translate_file_errors(std::exception_ptr thrown) {
  try {
    if (thrown) std::rethrow_exception(thrown);
  } catch (const FileError& error) {
    py::set_error(PyExc_OSError, py::make_tuple(error.code().value(), error.code().message()));
  } catch (const FileFormatError& error) {
    py::set_error(py::module_::import("hmglib_py._errors").attr("FileFormatError"), error.what());
  }
}

/// `terms` has pairs of a coefficient and a matrix. That of a real matrix is None.
void save_file(const py::list& terms, const std::string& path, py::handle shown,
               py::handle progress) {
  std::vector<const HMatrix*> matrices;
  std::vector<std::complex<double>> coefficients;
  for (const py::handle term : terms) {
    const auto pair = term.cast<py::tuple>();
    if (!pair[0].is_none()) coefficients.push_back(pair[0].cast<std::complex<double>>());
    matrices.push_back(pair[1].cast<const HMatrix*>());
  }
  const io::Presentation presentation{shown.attr("transposed").cast<bool>(),
                                      shown.attr("float32").cast<bool>(),
                                      shown.attr("takes_indices").cast<bool>()};
  const py::gil_scoped_release released;
  const Context context = to_context(progress);
  std::vector<Contents> parts;
  for (const HMatrix* matrix : matrices)
    parts.push_back(io::capture(*matrix, presentation, context));
  for (Index p = 0; p < length(coefficients); ++p) parts[p].coefficient = coefficients[p];
  io::write_file(parts, path, context);
}

py::bytes to_bytes(const HMatrix& matrix) {
  const Context context = to_context(Py_None);
  std::vector<Contents> contents;
  Index size = 0;
  {
    const py::gil_scoped_release released;
    contents.push_back(io::capture(matrix, {}, context));
    size = io::encode(contents, io::Writer());
  }
  auto result = py::reinterpret_steal<py::bytes>(PyBytes_FromStringAndSize(nullptr, size));
  if (!result) throw py::error_already_set();
  char* next = PyBytes_AS_STRING(result.ptr());
  {
    const py::gil_scoped_release released;
    const Job job(1, context.monitor);
    const auto sink = [&](const char* data, Index count) { next = std::copy_n(data, count, next); };
    io::encode(contents, io::Writer(sink, size));
  }
  return result;
}

py::list read_file(const std::string& path, py::handle progress) {
  std::vector<Contents> parts;
  {
    const py::gil_scoped_release released;
    parts = io::read_file(path, to_context(progress));
  }
  py::list result;
  for (Contents& part : parts) result.append(std::move(part));
  return result;
}

/// Undoes to_bytes. The result points into `bytes`, whose data Python aligns to a word.
Contents from_bytes(const py::bytes& bytes) {
  const std::string_view data = bytes;
  const py::gil_scoped_release released;
  const Job job(1, to_context(Py_None).monitor);
  return std::move(io::decode(data.data(), length(data))[0]);
}

py::object summary(const Contents& contents) {
  const io::Presentation& shown = contents.presentation;
  const py::object presentation = record("Presentation", {{"transposed", shown.transposed},
                                                          {"float32", shown.float32},
                                                          {"takes_indices", shown.takes_indices}});
  const py::object coefficient =
      contents.coefficient ? py::cast(*contents.coefficient) : py::none();
  return record("FileSummary", {{"coefficient", coefficient},
                                {"rows", contents.row_tree().count},
                                {"cols", contents.col_tree().count},
                                {"tol", contents.options.tol.value_or(1)},
                                {"symmetric_kernel", contents.symmetric_kernel},
                                {"presentation", presentation}});
}

/// Uses up `contents`.
HMatrix revive(Contents& contents, py::handle description, py::handle keywords,
               py::handle progress) {
  const Options options = to_options(keywords);
  LoadOptions chosen{{}, options.backend, options.threads, {}, options.max_memory};
  if (!keywords.attr("store").is_none()) chosen.store = options.store;
  if (!description.is_none()) chosen.kernel = to_kernel(description);
  const py::gil_scoped_release released;
  return io::revive(std::move(contents), chosen, to_context(progress));
}

/// The matrix's thread count if that is below the default here, or else 0.
int thread_limit(const HMatrix& matrix) {
  const int threads = matrix.implementation().settings.threads;
  return threads == 1 || threads < default_threads() ? threads : 0;
}

const Section storage_section([](py::module_& module) {
  py::register_local_exception_translator(translate_file_errors);
  py::class_<Contents>(module, "Contents", py::module_local())
      .def("summary", summary)
      .def("revive", revive);
  module.def("save_file", save_file);
  module.def("read_file", read_file);
  module.def("to_bytes", to_bytes);
  module.def("from_bytes", from_bytes, py::keep_alive<0, 1>());
  module.def("thread_limit", thread_limit);
});

}  // namespace
}  // namespace hmglib::python
