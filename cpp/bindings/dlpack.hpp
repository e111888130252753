// Arrays from Python, by DLPack and without a copy.
#pragma once

#include <pybind11/pybind11.h>

#include "hmglib/array.hpp"

namespace hmglib::python {

/// Views the one- or two-dimensional tensor in a DLPack capsule. The capsule is borrowed, not
/// consumed: it keeps the tensor alive and releases it as usual.
ConstView borrow(pybind11::handle capsule);

/// The same for a tensor that is to be written.
View borrow_writable(pybind11::handle capsule);

}  // namespace hmglib::python
