#include "backends/cpu/spectral/operator.hpp"

#include <limits>

#include "compression/spectral/blocks.hpp"
#include "compression/storage.hpp"
#include "geometry/host_plan.hpp"
#include "linalg/tree_order.hpp"

namespace hmglib {

void SpectralOperator::compress(const Budget& budget, const Context&) {
  if (rows == 0 || cols == 0) return;
  plan_ = {};
  plan_ = spectral::plan_on_host(kernel, settings, budget, row_tree_,
                                 settings.square ? nullptr : &col_tree_);
  near_ = spectral::NearField(plan_);
  MemoryPlan(settings, available_memory()).require(bytes(), "its points, boxes and waves");
}

Index SpectralOperator::bytes() const {
  return tree_bytes(row_tree_) + tree_bytes(col_tree_) + spectral::plan_bytes(plan_) +
         near_.bytes();
}

void SpectralOperator::run(spectral::Pass pass) const {
  if (plan_.levels.empty()) return;
  const Index shared = spectral::far_workspace_size(plan_);
  pass.scratch_size =
      round_up(std::max(spectral::far_scratch_size(plan_), spectral::NearSum::kScratch), 8);
  auto buffer = workspaces_.take();
  double* const workspace = buffer->reserve<double>(shared + Job::threads() * pass.scratch_size);
  pass.scratch = workspace + shared;
  spectral::add_far_field(pass, workspace);
  near_.add(pass);
  // The matrix's bytes count the workspace, so it is kept whatever its size.
  workspaces_.keep(std::move(buffer), std::numeric_limits<Index>::max());
}

template <class Take>
void SpectralOperator::differentiate(ConstView v, bool transposed, const std::vector<Index>* wanted,
                                     Take take) const {
  std::vector<double> factors = kernel.inverse_scales();
  for (double& factor : factors) factor *= kernel.variance();
  const Index x_size = round_up(v.rows + kCoordinatePadding, 8),
              stride = round_up((transposed ? cols : rows) + kCoordinatePadding, 8);
  auto buffer = vectors_.take();
  double *const x = buffer->reserve<double>(x_size + components * stride), *const y = x + x_size;
  for (Index k = 0; k < v.cols; ++k) {
    load_vectors(v, k, 1, transposed ? row_tree_ : col_tree(), x, 1);
    clear(y, components * stride);
    run({plan_, row_tree_, col_tree(), transposed, x, y, 1, 1, wanted, stride});
    take(k, y, stride, factors);
  }
  vectors_.keep(std::move(buffer));
}

void SpectralOperator::multiply(ConstView v, View out, bool transposed, const Context&) const {
  if (settings.rate) {
    return differentiate(v, transposed, nullptr,
                         [&](Index k, double* y, Index stride, const auto& factors) {
                           store_columns(y, stride, factors, transposed ? col_tree() : row_tree_,
                                         out, k * components);
                         });
  }
  const Layout row_layout{row_tree_, rows}, col_layout{col_tree(), cols};
  auto buffer = vectors_.take();
  Index left = v.cols;
  const auto apply = [&](double* x, double* y, Index width) {
    const Index count = std::min(width, left);
    left -= count;
    run({plan_, row_tree_, col_tree(), transposed, x, y, width, count});
  };
  multiply_in_tree_order(v, transposed ? row_layout : col_layout, out,
                         transposed ? col_layout : row_layout, kernel.variance(), *buffer, apply);
  vectors_.keep(std::move(buffer));
}

std::vector<double> SpectralOperator::product_rows(const std::vector<Index>& which, ConstView v,
                                                   const Context& context) const {
  if (v.cols > spectral::NearSum::kMostVectors) return Operator::product_rows(which, v, context);
  const std::vector<Index> positions = positions_of(row_tree_, which);
  std::vector<Index> wanted = positions;
  std::sort(wanted.begin(), wanted.end());
  if (settings.rate) {
    std::vector<double> result(which.size() * v.cols * components);
    differentiate(v, false, &wanted, [&](Index k, double* y, Index stride, const auto& factors) {
      for (Index r = 0; r < length(which); ++r) {
        for (int a = 0; a < components; ++a) {
          result[(r * v.cols + k) * components + a] = factors[a] * y[a * stride + positions[r]];
        }
      }
    });
    return result;
  }

  const auto apply = [&](double* x, double* y, Index width) {
    run({plan_, row_tree_, col_tree(), false, x, y, width, v.cols, &wanted});
  };
  auto buffer = vectors_.take();
  auto result = rows_in_tree_order(v, {col_tree(), cols}, positions, {row_tree_, rows},
                                   kernel.variance(), *buffer, apply);
  vectors_.keep(std::move(buffer));
  return result;
}

Stats SpectralOperator::stats() const {
  Stats stats = spectral::count_blocks(plan_, settings.symmetric);
  stats.bytes = bytes();
  return stats;
}

std::vector<BlockInfo> SpectralOperator::blocks() const {
  return spectral::list_blocks(plan_, settings.symmetric);
}

}  // namespace hmglib
