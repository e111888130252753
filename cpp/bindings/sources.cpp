// Python functions and compiled callbacks as entry sources, for hmglib_py.kernels.
//
// Callbacks get copies of the points and never see the library's memory.
#include <pybind11/complex.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <limits>
#include <vector>

#include "arguments.hpp"
#include "gil.hpp"
#include "sections.hpp"

namespace py = pybind11;

namespace hmglib::python {
namespace {

/// Keeps Python's state for a thread of the library, since making one costs more than a small call.
class ThreadState {
 public:
  ThreadState() : owned_(!PyGILState_GetThisThreadState()) {
    if (owned_) with_gil([] { PyGILState_Ensure(); });
  }
  ~ThreadState() {
    if (owned_ && Py_IsInitialized()) with_gil([] { PyGILState_Release(PyGILState_LOCKED); });
  }

 private:
  bool owned_;
};

/// Copies points to consecutive rows.
void gather(const PointBatch& points, double* to) {
  for (int axis = 0; axis < points.dimension; ++axis) {
    const double* const from = points.coordinates + axis * points.stride;
    for (Index i = 0; i < points.count; ++i) to[i * points.dimension + axis] = from[i];
  }
}

void scatter(const double* block, Index rows, Index cols, double* out, Index stride) {
  for (Index i = 0; i < rows; ++i) std::copy_n(block + i * cols, cols, out + i * stride);
}

class Callback : public EntrySource {
 public:
  Callback(py::object function, bool takes_indices, bool symmetric)
      : function_(function.release().ptr()), takes_indices_(takes_indices), symmetric_(symmetric) {}
  ~Callback() override {
    if (Py_IsInitialized()) with_gil([&] { Py_DECREF(function_); });
  }
  bool symmetric() const override { return symmetric_; }

 protected:
  PyObject* const function_;
  const bool takes_indices_, symmetric_;
};

/// Calls function(rows, cols, m, n) with two bytearrays. It returns m * n contiguous doubles.
class PythonCallback : public Callback {
 public:
  using Callback::Callback;

  void evaluate(const PointBatch& rows, const PointBatch& cols, double* out,
                Index stride) const override {
    thread_local const ThreadState kept;
    std::exception_ptr error;
    with_gil([&] {
      if (!fill(rows, cols, out, stride)) error = std::make_exception_ptr(py::error_already_set());
    });
    if (error) std::rethrow_exception(error);
  }

 private:
  PyObject* argument(const PointBatch& points) const {
    const Index words = points.count * (takes_indices_ ? 1 : points.dimension);
    PyObject* const bytes = PyByteArray_FromStringAndSize(nullptr, 8 * words);
    if (!bytes) return nullptr;
    void* const data = PyByteArray_AS_STRING(bytes);
    if (takes_indices_) {
      std::copy_n(points.indices, points.count, static_cast<Index*>(data));
    } else {
      gather(points, static_cast<double*>(data));
    }
    return bytes;
  }

  /// False if a Python error is set. No destructor here may need the GIL; see with_gil.
  bool fill(const PointBatch& rows, const PointBatch& cols, double* out, Index stride) const {
    const Py_ssize_t m = rows.count, n = cols.count;
    PyObject* const result =
        PyObject_CallFunction(function_, "NNnn", argument(rows), argument(cols), m, n);
    if (!result) return false;
    Py_buffer block;
    const bool readable = PyObject_GetBuffer(result, &block, PyBUF_SIMPLE) == 0;
    Py_DECREF(result);
    if (!readable) return false;
    const bool fits = block.len == 8 * m * n;
    if (fits) scatter(static_cast<const double*>(block.buf), m, n, out, stride);
    PyBuffer_Release(&block);
    if (!fits) PyErr_SetString(PyExc_ValueError, "the kernel's block changed its size");
    return fits;
  }
};

/// Calls machine code without the GIL. `function` only keeps that code alive. Unless `weight` is 0,
/// the code writes complex numbers z, and the entries are Re(weight z).
class CompiledCallback : public Callback {
 public:
  CompiledCallback(py::object function, std::uintptr_t address, bool takes_indices, bool symmetric,
                   std::complex<double> weight)
      : Callback(std::move(function), takes_indices, symmetric),
        address_(address),
        weight_(weight) {}

  void evaluate(const PointBatch& rows, const PointBatch& cols, double* out,
                Index stride) const override {
    // Tiles of this many entries stay in the first cache until they are copied out.
    constexpr Index kTileEntries = 2048, kTileColumns = 256;
    thread_local std::vector<double> tile(2 * kTileEntries);
    const bool is_complex = weight_ != 0.0;
    for (Index j = 0; j < cols.count; j += kTileColumns) {
      const Index n = std::min(kTileColumns, cols.count - j), height = kTileEntries / n;
      for (Index i = 0; i < rows.count; i += height) {
        const Index m = std::min(height, rows.count - i);
        // Compiled code cannot raise. What it leaves unwritten is reported as NaN.
        std::fill_n(tile.data(), (1 + is_complex) * m * n,
                    std::numeric_limits<double>::quiet_NaN());
        call(part(rows, i, m), part(cols, j, n), tile.data());
        for (Index e = 0; is_complex && e < m * n; ++e) {
          tile[e] = weight_.real() * tile[2 * e] - weight_.imag() * tile[2 * e + 1];
        }
        scatter(tile.data(), m, n, out + i * stride + j, stride);
      }
    }
  }

 private:
  using OfPoints = void (*)(double*, Index, double*, Index, Index, double*);
  using OfIndices = void (*)(Index*, Index, Index*, Index, double*);

  static PointBatch part(const PointBatch& all, Index begin, Index count) {
    return {all.coordinates + begin, all.stride, all.indices + begin, count, all.dimension};
  }

  void call(const PointBatch& rows, const PointBatch& cols, double* out) const {
    const Index m = rows.count, n = cols.count, dimension = rows.dimension;
    if (takes_indices_) {
      thread_local std::vector<Index> indices;
      indices.assign(rows.indices, rows.indices + m);
      indices.insert(indices.end(), cols.indices, cols.indices + n);
      return reinterpret_cast<OfIndices>(address_)(indices.data(), m, indices.data() + m, n, out);
    }
    thread_local std::vector<double> points;
    points.resize(std::max<std::size_t>(points.size(), (m + n) * dimension));
    double *const x = points.data(), *const y = x + m * dimension;
    gather(rows, x);
    gather(cols, y);
    reinterpret_cast<OfPoints>(address_)(x, m, y, n, dimension, out);
  }

  const std::uintptr_t address_;
  const std::complex<double> weight_;
};

template <class Source, class... Arguments>
py::capsule make_source(Arguments... arguments) {
  return py::capsule(new SharedSource(std::make_shared<Source>(std::move(arguments)...)),
                     [](void* source) { delete static_cast<SharedSource*>(source); });
}

const Section sources_section([](py::module_& module) {
  module.def("python_source", make_source<PythonCallback, py::object, bool, bool>);
  module.def(
      "compiled_source",
      make_source<CompiledCallback, py::object, std::uintptr_t, bool, bool, std::complex<double>>);
});

}  // namespace
}  // namespace hmglib::python
