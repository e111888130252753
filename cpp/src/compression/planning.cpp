#include "compression/planning.hpp"

#include <algorithm>

#include "compression/precision.hpp"
#include "geometry/host.hpp"

namespace hmglib {
namespace {

// With more axes, the large flat blocks of a smooth kernel have ranks in the thousands.
constexpr Index kMostAxesForSmoothFlatBlocks = 3;
// Flat blocks are split for at least so many workers, unless that leaves them fewer points than
// this. Both are choices: splitting a block costs memory, and balances the work.
constexpr Index kFewestWorkers = 4, kSmallestSplitBlock = 8192;

}  // namespace

Admissibility choose_admissibility(const PreparedKernel& kernel, Features features,
                                   const Settings& settings, const Budget& budget,
                                   RowNormsView norms, Index points, Index workers) {
  Admissibility rule;
  rule.eta = settings.eta;
  rule.nested = settings.format == Format::h2;
  rule.symmetric = settings.symmetric;
  if (budget.tol == 0) return rule;
  if (rule.nested || kernel.dimension() <= kMostAxesForSmoothFlatBlocks) {
    rule.smooth_diameter = kernel.smooth_diameter(budget.tol);
  }
  if (!rule.nested) {
    rule.largest_block = std::max(points / std::max(workers, kFewestWorkers), kSmallestSplitBlock);
  }
  rule.features = features;
  rule.cutoffs = norms.cutoffs;
  rule.least_norms = norms.least;
  rule.greatest_norms = norms.greatest;
  rule.spread = budget.norm_spread();
  return rule;
}

Partition Planner::partition(Index workers) const {
  const RowNormsView norms{row_norms.least.data(), row_norms.greatest.data(),
                           row_norms.cutoffs.data()};
  return host_partition(rows, cols,
                        choose_admissibility(kernel, kernel.features(), settings, budget, norms,
                                             rows.count + cols.count, workers));
}

void Planner::choose_precision(std::vector<Block>& list) const {
  hmglib::choose_precision(kernel, budget, row_norms.least, rows, cols, settings.symmetric, list);
}

}  // namespace hmglib
