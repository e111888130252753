#include "arguments.hpp"

#include <array>
#include <string>

#include "dlpack.hpp"
#include "gil.hpp"
#include "records.hpp"

namespace py = pybind11;

namespace hmglib::python {
namespace {

// Each in the order of its enumeration, so a new family or format adds its name at the end.
constexpr std::array kFamilies = {"gaussian",
                                  "matern",
                                  "rational_quadratic",
                                  "inverse_multiquadric",
                                  "multiquadric",
                                  "thin_plate_spline",
                                  "linear",
                                  "cubic",
                                  "quintic",
                                  "inverse_distance",
                                  "log_distance",
                                  "yukawa",
                                  "custom",
                                  "spherical",
                                  "wendland",
                                  "periodic",
                                  "radial_periodic",
                                  "constant",
                                  "sum",
                                  "product",
                                  "helmholtz_cos",
                                  "helmholtz_sin"};
constexpr std::array kSplits = {"prefix", "median"};
constexpr std::array kStores = {"auto", "none", "factors", "all"};
constexpr std::array kFormats = {"auto", "h", "h2", "spectral"};

bool given(py::handle keywords, const char* key) { return !keywords.attr(key).is_none(); }

template <class Enum, std::size_t count>
void read_choice(py::handle keywords, const char* key, const std::array<const char*, count>& names,
                 Enum& value) {
  if (!given(keywords, key)) return;
  const py::object chosen = keywords.attr(key);
  std::string choices;
  for (std::size_t i = 0; i < count; ++i) {
    if (py::isinstance<py::str>(chosen) && chosen.cast<std::string>() == names[i]) {
      value = static_cast<Enum>(i);
      return;
    }
    choices += std::string(i ? ", '" : "'") + names[i] + "'";
  }
  throw InvalidArgument(std::string(key) + " must be one of " + choices + ", not " +
                        py::repr(chosen).cast<std::string>());
}

template <class T>
void read_optional(py::handle keywords, const char* key, std::optional<T>& value) {
  if (given(keywords, key)) value = keywords.attr(key).cast<T>();
}

}  // namespace

Kernel to_kernel(py::handle description) {
  Kernel kernel;
  read_choice(description, "family", kFamilies, kernel.family);
  kernel.length_scale.clear();
  for (const py::handle scale : description.attr("length_scale")) {
    kernel.length_scale.push_back(scale.cast<double>());
  }
  kernel.variance = description.attr("variance").cast<double>();
  kernel.shape = description.attr("shape").cast<double>();
  if (given(description, "source")) {
    kernel.source = *py::capsule(description.attr("source")).get_pointer<SharedSource>();
  }
  for (const py::handle entry : description.attr("rotation")) {
    kernel.rotation.push_back(entry.cast<double>());
  }
  for (const py::handle part : description.attr("parts")) kernel.parts.push_back(to_kernel(part));
  return kernel;
}

Options to_options(py::handle keywords) {
  Options options;
  read_optional(keywords, "tol", options.tol);
  read_optional(keywords, "rank", options.rank);
  read_optional(keywords, "eta", options.eta);
  read_optional(keywords, "leaf_size", options.leaf_size);
  read_choice(keywords, "split", kSplits, options.split);
  read_choice(keywords, "store", kStores, options.store);
  read_optional(keywords, "max_memory", options.max_memory);
  read_choice(keywords, "format", kFormats, options.format);
  read_optional(keywords, "backend", options.backend);
  read_optional(keywords, "threads", options.threads);
  if (given(keywords, "batching")) options.batching = keywords.attr("batching").cast<bool>();
  read_optional(keywords, "bs_aca", options.bs_aca);
  read_optional(keywords, "bs_dense", options.bs_dense);
  return options;
}

std::optional<ConstView> borrow_optional(py::handle capsule) {
  if (capsule.is_none()) return std::nullopt;
  return borrow(capsule);
}

Context to_context(py::handle progress) {
  return {[progress](const char* phase, double done) {
    std::exception_ptr error;
    with_gil([&] {
      bool failed = PyErr_CheckSignals() != 0;
      if (!failed && !progress.is_none()) {
        PyObject* const result = PyObject_CallFunction(progress.ptr(), "sd", phase, done);
        failed = !result;
        Py_XDECREF(result);
      }
      if (failed) error = std::make_exception_ptr(py::error_already_set());
    });
    if (error) std::rethrow_exception(error);
  }};
}

py::object to_record(const Stats& stats) {
  return record("Stats", {{"backend", stats.backend},
                          {"format", kFormats[static_cast<int>(stats.format)]},
                          {"store", kStores[static_cast<int>(stats.store)]},
                          {"symmetric", stats.symmetric},
                          {"eta", stats.eta},
                          {"leaf_size", stats.leaf_size},
                          {"depth", stats.depth},
                          {"near_blocks", stats.near_blocks},
                          {"far_blocks", stats.far_blocks},
                          {"near_entries", stats.near_entries},
                          {"far_entries", stats.far_entries},
                          {"max_rank", stats.max_rank},
                          {"mean_rank", stats.mean_rank},
                          {"nbytes", stats.bytes},
                          {"attempts", stats.attempts}});
}

}  // namespace hmglib::python
