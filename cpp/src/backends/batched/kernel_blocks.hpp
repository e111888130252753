// Blocks of plain kernel values in the paper's engine.
//
// They are stored in padded batches, assembled in such batches anew for each product, or fused.
#pragma once

#include "backends/batched/batching.hpp"
#include "backends/batched/fused.hpp"
#include "backends/batched/patterns/batch_keys.hpp"

namespace hmglib::HMGLIB_SPACE {

/// Upper bounds from the sizes of the structures: the index of a stored panel, and of each row.
inline constexpr Index kPanelBytes = 320, kPanelRowBytes = 4;
/// A batch's widest tile exceeds its narrowest by at most half, and so many columns. A choice
/// between padding and the number of batches.
inline constexpr Index kSpareColumns = 8;

/// Blocks on top of each other in one column-major array, padded with zeros to the widest.
struct DenseBatch {
  Array<double> values;
  PanelBatch panels;
};

inline DenseBatch assemble(const Entries& entries, const Tile* tiles, Index count, Index widest) {
  const IndexMap rows =
      index_map(offsets(count, [=] HMGLIB_HD(Index b) { return tiles[b].sides[0].size(); }));
  const IndexMap::View map = rows.view();
  const Index height = rows.size();
  Array<double> values(height * widest);
  double* const value = values.data();
  for_entries(
      entries, values.size(),
      [=] HMGLIB_HD(Index t) {
        const Index j = t / height, row = t - j * height;
        const Tile& tile = tiles[map.batch(row)];
        if (j >= tile.sides[1].size()) return EntryPair{-1, -1};
        return EntryPair{tile.sides[0].begin + map.within(row), tile.sides[1].begin + j};
      },
      [=] HMGLIB_HD(Index t, double entry) { value[t] = entry; });
  return {std::move(values), make_panel_batch(tabulate<Panel>(count, [=] HMGLIB_HD(Index b) {
            return Panel{tiles[b], value + map.offsets[b], height};
          }))};
}

struct KernelBlocks {
  struct Batch {
    Range tiles;
    Index height, widest;

    /// At most, with its panels and their covers.
    Index expected_bytes() const {
      return Index{sizeof(double)} * height * widest +
             (kPanelBytes * tiles.size() + kPanelRowBytes * height) * divide_up(widest, kPanel);
    }
  };

  Array<Tile> tiles;  ///< by width
  Index entries = 0;
  std::vector<Batch> batches;
  std::vector<DenseBatch> stored;  ///< the first of the batches
  FusedTiles fused;                ///< all the others, or none

  bool all_stored() const { return stored.size() == batches.size(); }

  Index bytes() const {
    Index bytes = bytes_in(tiles) + fused.bytes();
    for (const DenseBatch& batch : stored) bytes += bytes_in(batch.values) + batch.panels.bytes();
    return bytes;
  }
};

/// Groups the tiles that are not empty by width, so that little is padding, and plans the batches.
inline KernelBlocks plan_kernel_blocks(const Array<Tile>& all, Index batch_size) {
  const Tile* const given = all.data();
  const auto kept = select(all.size(), [=] HMGLIB_HD(Index b) {
    return given[b].sides[0].size() > 0 && given[b].sides[1].size() > 0;
  });
  const Index* const which = kept.data();
  const Index count = kept.size();
  auto keys =
      tabulate<Index>(count, [=] HMGLIB_HD(Index b) { return given[which[b]].sides[1].size(); });
  KernelBlocks blocks;
  blocks.tiles = gather(all, gather(kept, sort(keys)));
  blocks.entries = count_entries(blocks.tiles);
  const Tile* const tile = blocks.tiles.data();
  const auto widths = std::move(keys).to_host();
  const auto rows =
      offsets(count, [=] HMGLIB_HD(Index b) { return tile[b].sides[0].size(); }).to_host();
  for (Index begin = 0; begin < count; begin = blocks.batches.back().tiles.end) {
    const Range run = next_batch(begin, count, [&](Range tried) {
      const Index widest = widths[tried.end - 1];
      return rows[tried.end] - rows[begin] <= batch_size / widest &&
             widest <= widths[begin] * 3 / 2 + kSpareColumns;
    });
    blocks.batches.push_back({run, rows[run.end] - rows[begin], widths[run.end - 1]});
  }
  return blocks;
}

inline DenseBatch assemble_batch(const KernelBlocks& blocks, const Entries& entries, Index b) {
  const KernelBlocks::Batch& batch = blocks.batches[b];
  return assemble(entries, blocks.tiles.data() + batch.tiles.begin, batch.tiles.size(),
                  batch.widest);
}

/// Stores the batches that fit into `allowance` bytes, and fuses the rest if it may.
inline void store_kernel_blocks(KernelBlocks& blocks, const Entries& entries, Index allowance,
                                bool may_fuse) {
  for (const KernelBlocks::Batch& batch : blocks.batches) {
    if ((allowance -= batch.expected_bytes()) < 0) break;
    blocks.stored.push_back(assemble_batch(blocks, entries, length(blocks.stored)));
  }
  if (blocks.all_stored() || !may_fuse) return;
  const Index first = blocks.batches[blocks.stored.size()].tiles.begin;
  const Tile* const rest = blocks.tiles.data() + first;
  blocks.fused =
      fuse(tabulate<Tile>(blocks.tiles.size() - first, [=] HMGLIB_HD(Index b) { return rest[b]; }));
}

inline void apply(const KernelBlocks& blocks, const Entries& entries, const Product& product) {
  const auto apply_batch = [&](const DenseBatch& batch) {
    for (int side = 0; side < 2; ++side) {
      if (product.adds_to(side)) apply_panels(batch.panels, side, product.x, product.y[side]);
    }
  };
  for (const DenseBatch& batch : blocks.stored) apply_batch(batch);
  if (blocks.fused.entries > 0) {
    for (int side = 0; side < 2; ++side) {
      if (product.adds_to(side))
        apply_fused(blocks.fused, entries, side, product.x, product.y[side]);
    }
    return;
  }
  for (Index b = length(blocks.stored); b < length(blocks.batches); ++b) {
    apply_batch(assemble_batch(blocks, entries, b));
  }
}

}  // namespace hmglib::HMGLIB_SPACE
