#include "distributed/operator.hpp"

#include <algorithm>
#include <utility>

#include "compression/verification.hpp"
#include "core/principal_axes.hpp"
#include "distributed/exact.hpp"
#include "distributed/local_tree.hpp"
#include "geometry/host.hpp"
#include "hmglib/hmatrix.hpp"
#include "linalg/tree_order.hpp"
#include "runtime/threads.hpp"

namespace hmglib::distributed {
namespace {

/// Those of some of the user's indices, in rising order, that a rank has.
struct OwnRows {
  OwnRows(const Tree& points, const std::vector<Index>& which) {
    std::vector<bool> wanted(which.empty() ? 0 : which.back() + 1);
    for (const Index index : which) wanted[index] = true;
    for (Index i = 0; i < points.count; ++i) {
      const Index index = points.order[i];
      if (index >= length(wanted) || !wanted[index]) continue;
      positions.push_back(i);
      places.push_back(std::lower_bound(which.begin(), which.end(), index) - which.begin());
    }
  }

  /// From `width` values for each of these rows, those for all of `which`.
  std::vector<double> assemble(const Communicator& comm, const std::vector<double>& own,
                               Index width) const {
    const auto all_places = concatenate(comm, places);
    const auto values = concatenate(comm, own);
    std::vector<double> result(values.size());
    for (Index r = 0; r < length(all_places); ++r)
      std::copy_n(&values[r * width], width, &result[all_places[r] * width]);
    return result;
  }

  std::vector<Index> positions, places;  ///< among the rank's points, and in `which`
};

/// The rows of a whole array at some points.
std::vector<double> rows_at(const Tree& points, ConstView v) {
  std::vector<double> result(points.count * v.cols);
  for (Index i = 0; i < points.count; ++i) {
    for (Index k = 0; k < v.cols; ++k) result[i * v.cols + k] = read(v, points.order[i], k);
  }
  return result;
}

}  // namespace

std::unique_ptr<DistributedOperator> DistributedOperator::build(
    std::shared_ptr<const Communicator> comm, const Kernel& kernel, ConstView x,
    const std::optional<ConstView>& y, const Options& options, const Context& context) {
  if (options.format == Format::spectral) {
    throw InvalidArgument("format \"spectral\" cannot be distributed; choose \"h2\" or \"h\"");
  }
  // A matrix of no points takes the same arguments, and complains of bad ones in the same words.
  const HMatrix model(kernel, rows_of(x, 0, 0), y ? std::optional(rows_of(*y, 0, 0)) : y, options);
  const Backend& backend = model.implementation().backend;
  const Job job(resolve_threads(options), context.monitor);
  const Problem problem =
      along_principal_axes(backend, {model.implementation().kernel, x, y}, options.tol, context);
  // All ranks see the same errors, so they all retry alike.
  auto matrix =
      build_verified(backend, problem, options, backend.resolve(problem, options, context), context,
                     [&](const Settings& settings) {
                       return std::unique_ptr<DistributedOperator>(
                           new DistributedOperator(comm, backend, problem, settings));
                     });
  matrix->row_tree_ = Tree();
  matrix->col_tree_ = Tree();
  return matrix;
}

DistributedOperator::DistributedOperator(std::shared_ptr<const Communicator> comm,
                                         const Backend& owner, const Problem& problem,
                                         const Settings& chosen)
    : Operator(owner, problem.kernel, chosen, problem.rows(), problem.cols()),
      comm_(std::move(comm)) {
  const auto tree = [&](ConstView points, const char* name) {
    return host_tree(points, kernel.inverse_scales(), name, settings.leaf_size, settings.split);
  };
  row_tree_ = tree(problem.x, "x");
  if (problem.y) col_tree_ = tree(*problem.y, "y");
  depth_ = std::max(length(row_tree_.levels), length(col_tree_.levels));
  // Exact rows are sampled before any cost is known, so the points are divided evenly for now.
  for (const Tree* whole : {&std::as_const(row_tree_), &col_tree()}) {
    share_.halves.emplace_back().points = pick_points(*whole, indices(comm_->slice(whole->count)));
  }
}

void DistributedOperator::compress(const Budget& budget, const Context& context) {
  share_ = {};
  share_ = build_share({*comm_, backend, kernel, settings, row_tree_, col_tree()}, budget, context);
}

void DistributedOperator::multiply(ConstView v, View out, bool transposed,
                                   const Context& context) const {
  const Half &from = half(!transposed), &to = half(transposed);
  const Operator& blocks = *share_.blocks;
  const Index from_count = transposed ? blocks.rows : blocks.cols,
              to_count = transposed ? blocks.cols : blocks.rows;
  auto own_workspace = own_workspaces_.take(), local_workspace = local_workspaces_.take();
  const auto apply = [&](double* x, double* y, Index width) {
    const Index x_size = round_up((from_count + kCoordinatePadding) * width, 8),
                y_size = (to_count + kCoordinatePadding) * width;
    double* const local_x = local_workspace->reserve<double>(x_size + y_size);
    double* const local_y = local_x + x_size;
    clear(local_x, x_size + y_size);
    for (const Range foreign : from.foreign)
      std::fill(x + foreign.begin * width, x + foreign.end * width, 0.0);
    from.bases.upward(x, width);
    from.halo.fetch(*comm_, x, local_x, width);
    blocks.multiply_ordered(local_x, local_y, width, transposed, context);
    to.halo.hand_back(*comm_, local_y, y, width);
    to.bases.downward(y, width);
  };
  multiply_in_tree_order(v, {from.order, from.extent}, out, {to.order, to.extent},
                         kernel.variance(), *own_workspace, apply);
  own_workspaces_.keep(std::move(own_workspace));
  local_workspaces_.keep(std::move(local_workspace));
}

std::vector<double> DistributedOperator::product_rows(const std::vector<Index>& which, ConstView v,
                                                      const Context& context) const {
  const Tree &targets = half(false).points, &sources = half(true).points;
  const auto x = rows_at(sources, v);
  std::vector<double> y(targets.count * v.cols), picked;
  multiply(view(x.data(), sources.count, v.cols), view(y.data(), targets.count, v.cols), false,
           context);
  const OwnRows own(targets, which);
  for (const Index i : own.positions)
    picked.insert(picked.end(), y.begin() + i * v.cols, y.begin() + (i + 1) * v.cols);
  return own.assemble(*comm_, picked, v.cols);
}

ExactRows DistributedOperator::exact_rows(const std::vector<Index>& which, ConstView v,
                                          const Context&) const {
  const OwnRows own(half(false).points, which);
  const auto x = rows_at(half(true).points, v);
  const ExactRows found =
      exact_own_rows(own.positions, view(x.data(), half(true).points.count, v.cols), false);
  return {own.assemble(*comm_, found.products, v.cols), own.assemble(*comm_, found.norms, 1)};
}

ExactRows DistributedOperator::exact_own_rows(const std::vector<Index>& which, ConstView v,
                                              bool transposed) const {
  return own_exact_rows(*comm_, Entries(kernel), half(transposed).points, which,
                        half(!transposed).points, v, transposed);
}

Stats DistributedOperator::stats() const {
  Stats stats = share_.blocks->stats();
  stats.depth = depth_;
  for (const Half& each : share_.halves) {
    stats.far_entries += each.bases.entry_count();
    stats.bytes += each.bytes();
  }
  return stats;
}

std::vector<BlockInfo> DistributedOperator::blocks() const {
  throw BackendError("no rank has all the blocks of a distributed matrix");
}

Snapshot DistributedOperator::snapshot(const Context&) const {
  throw BackendError("no rank has the whole of a distributed matrix");
}

}  // namespace hmglib::distributed
