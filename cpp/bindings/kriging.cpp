// Kriging from small neighbourhoods, for a Gaussian process's variances.
#include <pybind11/pybind11.h>

#include <algorithm>

#include "dlpack.hpp"
#include "hmglib/errors.hpp"
#include "job.hpp"
#include "kriging/neighbourhoods.hpp"
#include "sections.hpp"

namespace py = pybind11;

namespace hmglib::python {
namespace {

/// Copies the bytes of 64-bit integers, each of which must be from 0 to `most`.
std::vector<Index> to_indices(const py::bytes& bytes, Index most) {
  const std::string_view text = bytes;
  std::vector<Index> indices(text.size() / sizeof(Index));
  std::copy_n(text.data(), indices.size() * sizeof(Index), reinterpret_cast<char*>(indices.data()));
  if (std::any_of(indices.begin(), indices.end(), [=](Index i) { return i < 0 || i > most; })) {
    throw InvalidArgument("an index of a neighbourhood is out of range");
  }
  return indices;
}

void krige_groups(py::handle description, py::handle x, py::handle shift, py::handle data,
                  py::handle targets, py::bytes members, py::bytes member_ends,
                  py::bytes target_ends, bool with_weights, py::handle out, int threads) {
  Neighbourhoods groups{borrow(x), borrow(shift), borrow(data), borrow(targets), {}, {},
                        {},        with_weights};
  const Index n = groups.points.rows;
  groups.members = to_indices(members, n - 1);
  groups.member_ends = to_indices(member_ends, length(groups.members));
  groups.target_ends = to_indices(target_ends, groups.targets.rows);
  const View to = borrow_writable(out);
  if (groups.shift.rows != n || groups.data.rows != n ||
      groups.targets.cols != groups.points.cols || to.rows != groups.targets.rows ||
      to.cols != 2 + groups.data.cols || groups.member_ends.size() != groups.target_ends.size()) {
    throw InvalidArgument("the arrays of the neighbourhoods do not match in shape");
  }
  const PreparedKernel kernel(to_kernel(description), static_cast<int>(groups.points.cols));
  run(threads, py::none(), [&](const Context&) { krige(kernel, groups, to); });
}

const Section kriging_section([](py::module_& module) { module.def("krige", krige_groups); });

}  // namespace
}  // namespace hmglib::python
