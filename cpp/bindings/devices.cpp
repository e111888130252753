// Loads the CUDA plug-in, describes the back ends, and exports device memory by DLPack.
#include <dlpack/dlpack.h>

#include <array>
#include <type_traits>

#include "core/backends.hpp"
#include "records.hpp"
#include "sections.hpp"

namespace py = pybind11;

namespace hmglib {

const Backend* linked_cuda_backend() { return nullptr; }

namespace python {
namespace {

void load_plugin() {
  try {
    const py::capsule backend = py::module_::import("hmglib_py._cuda").attr("backend");
    register_backend(*backend.get_pointer<const Backend>());
  } catch (py::error_already_set& error) {
    if (!error.matches(PyExc_ImportError)) throw;
    if (error.matches(PyExc_ModuleNotFoundError)) return;
    why_no_cuda() = "its module does not load: " + py::str(error.value()).cast<std::string>();
  }
}

py::object status(const std::string& name, const std::string& obstacle,
                  const std::string& details) {
  return record("BackendStatus", {{"name", name}, {"obstacle", obstacle}, {"details", details}});
}

py::list describe_backends() {
  py::list result;
  bool has_cuda = false;
  for (const Backend* backend : registered_backends()) {
    const auto* const batched = dynamic_cast<const BatchedBackend*>(backend);
    result.append(status(backend->name(), backend->obstacle(), batched ? batched->details() : ""));
    has_cuda = has_cuda || backend->name() == "cuda";
  }
  if (!has_cuda) result.append(status("cuda", why_no_cuda(), ""));
  return result;
}

/// A row-major array on a CUDA device. It lives until this and all its exports are gone.
struct DeviceMemory {
  std::shared_ptr<void> memory;
  int device, axes, bits;
  std::array<std::int64_t, 2> shape, strides;

  Index bytes() const { return shape[0] * shape[1] * bits / 8; }
  const BatchedBackend& backend() const {
    return dynamic_cast<const BatchedBackend&>(choose_backend({}, device));
  }
};

DeviceMemory allocate(int device, const py::tuple& shape, int item_size) {
  const Index rows = shape[0].cast<Index>(), cols = shape.size() > 1 ? shape[1].cast<Index>() : 1;
  DeviceMemory result{nullptr,       device,       static_cast<int>(shape.size()),
                      8 * item_size, {rows, cols}, {cols, 1}};
  const py::gil_scoped_release released;
  result.memory = result.backend().allocate(device, result.bytes());
  return result;
}

void upload(const DeviceMemory& array, const py::bytes& values) {
  const std::string_view from = values;
  if (static_cast<Index>(from.size()) != array.bytes()) {
    throw InvalidArgument("the values are not of the array's size");
  }
  array.backend().copy_bytes(array.device, array.memory.get(), from.data(), array.bytes());
}

py::bytes download(const DeviceMemory& array) {
  std::string values(array.bytes(), '\0');
  array.backend().copy_bytes(array.device, values.data(), array.memory.get(), array.bytes());
  return values;
}

template <class Managed>
py::capsule export_as(const DeviceMemory& array) {
  constexpr bool kVersioned = std::is_same_v<Managed, DLManagedTensorVersioned>;
  static constexpr const char* kName = kVersioned ? "dltensor_versioned" : "dltensor";
  struct Export {
    DeviceMemory array;
    Managed managed;
  };
  auto owned = std::make_unique<Export>(Export{array, {}});
  Managed& managed = owned->managed;
  if constexpr (kVersioned) managed.version = {1, 0};
  managed.manager_ctx = owned.get();
  managed.deleter = [](Managed* self) { delete static_cast<Export*>(self->manager_ctx); };
  managed.dl_tensor = {array.memory.get(),
                       {kDLCUDA, array.device},
                       array.axes,
                       {kDLFloat, static_cast<std::uint8_t>(array.bits), 1},
                       owned->array.shape.data(),
                       owned->array.strides.data(),
                       0};
  // A consumer renames the capsule, and then calls the deleter itself.
  py::capsule capsule(&managed, kName, [](PyObject* self) {
    if (!PyCapsule_IsValid(self, kName)) return;
    auto* const unused = static_cast<Managed*>(PyCapsule_GetPointer(self, kName));
    unused->deleter(unused);
  });
  owned.release();
  return capsule;
}

const Section devices_section([](py::module_& module) {
  load_plugin();
  module.def("describe_backends", describe_backends);
  py::class_<DeviceMemory>(module, "DeviceMemory", py::module_local())
      .def(py::init(&allocate))
      .def("upload", upload)
      .def("download", download)
      .def("export", [](const DeviceMemory& array, bool versioned) {
        return versioned ? export_as<DLManagedTensorVersioned>(array)
                         : export_as<DLManagedTensor>(array);
      });
});

}  // namespace
}  // namespace python
}  // namespace hmglib
