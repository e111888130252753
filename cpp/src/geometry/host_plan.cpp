#include "geometry/host_plan.hpp"

#include "geometry/box_tree.hpp"
#include "geometry/points.hpp"

namespace hmglib::spectral {

Plan plan_on_host(const PreparedKernel& kernel, const Settings& settings, const Budget& budget,
                  Tree& rows, Tree* cols) {
  auto row_points = host::from_host(std::move(rows));
  auto col_points = host::from_host(cols ? std::move(*cols) : Tree());
  auto built = host::make_plan(kernel, settings, budget, row_points, cols ? &col_points : nullptr);
  rows = host::to_host(std::move(row_points));
  if (cols) *cols = host::to_host(std::move(col_points));
  return host::plan_to_host(built);
}

}  // namespace hmglib::spectral
