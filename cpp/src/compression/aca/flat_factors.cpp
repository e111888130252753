#include "compression/aca/flat_factors.hpp"

#include <algorithm>
#include <atomic>
#include <numeric>

#include "compression/aca/rules.hpp"
#include "compression/storage.hpp"
#include "linalg/product.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// Enough to balance the threads, and few enough to cost nothing.
constexpr Index kMostTasks = 4096;

Index perimeter(const FlatFactors::Item& item) { return item.rows.size() + item.cols.size(); }

}  // namespace

double blocks_per_row(const Tree& rows, const Tree& cols, const std::vector<Block>& far,
                      bool symmetric) {
  Index sum = 0;
  for (const Block& block : far) {
    sum +=
        aca::crossings(rows.clusters[block.row].size(), cols.clusters[block.col].size(), symmetric);
  }
  return aca::blocks_per_row(sum, rows.count);
}

FlatFactors::Workspace& FlatFactors::Workspace::of_this_thread() {
  thread_local Workspace work;
  return work;
}

FlatFactors::FlatFactors(const Entries& entries, const Tree& rows, const Tree& cols,
                         const std::vector<Block>& far, bool symmetric)
    : entries_(&entries), rows_(points_of(rows)), cols_(points_of(cols)), symmetric_(symmetric) {
  items_.reserve(far.size());
  for (const Block& block : far) {
    items_.push_back({rows.clusters[block.row].points, cols.clusters[block.col].points, 0, {}});
  }
}

void FlatFactors::compress(Partition& partition, const FlatBudget& budget, const Settings& settings,
                           MemoryPlan& memory, const std::vector<Index>& order) {
  budget_ = budget.budget;
  fixed_rank_ = settings.rank;
  divide_error(partition.far, budget);

  const bool required = must_store(settings.store, Field::far);
  const Index allowance = storage_allowance(settings.store, Field::far, memory);
  double all_lines = 0;
  for (const Item& item : items_) all_lines += static_cast<double>(perimeter(item));
  std::atomic<Index> claimed{0}, lines_done{0};
  std::vector<char> dense(items_.size());
  const Index grain = divide_up(length(order) + 1, kMostTasks);
  parallel_ranges(length(order), grain, [&](Index begin, Index end) {
    Workspace& work = Workspace::of_this_thread();
    for (Index k = begin; k < end; ++k) {
      poll();
      Item& item = items_[order[k]];
      const Crosses crosses = approximate(item, work);
      const double done = static_cast<double>(lines_done += perimeter(item)) / all_lines;
      dense[order[k]] = !crosses.converged && crosses.rank != fixed_rank_;
      if (dense[order[k]] || crosses.rank == 0) continue;
      item.factors.rank = crosses.rank;
      const Index bytes = factor_bytes(item, crosses), total = claimed += bytes;
      if (required) memory.foresee(foreseen_factor_bytes(total, done), "its factors");
      if (total > allowance) {
        claimed -= bytes;
      } else {
        item.factors = pack(item, crosses, arena_->allocate(bytes));
      }
    }
  });
  memory.spend(arena_->bytes());
  for (Index b = 0; b < length(dense); ++b) {
    if (dense[b])
      partition.near.push_back({partition.far[b].row, partition.far[b].col, false, false});
  }
}

void FlatFactors::compress(Partition& partition, const FlatBudget& budget, const Settings& settings,
                           MemoryPlan& memory) {
  std::vector<Index> order(items_.size());
  std::iota(order.begin(), order.end(), 0);
  compress(partition, budget, settings, memory, order);
}

void FlatFactors::copy(const std::vector<Factors>& factors, const std::vector<Index>& order) {
  for (const Index b : order) {
    if (b % 256 == 0) poll();
    Factors& own = items_[b].factors = factors[b];
    const auto keep = [&](Stored& factor, Index size) {
      factor = store_padded(factor, own.rank, size, 1, factor.single,
                            arena_->allocate(padded_bytes(own.rank, size, factor.single)));
    };
    if (own.rank == 0) continue;
    keep(own.v, items_[b].cols.size());
    keep(own.u, items_[b].rows.size());
  }
}

Factors FlatFactors::recompute(const Item& item, Workspace& work) const {
  const Crosses crosses = approximate(item, work);
  return pack(item, crosses, work.packed.reserve<char>(factor_bytes(item, crosses)));
}

bool FlatFactors::all_stored() const {
  return std::all_of(items_.begin(), items_.end(), [](const Item& item) {
    return item.factors.rank == 0 || item.factors.u.data;
  });
}

void FlatFactors::divide_error(const std::vector<Block>& far, const FlatBudget& budget) {
  const aca::BlockErrors errors{budget.budget, budget.row_norms.data(), budget.blocks_per_row,
                                symmetric_, entries_->kernel.is_irregular()};
  for (Index b = 0; b < length(far); ++b) {
    items_[b].error = errors(far[b].row, items_[b].rows.size(), far[b].col, items_[b].cols.size());
  }
}

Crosses FlatFactors::approximate(const Item& item, Workspace& work) const {
  const Index useful = aca::useful_rank(item.rows.size(), item.cols.size());
  const CrossRequest request{
      rows_.part(item.rows),
      cols_.part(item.cols),
      item.error,
      fixed_rank_ > 0 ? std::min(fixed_rank_, useful) : useful,
      aca::random_probes(budget_, entries_->kernel.is_irregular()),
      static_cast<std::uint64_t>(item.rows.begin * cols_.count + item.cols.begin)};
  return cross_approximation(*entries_, request, work.crosses);
}

bool FlatFactors::single(const Item& item, const Crosses& crosses) const {
  return aca::single_factors(budget_, crosses.norm, item.error);
}

Index FlatFactors::factor_bytes(const Item& item, const Crosses& crosses) const {
  return padded_bytes(crosses.rank, item.rows.size(), single(item, crosses)) +
         padded_bytes(crosses.rank, item.cols.size(), single(item, crosses));
}

Factors FlatFactors::pack(const Item& item, const Crosses& crosses, void* memory) const {
  const bool narrow = single(item, crosses);
  const Index rank = crosses.rank, m = item.rows.size(), n = item.cols.size();
  const double scale = aca::factor_scale(crosses.norm);
  // A symmetric block on the diagonal is applied as half of itself plus half of its transpose.
  const bool diagonal = symmetric_ && item.rows.begin == item.cols.begin;
  return {rank, diagonal ? scale / 2 : scale,
          store_padded({crosses.u, false, simd().padded(m)}, rank, m, 1, narrow,
                       static_cast<char*>(memory) + padded_bytes(rank, n, narrow)),
          store_padded({crosses.v, false, simd().padded(n)}, rank, n, 1 / scale, narrow, memory)};
}

}  // namespace hmglib
