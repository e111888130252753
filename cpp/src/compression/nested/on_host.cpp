#include "compression/nested/on_host.hpp"

#include "compression/nested/skeletonize.hpp"
#include "compression/storage.hpp"
#include "geometry/host.hpp"
#include "runtime/threads.hpp"

namespace hmglib {

Snapshot nest_on_host(const PreparedKernel& kernel, const Settings& settings,
                      const Tree& row_points, const Tree& col_points, const Budget& budget) {
  foresee_host_points(row_points.count + col_points.count, row_points.dimension,
                      kSetupBytesPerPoint);
  const auto cluster = [&](const Tree& points, const char* name) {
    const std::vector<double> given = user_points(points);
    return host_tree(view(given.data(), points.count, points.dimension), kernel.inverse_scales(),
                     name, settings.leaf_size, settings.split);
  };
  Snapshot result;
  result.row_tree = cluster(row_points, "x");
  if (!settings.square) result.col_tree = cluster(col_points, "y");
  const Tree &rows = result.row_tree, &cols = settings.square ? rows : result.col_tree;

  Job::phase("partitioning");
  const Entries entries(kernel);
  const RowNorms norms = estimate_row_norms(entries, rows, cols, budget);
  const Planner planner{kernel, settings, rows, cols, budget, norms};
  result.partition = planner.partition();
  // max_memory bounds the matrix that the caller makes of this copy, which may well be smaller.
  Settings unbounded = settings;
  unbounded.max_memory.reset();
  MemoryPlan memory(unbounded, available_memory());
  memory.require(tree_bytes(rows) + tree_bytes(result.col_tree) + partition_bytes(result.partition),
                 "its points and trees");

  const auto bases =
      std::make_shared<BasisPair>(compress_nested(entries, planner, result.partition, memory));
  result.row_bases = bases->rows;
  result.col_bases = bases->cols;
  result.owner = bases;
  return result;
}

}  // namespace hmglib
