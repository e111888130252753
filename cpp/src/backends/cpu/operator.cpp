#include "backends/cpu/operator.hpp"

#include <algorithm>

#include "compression/precision.hpp"
#include "compression/storage.hpp"
#include "linalg/tree_order.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// An estimate of what a block adds to the panels and schedules of a KernelBlocks.
constexpr Index kIndexBytesPerBlock = 120;
// If more than one row in so many is wanted, the whole product is taken. A choice.
constexpr Index kRowsPerSampledRow = 32;

}  // namespace

void CpuOperator::compress(const Budget& budget, const Context&) {
  parts_ = {};
  if (rows == 0 || cols == 0) return;
  Job::phase("partitioning");
  const auto row_norms = estimate_row_norms(entries_, row_tree(), col_tree(), budget);
  const Planner planner{kernel, settings, row_tree(), col_tree(), budget, row_norms};
  Partition partition = planner.partition();
  if (settings.format == Format::h) {
    const double per_row =
        blocks_per_row(row_tree(), col_tree(), partition.far, settings.symmetric);
    return compress_flat(std::move(partition), {budget, row_norms.least, per_row});
  }
  parts_.partition = std::move(partition);
  MemoryPlan memory = plan_memory(budget);
  parts_.bases = compress_nested(entries_, planner, parts_.partition, memory);
  assemble(memory);
}

void CpuOperator::compress_flat(Partition partition, const FlatBudget& budget) {
  parts_.partition = std::move(partition);
  MemoryPlan memory = plan_memory(budget.budget);
  Job::phase("compressing");
  // The near field's index must still fit after the factors have taken what is spare.
  std::vector<Block>&near = parts_.partition.near, &far = parts_.partition.far;
  const Index reserved =
      settings.store == Store::automatic ? kIndexBytesPerBlock * (length(near) + length(far)) : 0;
  const Index before = bytes_of(near);
  memory.spend(reserved);
  parts_.low_rank = LowRankBlocks(entries_, row_tree(), col_tree(), far, settings.symmetric);
  parts_.low_rank.compress(parts_.partition, budget, settings, memory);
  near.shrink_to_fit();
  memory.spend(bytes_of(near) - before - reserved);
  choose_precision(kernel, budget.budget, budget.row_norms, row_tree(), col_tree(),
                   settings.symmetric, near);
  assemble(memory);
}

/// Counts the trees and the partition. Fails at once if the near field must be stored, and cannot.
MemoryPlan CpuOperator::plan_memory(const Budget& budget) const {
  MemoryPlan memory(settings, available_memory());
  memory.require(geometry_bytes(), "its points and trees");
  if (must_store(settings.store, Field::near)) {
    Index entries = 0;
    for (const Block& block : parts_.partition.near) {
      entries += row_tree().clusters[block.row].size() * col_tree().clusters[block.col].size();
    }
    memory.foresee(entries * element_bytes(budget.allows_single()), "its dense blocks");
  }
  return memory;
}

Tile CpuOperator::tile(const Block& block) const {
  const auto [t, s, row_far, col_far, single] = block;
  return {row_far ? parts_.bases.rows.skeletons[t] : row_tree().clusters[t].points,
          col_far ? col_bases().skeletons[s] : col_tree().clusters[s].points,
          single && kernel.allows_single()};
}

KernelBlocks CpuOperator::kernel_blocks(const std::vector<Block>& list) const {
  std::vector<Tile> tiles;
  tiles.reserve(list.size());
  for (const Block& block : list) tiles.push_back(tile(block));
  return {entries_, row_points(), col_points(), std::move(tiles), settings.symmetric};
}

/// Lists the blocks of kernel values, and stores those that are to be.
void CpuOperator::assemble(MemoryPlan& memory) {
  KernelBlocks &near = parts_.near, &couplings = parts_.couplings;
  near = kernel_blocks(parts_.partition.near);
  if (settings.format == Format::h2) couplings = kernel_blocks(parts_.partition.far);
  memory.require(near.index_bytes() + couplings.index_bytes(), "its list of blocks");
  Job::phase("storing");
  store_kernel_values(settings.store, couplings.full_bytes(), near.full_bytes(), memory,
                      [&](Field field, Index allowance) {
                        KernelBlocks& blocks = field == Field::far ? couplings : near;
                        blocks.store(allowance);
                        return blocks.stored_bytes();
                      });
}

Snapshot CpuOperator::snapshot(const Context& context) const {
  Snapshot result = HostOperator::snapshot(context);
  result.complete = parts_.low_rank.all_stored();
  if (!result.complete) return result;
  result.partition = parts_.partition;
  for (const auto& item : parts_.low_rank.items()) result.factors.push_back(item.factors);
  result.row_bases = parts_.bases.rows;
  result.col_bases = parts_.bases.cols;
  return result;
}

void CpuOperator::restore(Snapshot snapshot) {
  MemoryPlan memory(settings, available_memory());
  parts_.partition = std::move(snapshot.partition);
  if (settings.format == Format::h2) {
    parts_.bases.rows = NestedBases(std::move(snapshot.row_bases), row_tree());
    if (!settings.symmetric)
      parts_.bases.cols = NestedBases(std::move(snapshot.col_bases), col_tree());
  } else {
    parts_.low_rank =
        LowRankBlocks(entries_, row_tree(), col_tree(), parts_.partition.far, settings.symmetric);
    parts_.low_rank.copy(snapshot.factors);
  }
  memory.spend(stats().bytes);
  assemble(memory);
}

void CpuOperator::multiply(ConstView v, View out, bool transposed, const Context&) const {
  const Layout row_layout{row_tree(), row_points().count()},
      col_layout{col_tree(), col_points().count()};
  auto workspace = workspaces_.take();
  multiply_in_tree_order(
      v, transposed ? row_layout : col_layout, out, transposed ? col_layout : row_layout,
      kernel.variance(), *workspace,
      [&](double* x, double* y, Index width) { apply(x, y, width, transposed); });
  workspaces_.keep(std::move(workspace));
}

void CpuOperator::apply(double* x, double* y, Index width, bool transposed) const {
  const Product product{x, y, width, transposed};
  (transposed ? parts_.bases.rows : col_bases()).upward(x, width);
  parts_.couplings.apply(product);
  parts_.low_rank.apply(product);
  parts_.near.apply(product);
  (transposed ? col_bases() : parts_.bases.rows).downward(y, width);
}

/// A row needs only itself of the near blocks, and only its ancestors' couplings.
std::vector<Tile> CpuOperator::tiles_of_rows(const std::vector<Index>& positions) const {
  std::vector<std::vector<Index>> wanted(row_tree().clusters.size());
  for (const Index position : positions) {
    for (Index c = 0;;) {
      wanted[c].push_back(position);
      const Index child = row_tree().clusters[c].child;
      if (!child) break;
      c = child + (position >= row_tree().clusters[child].points.end);
    }
  }
  std::vector<Tile> tiles;
  const auto add = [&](const Block& block) {
    if (wanted[block.row].empty()) return;
    const Tile whole = tile(block);
    if (block.row_far) return tiles.push_back(whole);
    for (const Index i : wanted[block.row]) tiles.push_back({{i, i + 1}, whole.cols, whole.single});
  };
  for (const auto* list : {&parts_.partition.near, &parts_.partition.far}) {
    for (const Block& block : *list) {
      add(block);
      if (settings.symmetric && block.row != block.col) {
        add({block.col, block.row, block.col_far, block.row_far, block.single});
      }
    }
  }
  return tiles;
}

std::vector<double> CpuOperator::product_rows(const std::vector<Index>& which, ConstView v,
                                              const Context& context) const {
  if (settings.format == Format::h || kernel.source() || kRowsPerSampledRow * length(which) > rows)
    return Operator::product_rows(which, v, context);
  const auto positions = positions_of(row_tree(), which);
  const KernelBlocks blocks(entries_, row_points(), col_points(), tiles_of_rows(positions), false);

  const auto apply_to_rows = [&](double* x, double* y, Index width) {
    col_bases().upward(x, width);
    blocks.apply({x, y, width, false});
    parts_.bases.rows.downward(y, width);
  };
  Buffer workspace;
  return rows_in_tree_order(v, {col_tree(), col_points().count()}, positions,
                            {row_tree(), row_points().count()}, kernel.variance(), workspace,
                            apply_to_rows);
}

Index CpuOperator::geometry_bytes() const {
  return tree_bytes(row_tree_) + tree_bytes(col_tree_) + partition_bytes(parts_.partition);
}

Stats CpuOperator::stats() const {
  const Parts& parts = parts_;
  Stats stats;
  describe_trees(row_tree_, col_tree_, stats);
  stats.near_blocks = length(parts.partition.near);
  stats.near_entries = parts.near.entry_count();
  stats.far_entries = parts.couplings.entry_count() + parts.bases.rows.entry_count() +
                      parts.bases.cols.entry_count();
  for (const auto& item : parts.low_rank.items()) {
    stats.far_entries += item.factors.rank * (item.rows.size() + item.cols.size());
  }
  for (const BlockInfo& block : blocks()) {
    if (block.rank < 0) continue;
    ++stats.far_blocks;
    stats.max_rank = std::max(stats.max_rank, block.rank);
    stats.mean_rank += static_cast<double>(block.rank);
  }
  stats.mean_rank /= static_cast<double>(std::max<Index>(stats.far_blocks, 1));

  const Index stored =
      parts.near.stored_bytes() + parts.couplings.stored_bytes() + parts.low_rank.stored_bytes();
  stats.bytes = geometry_bytes() + stored + parts.near.index_bytes() +
                parts.couplings.index_bytes() + parts.low_rank.index_bytes() +
                parts.bases.rows.bytes() + parts.bases.cols.bytes();
  const bool all = parts.low_rank.all_stored() &&
                   parts.couplings.stored_bytes() == parts.couplings.full_bytes() &&
                   parts.near.stored_bytes() == parts.near.full_bytes();
  stats.store = store_in_effect(settings.store, all, stored == 0);
  return stats;
}

std::vector<BlockInfo> CpuOperator::blocks() const {
  std::vector<BlockInfo> result;
  const auto add = [&](Range t, Range s, Index rank) {
    if (rank != 0) result.push_back({t.begin, t.end, s.begin, s.end, rank});
  };
  for (const Block& block : parts_.partition.near) {
    add(row_tree().clusters[block.row].points, col_tree().clusters[block.col].points, -1);
  }
  for (const auto& item : parts_.low_rank.items()) add(item.rows, item.cols, item.factors.rank);
  if (settings.format == Format::h) return result;
  for (const Block& block : parts_.partition.far) {
    const Range t = row_tree().clusters[block.row].points,
                s = col_tree().clusters[block.col].points;
    add(t, s,
        std::min((block.row_far ? parts_.bases.rows.skeletons[block.row] : t).size(),
                 (block.col_far ? col_bases().skeletons[block.col] : s).size()));
  }
  return result;
}

}  // namespace hmglib
