// The far field of a flat H-matrix: batches of factors, stored or recomputed in each product.
#pragma once

#include <algorithm>

#include "backends/batched/batching.hpp"
#include "backends/batched/engine.hpp"

namespace hmglib::HMGLIB_SPACE {

struct LowRankBlocks {
  struct Batch {
    Range blocks;
    std::unique_ptr<FactorBatch> stored;  ///< or null
  };

  AcaProblem problem{};
  Array<FarBlock> blocks;      ///< those of the partition
  Array<Index> ranks;          ///< 0 if a block is negligible or went to the near field
  std::vector<Batch> batches;  ///< leaves out those whose ranks are all 0

  FarBlocks part(Range run) const { return {blocks.data() + run.begin, run.size()}; }

  Index stored_batches() const {
    return std::count_if(batches.begin(), batches.end(), [](const Batch& b) { return !!b.stored; });
  }
  bool all_stored() const { return stored_batches() == length(batches); }

  Index bytes() const {
    Index bytes = bytes_in(blocks, ranks);
    for (const Batch& batch : batches) bytes += batch.stored ? batch.stored->bytes() : 0;
    return bytes;
  }
};

/// The far blocks, as yet with no allowance for error.
inline LowRankBlocks list_far_blocks(const Array<Block>& far, TreeView rows, TreeView cols,
                                     const Settings& settings) {
  const Block* const given = far.data();
  const Index fixed_rank = settings.rank;
  const bool symmetric = settings.symmetric;
  LowRankBlocks result;
  result.ranks = Array<Index>(far.size());
  result.blocks = tabulate<FarBlock>(far.size(), [=] HMGLIB_HD(Index b) {
    const Index t = given[b].row, s = given[b].col;
    const Index m = rows.clusters[t].size(), n = cols.clusters[s].size();
    const Index useful = aca::useful_rank(m, n);
    const bool truncates = fixed_rank > 0 && fixed_rank <= useful;
    // A symmetric block on the diagonal is applied as half of itself plus half of its transpose.
    return FarBlock{{rows.clusters[t].points, cols.clusters[s].points},
                    {t, s},
                    0,
                    symmetric && t == s ? 0.5 : 1,
                    truncates ? fixed_rank : useful,
                    truncates};
  });
  return result;
}

/// Gives each block its allowance. `norms` is RowNorms::least.
inline void divide_error(Array<FarBlock>& far, const Array<double>& norms, Index rows,
                         bool symmetric, bool irregular, const Budget& budget) {
  FarBlock* const blocks = far.data();
  const Index crossings = total(far.size(), [=] HMGLIB_HD(Index b) {
    return aca::crossings(blocks[b].sides[0].size(), blocks[b].sides[1].size(), symmetric);
  });
  const aca::BlockErrors errors{budget, norms.data(), aca::blocks_per_row(crossings, rows),
                                symmetric, irregular};
  launch(far.size(), [=] HMGLIB_HD(Index b) {
    FarBlock& block = blocks[b];
    block.error =
        errors(block.clusters[0], block.sides[0].size(), block.clusters[1], block.sides[1].size());
  });
}

/// Where each block starts among the rows that bs_aca counts. A wide block counts its columns.
inline std::vector<Index> batch_rows(const Array<FarBlock>& far) {
  const FarBlock* const blocks = far.data();
  return offsets(far.size(),
                 [=] HMGLIB_HD(Index b) {
                   return greater(blocks[b].sides[0].size(), blocks[b].sides[1].size());
                 })
      .to_host();
}

inline Range next_far_batch(const std::vector<Index>& rows, Index begin, Index batch_size) {
  return next_batch(begin, length(rows) - 1,
                    [&](Range tried) { return rows[tried.end] - rows[begin] <= batch_size; });
}

/// The factors of `run`, or of as long a start of it as memory allows, to which it is cut. The
/// default size of a batch rests on a guess of the ranks, and on the memory that was free then.
inline std::unique_ptr<FactorBatch> factor_what_fits(const Engine& engine, const LowRankBlocks& far,
                                                     Range& run, bool may_cut) {
  for (;; run.end = run.begin + run.size() / 2) {
    try {
      return engine.approximate(far.problem, far.part(run));
    } catch (const OutOfMemory&) {
      if (!may_cut || run.size() == 1) throw;
    }
  }
}

/// Notes a batch's ranks, so that recomputing it stops at them and needs no probes.
inline void record(LowRankBlocks& far, Range run, const FactorBatch& batch, Index* dense) {
  const Array<Index> outcomes = batch.ranks();
  const Index* const found = outcomes.data();
  FarBlock* const blocks = far.blocks.data();
  Index* const ranks = far.ranks.data();
  launch(run.size(), [=] HMGLIB_HD(Index i) {
    const Index b = run.begin + i;
    blocks[b].max_rank = ranks[b] = greater(found[i], Index{0});
    blocks[b].truncates = true;
    if (dense) dense[b] = found[i] == FactorBatch::kDense;
  });
}

/// Approximates all blocks and stores what is to be. Returns those that are cheaper dense.
inline Array<Block> compress_far(const Engine& engine, LowRankBlocks& far, const Settings& settings,
                                 Index batch_size, MemoryPlan& memory) {
  const auto rows = batch_rows(far.blocks);
  Array<Index> flags(far.blocks.size());
  Index stored_bytes = 0;
  for (Index begin = 0; begin < far.blocks.size();) {
    const Range wanted = next_far_batch(rows, begin, batch_size);
    Range run = wanted;
    auto batch = factor_what_fits(engine, far, run, !settings.bs_aca);
    if (run.end < wanted.end) batch_size = rows[run.end] - rows[begin];
    record(far, run, *batch, flags.data());
    begin = run.end;
    const double done = static_cast<double>(rows[begin]) / static_cast<double>(rows.back());
    poll(done);
    if (batch->empty()) continue;
    const Index bytes = batch->bytes();
    if (must_store(settings.store, Field::far)) {
      memory.require(bytes, "its factors");
      stored_bytes += bytes;
      memory.foresee(foreseen_factor_bytes(stored_bytes, done) - stored_bytes, "its factors");
    } else if (bytes <= storage_allowance(settings.store, Field::far, memory)) {
      memory.spend(bytes);
    } else {
      batch.reset();
    }
    far.batches.push_back({run, std::move(batch)});
  }
  const Index* const flag = flags.data();
  const auto dense = select(flags.size(), [=] HMGLIB_HD(Index b) { return flag[b] != 0; });
  const Index* const which = dense.data();
  const FarBlock* const blocks = far.blocks.data();
  return tabulate<Block>(dense.size(), [=] HMGLIB_HD(Index d) {
    return Block{blocks[which[d]].clusters[0], blocks[which[d]].clusters[1], false, false};
  });
}

/// Stores the given factors of all blocks, in place of approximating them.
inline void upload_factors(const Engine& engine, LowRankBlocks& far,
                           const std::vector<Factors>& factors, Index batch_size,
                           MemoryPlan& memory) {
  const auto rows = batch_rows(far.blocks);
  const auto blocks = far.blocks.to_host();
  for (Range run{0, 0}; run.end < length(blocks);) {
    run = next_far_batch(rows, run.end, batch_size);
    auto batch = engine.upload(&factors[run.begin], far.part(run), &blocks[run.begin]);
    if (batch->empty()) continue;
    memory.require(batch->bytes(), "its factors");
    record(far, run, *batch, nullptr);
    far.batches.push_back({run, std::move(batch)});
  }
}

/// All batches must be stored.
inline std::vector<Factors> download_factors(const LowRankBlocks& far, HostCopies& copies) {
  const auto blocks = far.blocks.to_host();
  std::vector<Factors> factors(blocks.size());
  for (const LowRankBlocks::Batch& batch : far.batches) {
    batch.stored->download(&blocks[batch.blocks.begin], &factors[batch.blocks.begin], copies);
  }
  return factors;
}

inline void apply(const Engine& engine, const LowRankBlocks& far, const Product& product) {
  for (const LowRankBlocks::Batch& batch : far.batches) {
    for (Range run = batch.blocks; run.size() > 0;) {
      poll(static_cast<double>(run.begin) / static_cast<double>(far.blocks.size()));
      batch.stored ? batch.stored->apply(product)
                   : factor_what_fits(engine, far, run, true)->apply(product);
      run = {run.end, lesser(run.end + run.size(), batch.blocks.end)};
    }
  }
}

}  // namespace hmglib::HMGLIB_SPACE
