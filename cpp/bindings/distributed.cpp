// A matrix that is spread over processes, which exchange data through a Python function.
#include <pybind11/pybind11.h>

#include <set>

#include "arguments.hpp"
#include "distributed/operator.hpp"
#include "dlpack.hpp"
#include "krylov/exact_matrix.hpp"
#include "records.hpp"
#include "runtime/threads.hpp"
#include "sections.hpp"

namespace py = pybind11;

namespace hmglib::python {
namespace {

using distributed::DistributedOperator;
using distributed::Message;

/// Calls exchange(sent, received) with lists of (peer, memoryview). It is used without the GIL.
class PythonCommunicator : public distributed::Communicator {
 public:
  PythonCommunicator(int own_rank, int ranks, py::object function)
      : Communicator(own_rank, ranks), function_(std::move(function)) {}

  void exchange(const std::vector<Message<const void>>& sent,
                const std::vector<Message<void>>& received) const override {
    if (size == 1) return;
    const py::gil_scoped_acquire gil;
    function_(listed(sent), listed(received));
  }

 private:
  template <class Void>
  static py::list listed(const std::vector<Message<Void>>& messages) {
    py::list result;
    for (const auto& [peer, data, bytes] : messages) {
      if (bytes > 0) result.append(py::make_tuple(peer, py::memoryview::from_memory(data, bytes)));
    }
    return result;
  }

  py::object function_;
};

/// `whole` serves what takes any matrix.
struct DistributedMatrix {
  HMatrix whole;
  int rank;
  const DistributedOperator& own() const {
    return static_cast<const DistributedOperator&>(whole.implementation());
  }
};

DistributedMatrix build_share(int rank, int size, py::object exchange, py::handle description,
                              py::handle x, py::handle y, py::handle keywords,
                              py::handle progress) {
  const auto comm = std::make_shared<const PythonCommunicator>(rank, size, std::move(exchange));
  const Kernel kernel = to_kernel(description);
  const ConstView rows = borrow(x);
  const auto cols = borrow_optional(y);
  const Options options = to_options(keywords);
  const py::gil_scoped_release released;
  return {
      HMatrix(DistributedOperator::build(comm, kernel, rows, cols, options, to_context(progress))),
      rank};
}

/// Runs work(context) as a job, without the GIL.
template <class Work>
auto run_on_share(const DistributedMatrix& matrix, const char* phase, py::handle progress,
                  Work work) {
  const Context context = to_context(progress);
  const py::gil_scoped_release released;
  const Job job(matrix.own().settings.threads, context.monitor);
  Job::phase(phase);
  return work(context);
}

void multiply_share(const DistributedMatrix& matrix, py::handle v, py::handle out, bool transposed,
                    py::handle progress) {
  const ConstView from = borrow(v);
  const View to = borrow_writable(out);
  run_on_share(matrix, "multiplying", progress, [&](const Context& context) {
    matrix.own().multiply(from, to, transposed, context);
  });
}

py::object sample_share(const DistributedMatrix& matrix, py::handle v, bool transposed) {
  const ConstView vectors = borrow(v);
  const std::vector<Index> rows = checked_rows(vectors.rows, matrix.whole.rows(), matrix.rank);
  const auto products = run_on_share(matrix, "sampling rows", py::none(), [&](const Context&) {
    return matrix.own().exact_own_rows(rows, vectors, transposed).products;
  });
  return record("SampledProduct", {{"rows", to_array(rows)},
                                   {"values", to_array(products, length(rows), vectors.cols)}});
}

py::object own_indices(const DistributedMatrix& matrix, bool columns) {
  return to_array(matrix.own().half(columns).points.order);
}

py::object own_points(const DistributedMatrix& matrix) {
  const Tree& points = matrix.own().half(false).points;
  std::vector<double> rows;
  for (Index i = 0; i < points.count; ++i) {
    for (int axis = 0; axis < points.dimension; ++axis)
      rows.push_back(points.coordinates[axis * points.stride() + i]);
  }
  return to_array(rows, points.count, points.dimension);
}

/// Gives a source the user's indices for points that are counted within a subset.
class RenumberedSource : public EntrySource {
 public:
  RenumberedSource(SharedSource source, std::vector<Index> indices)
      : source_(std::move(source)), indices_(std::move(indices)) {}

  void evaluate(const PointBatch& rows, const PointBatch& cols, double* out,
                Index out_stride) const override {
    PointBatch batches[] = {rows, cols};
    std::vector<Index> users[2];
    for (int side = 0; side < 2; ++side) {
      for (Index i = 0; i < batches[side].count; ++i)
        users[side].push_back(indices_[batches[side].indices[i]]);
      batches[side].indices = users[side].data();
    }
    source_->evaluate(batches[0], batches[1], out, out_stride);
  }
  bool symmetric() const override { return source_->symmetric(); }

 private:
  SharedSource source_;
  std::vector<Index> indices_;
};

void renumber(Kernel& kernel, const std::vector<Index>& indices) {
  if (kernel.source) kernel.source = std::make_shared<RenumberedSource>(kernel.source, indices);
  for (Kernel& part : kernel.parts) renumber(part, indices);
}

/// A matrix of no points, which has the kernel for the points with these indices of the user's.
HMatrix kernel_for(const DistributedMatrix& matrix, const py::buffer& indices) {
  const py::buffer_info array = indices.request();
  const Index* const first = static_cast<const Index*>(array.ptr);
  Kernel kernel = matrix.own().kernel.description();
  renumber(kernel, {first, first + array.size});
  return HMatrix(kernel, view<const double>(nullptr, 0, matrix.own().kernel.dimension()));
}

py::object rank_stats(const DistributedMatrix& matrix, bool transposed) {
  const auto &from = matrix.own().half(!transposed).halo, &to = matrix.own().half(transposed).halo;
  std::set<int> peers;
  for (const auto* halo : {&from, &to}) {
    for (const int peer : halo->peers()) peers.insert(peer);
  }
  return record("RankStats", {{"threads", matrix.own().settings.threads},
                              {"sent_bytes", 8 * (from.sent_in_fetch() + to.sent_back())},
                              {"peers", length(peers)}});
}

const Section distributed_section([](py::module_& module) {
  module.def("default_threads", default_threads);
  py::class_<DistributedMatrix>(module, "DistributedMatrix", py::module_local())
      .def(py::init(&build_share))
      .def_readonly("whole", &DistributedMatrix::whole)
      .def("multiply", multiply_share)
      .def("sample_product", sample_share)
      .def("indices", own_indices)
      .def("points", own_points)
      .def("kernel_for", kernel_for)
      .def("rank_stats", rank_stats);
});

}  // namespace
}  // namespace hmglib::python
