// Lets each source file add its own functions to the module hmglib_py._cpu.
#pragma once

#include <pybind11/pybind11.h>

#include <vector>

namespace hmglib::python {

/// Define one at namespace scope. It binds after the class Matrix exists.
struct Section {
  using Bind = void (*)(pybind11::module_&);
  explicit Section(Bind bind) { all().push_back(bind); }
  static std::vector<Bind>& all() {
    static std::vector<Bind> sections;
    return sections;
  }
};

}  // namespace hmglib::python
