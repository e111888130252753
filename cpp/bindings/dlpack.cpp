#include "dlpack.hpp"

#include <dlpack/dlpack.h>

#include "hmglib/errors.hpp"

namespace hmglib::python {
namespace {

const DLTensor& tensor_in(PyObject* capsule, bool writable) {
  if (PyCapsule_IsValid(capsule, "dltensor")) {
    return static_cast<DLManagedTensor*>(PyCapsule_GetPointer(capsule, "dltensor"))->dl_tensor;
  }
  if (!PyCapsule_IsValid(capsule, "dltensor_versioned")) {
    throw InvalidArgument("__dlpack__ did not return an unused DLPack capsule");
  }
  const auto* managed =
      static_cast<DLManagedTensorVersioned*>(PyCapsule_GetPointer(capsule, "dltensor_versioned"));
  if (managed->version.major != DLPACK_MAJOR_VERSION) {
    throw InvalidArgument("the array uses an unknown major version of DLPack");
  }
  if (writable &&
      managed->flags & (DLPACK_FLAG_BITMASK_READ_ONLY | DLPACK_FLAG_BITMASK_IS_COPIED)) {
    throw InvalidArgument("out is read-only");
  }
  return managed->dl_tensor;
}

int device_of(DLDevice device) {
  if (device.device_type == kDLCPU || device.device_type == kDLCUDAHost) return kHost;
  if (device.device_type == kDLCUDA || device.device_type == kDLCUDAManaged)
    return device.device_id;
  throw InvalidArgument("the array is on a device that is neither the host nor a CUDA GPU");
}

View view_of(const DLTensor& tensor) {
  const DLDataType type = tensor.dtype;
  if (type.code != kDLFloat || type.lanes != 1 || (type.bits != 32 && type.bits != 64)) {
    throw InvalidArgument("the array must hold float32 or float64");
  }
  if (tensor.ndim != 1 && tensor.ndim != 2) {
    throw InvalidArgument("the array must have one or two dimensions");
  }
  View view;
  view.data = tensor.data ? static_cast<char*>(tensor.data) + tensor.byte_offset : nullptr;
  if (reinterpret_cast<std::uintptr_t>(view.data) % (type.bits / 8) != 0) {
    throw InvalidArgument("the array is not aligned");
  }
  view.dtype = type.bits == 32 ? Dtype::float32 : Dtype::float64;
  view.rows = tensor.shape[0];
  view.cols = tensor.ndim == 2 ? tensor.shape[1] : 1;
  view.row_stride = tensor.strides ? tensor.strides[0] : view.cols;
  view.col_stride = tensor.strides && tensor.ndim == 2 ? tensor.strides[1] : 1;
  view.device = device_of(tensor.device);
  return view;
}

}  // namespace

ConstView borrow(pybind11::handle capsule) { return view_of(tensor_in(capsule.ptr(), false)); }

View borrow_writable(pybind11::handle capsule) { return view_of(tensor_in(capsule.ptr(), true)); }

}  // namespace hmglib::python
