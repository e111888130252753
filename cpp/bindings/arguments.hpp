// Python's kernels, options and callbacks as the C++ API takes them.
#pragma once

#include <pybind11/pybind11.h>

#include <optional>

#include "hmglib/hmatrix.hpp"

namespace hmglib::python {

/// What the capsule under a description's key "source" points to.
using SharedSource = std::shared_ptr<const EntrySource>;

/// From the dictionary that a Python kernel describes itself with.
Kernel to_kernel(const pybind11::dict& description);

/// Keys that are missing or None keep their defaults.
Options to_options(const pybind11::dict& keywords);

std::optional<ConstView> borrow_optional(pybind11::handle capsule);

/// A context whose monitor raises on Ctrl-C, and calls `progress` unless that is None. It may be
/// used without the GIL while `progress` lives.
Context to_context(pybind11::handle progress);

pybind11::dict to_dict(const Stats& stats);

}  // namespace hmglib::python
