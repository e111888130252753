// All that a compressed matrix holds in this space, and what can be read off it.
#pragma once

#include "backends/batched/low_rank_blocks.hpp"
#include "backends/batched/nested_bases.hpp"

namespace hmglib::HMGLIB_SPACE {

/// A format leaves the other format's parts empty.
struct Parts {
  BasicPartition<Array> partition;
  LowRankBlocks low_rank;
  DeviceBases bases[2];                  ///< the second is empty if the matrix is symmetric
  std::unique_ptr<KernelValues> values;  ///< null if the matrix is empty

  Index bytes() const {
    return bytes_in(partition.far, partition.near) + low_rank.bytes() + bases[0].bytes() +
           bases[1].bytes() + (values ? values->bytes() : 0);
  }
};

/// Finds where a block's rows and columns stand in the vectors.
struct Locator {
  const Cluster *rows, *cols;
  const Range *row_skeletons, *col_skeletons;  ///< null without nested bases
  bool symmetric;

  HMGLIB_HD Tile operator()(const Block& block) const {
    return {{block.row_far && row_skeletons ? row_skeletons[block.row] : rows[block.row].points,
             block.col_far && col_skeletons ? col_skeletons[block.col] : cols[block.col].points},
            symmetric && block.row == block.col,
            block.single};
  }
};

inline Array<Tile> tiles_of(const Array<Block>& blocks, Locator locator) {
  const Block* const block = blocks.data();
  return tabulate<Tile>(blocks.size(), [=] HMGLIB_HD(Index b) { return locator(block[b]); });
}

/// The blocks that add something.
inline Array<BlockInfo> list_blocks(const Parts& parts, Locator locator) {
  const Block *const near = parts.partition.near.data(), *const far = parts.partition.far.data();
  const Index* const ranks = parts.low_rank.ranks.data();
  const Index dense = parts.partition.near.size();
  const auto all = tabulate<BlockInfo>(dense + parts.partition.far.size(), [=] HMGLIB_HD(Index b) {
    const Block block = b < dense ? near[b] : far[b - dense];
    const Range t = locator.rows[block.row].points, s = locator.cols[block.col].points;
    const Tile tile = locator(block);
    const Index rank = b < dense ? -1
                       : ranks   ? ranks[b - dense]
                                 : lesser(tile.sides[0].size(), tile.sides[1].size());
    return BlockInfo{t.begin, t.end, s.begin, s.end, rank};
  });
  const BlockInfo* const info = all.data();
  return gather(all, select(all.size(), [=] HMGLIB_HD(Index b) { return info[b].rank != 0; }));
}

/// The counts of blocks, entries and ranks.
inline Stats count_parts(const Parts& parts, Locator locator) {
  Stats stats;
  if (!parts.values) return stats;
  const auto blocks = list_blocks(parts, locator);
  stats.near_blocks = parts.partition.near.size();
  stats.far_blocks = blocks.size() - stats.near_blocks;
  const BlockInfo* const far = blocks.data() + stats.near_blocks;
  stats.near_entries = parts.values->entries(Field::near);
  stats.far_entries =
      parts.values->entries(Field::far) + parts.bases[0].entries + parts.bases[1].entries;
  if (parts.low_rank.blocks.size() > 0) {
    stats.far_entries = total(stats.far_blocks, [=] HMGLIB_HD(Index b) {
      return far[b].rank * (far[b].row_end - far[b].row_begin + far[b].col_end - far[b].col_begin);
    });
  }
  stats.max_rank = maximum(stats.far_blocks, [=] HMGLIB_HD(Index b) { return far[b].rank; });
  const Index ranks = total(stats.far_blocks, [=] HMGLIB_HD(Index b) { return far[b].rank; });
  stats.mean_rank =
      static_cast<double>(ranks) / static_cast<double>(greater(stats.far_blocks, Index{1}));
  return stats;
}

inline Store store_in_effect(Store store, const Parts& parts) {
  const KernelValues* const values = parts.values.get();
  const bool all = parts.low_rank.all_stored() && (!values || values->all_stored());
  const bool none = parts.low_rank.stored_batches() == 0 && (!values || values->none_stored());
  return hmglib::store_in_effect(store, all, none);
}

}  // namespace hmglib::HMGLIB_SPACE
