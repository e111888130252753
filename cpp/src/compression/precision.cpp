#include "compression/precision.hpp"

#include "runtime/threads.hpp"

namespace hmglib {

SingleRule::SingleRule(const PreparedKernel& kernel, const Budget& budget, const double* row_norms,
                       TreePoints rows, TreePoints cols, bool symmetric)
    : rows_(rows),
      cols_(cols),
      row_norms_(row_norms),
      tol_(budget.tol),
      symmetric_(symmetric),
      possible_(budget.allows_single() && kernel.allows_single()) {
  if (!possible_) return;
  // A composite kernel may have a steep term beneath others.
  exponential_ = kernel.decay_exponent(1) > 0 || kernel.composition();
  decays_ = kernel.decays();
  steepness_ = kernel.steepness();
}

void choose_precision(const PreparedKernel& kernel, const Budget& budget,
                      const std::vector<double>& row_norms, const Tree& rows, const Tree& cols,
                      bool symmetric, std::vector<Block>& blocks) {
  const SingleRule rule(kernel, budget, row_norms.data(), rows, cols, symmetric);
  parallel_ranges(length(blocks), 1024, [&](Index begin, Index end) {
    for (Index b = begin; b < end; ++b)
      blocks[b].single = rule.is_safe(blocks[b].row, blocks[b].col);
  });
}

}  // namespace hmglib
