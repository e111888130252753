#include "batched/host_work.hpp"

#include "core/backends.hpp"
#include "cpu/row_norms.hpp"

namespace hmglib {
namespace {

std::vector<double> in_user_order(const Tree& tree) {
  std::vector<double> points(tree.count * tree.dimension);
  for (int axis = 0; axis < tree.dimension; ++axis) {
    for (Index i = 0; i < tree.count; ++i) {
      points[tree.order[i] * tree.dimension + axis] = tree.coordinates[axis * tree.stride() + i];
    }
  }
  return points;
}

}  // namespace

std::vector<double> cluster_reaches(const PreparedKernel& kernel, const std::vector<double>& norms,
                                    Index cols, const Budget& budget) {
  return reaches(kernel, norms, cols, budget);
}

Snapshot nested_on_host(const PreparedKernel& kernel, Settings settings, const Tree& rows,
                        const Tree& cols, const Budget& budget) {
  const auto x = in_user_order(rows), y = in_user_order(cols);
  Problem problem{kernel, view(x.data(), rows.count, rows.dimension), {}};
  if (!settings.square) problem.y = view(y.data(), cols.count, cols.dimension);
  settings.store = Store::none;
  const std::shared_ptr<Operator> matrix = cpu_backend().create(problem, settings, {});
  matrix->compress(budget, {});
  Snapshot snapshot = matrix->snapshot({});
  if (!snapshot.owner) snapshot.owner = matrix;
  return snapshot;
}

}  // namespace hmglib
