// The tiled engine: kernel values and factors as bands, in float32 where the tolerance allows it.
//
// The host lays out the bands, from the list of blocks. All that has an element per point or per
// entry stays on the device.
#include <algorithm>
#include <cstring>
#include <tuple>

#include "backends/batched/cuda/block_aca.hpp"

namespace hmglib::gpu {
namespace {

// All of these are choices.

/// Tiles are cut to this side, which bounds the partial sums of one band.
constexpr Index kLargestTile = 4096;
/// Tiles join a band up to this width, which bounds the search for a column's run.
constexpr Index kWidestJoin = 4 * kPieceColumns;
/// A batch of kernel values has a partial sum per vector for so many bytes of free memory, within
/// these bounds. That is an eighth of the memory for a full group of vectors.
constexpr Index kBytesPerPartialSum = 8 * kGroup * sizeof(double);
constexpr Range kPartialSums{1 << 12, 1 << 23};

/// Bands and their runs on the host.
struct BandList {
  std::vector<Band> bands;
  std::vector<Run> runs;
};

/// The tiles that are not empty, cut to size, with those of the same rows and precision together.
std::vector<Tile> sort_tiles(const std::vector<Tile>& given) {
  std::vector<Tile> tiles;
  for (Tile tile : given) {
    const Range rows = tile.sides[0], cols = tile.sides[1];
    // Of a tile on the diagonal, the parts above it stand for those below.
    const bool diagonal = tile.diagonal;
    for (Index i = rows.begin; i < rows.end; i += kLargestTile) {
      for (Index j = diagonal ? i : cols.begin; j < cols.end; j += kLargestTile) {
        tile.sides[0] = {i, lesser(i + kLargestTile, rows.end)};
        tile.sides[1] = {j, lesser(j + kLargestTile, cols.end)};
        tile.diagonal = diagonal && i == j;
        tiles.push_back(tile);
      }
    }
  }
  const auto key = [](const Tile& tile) {
    return std::tuple(tile.sides[0].begin, tile.sides[0].end, tile.single, tile.sides[1].begin);
  };
  std::sort(tiles.begin(), tiles.end(),
            [&](const Tile& a, const Tile& b) { return key(a) < key(b); });
  return tiles;
}

/// Puts a tile beside the others of a band, whose runs are the last ones.
void extend(Band& band, std::vector<Run>& runs, const Tile& tile) {
  int& width = band.layout.width;
  const Run run{tile.sides[1].begin - width, width + static_cast<int>(tile.sides[1].size()),
                tile.diagonal};
  if (width > 0 && runs.back().shift == run.shift && runs.back().diagonal == run.diagonal) {
    runs.pop_back();
  }
  runs.push_back(run);
  width = run.end;
}

bool joins(const Band& band, const Tile& tile) {
  return band.input == tile.sides[0].begin && band.layout.height == tile.sides[0].size() &&
         band.layout.single == tile.single &&
         band.layout.width + tile.sides[1].size() <= kWidestJoin;
}

class BandValues : public KernelValues {
 public:
  BandValues(const Entries& entries, const Array<Tile>& far, const Array<Tile>& near,
             const Settings& settings, MemoryPlan& memory)
      : entries_(std::vector<Entries>{entries}),
        composite_(entries.formula.shape == Shape::composite) {
    Plan plan{
        std::clamp(free_memory() / kBytesPerPartialSum, kPartialSums.begin, kPartialSums.end)};
    list(plan, Field::far, far);
    list(plan, Field::near, near);
    for (BandList& list : plan.lists) {
      batches_.emplace_back(list.bands, list.runs, settings.symmetric);
    }
    memory.require(bytes(), "its list of blocks");
    store_kernel_values(settings.store, of(Field::far).full_bytes, of(Field::near).full_bytes,
                        memory, [&](Field field, Index allowance) {
                          // The allowance of a field that must be stored has no bound.
                          const Index bytes = lesser(allowance, of(field).full_bytes);
                          memory.foresee(bytes, "its stored blocks");
                          return make_room(plan, field, bytes);
                        });
    for (Index b = 0; b < length(batches_); ++b) {
      const std::vector<Band>& bands = plan.lists[b].bands;
      if (std::any_of(bands.begin(), bands.end(), [](const Band& band) { return band.values; })) {
        batches_[b].store(bands, entries_.data());
      }
    }
  }

  Index entries(Field field) const override { return fields_[field == Field::near].entries; }

  Index bytes() const override {
    Index bytes = bytes_in(entries_) + stored_bytes();
    for (const BandBatch& batch : batches_) bytes += batch.bytes();
    return bytes;
  }

  bool all_stored() const override {
    return stored_bytes() == fields_[0].full_bytes + fields_[1].full_bytes;
  }
  bool none_stored() const override { return stored_bytes() == 0; }

  void apply(const Product& product) const override {
    for (Index b = 0; b < length(batches_); ++b) {
      poll(static_cast<double>(b) / static_cast<double>(batches_.size()));
      batches_[b].apply(product, entries_.data(), composite_ && !all_stored());
    }
  }

 private:
  struct FieldValues {
    Index entries = 0, full_bytes = 0;
    Array<char> stored;
  };

  /// Both fields share the batches, and so the launches.
  struct Plan {
    struct Place {
      Index list, band;
    };

    Index most_sums;
    Index sums = 0;                     ///< in the last list
    std::vector<BandList> lists = {};   ///< one per batch
    std::vector<Place> places[2] = {};  ///< of each field's bands
  };

  FieldValues& of(Field field) { return fields_[field == Field::near]; }
  Index stored_bytes() const { return bytes_in(fields_[0].stored, fields_[1].stored); }

  void list(Plan& plan, Field field, const Array<Tile>& given) {
    std::vector<Tile> tiles = given.to_host();
    for (const Tile& tile : tiles) of(field).entries += tile.entries();
    tiles = sort_tiles(tiles);
    for (auto tile = tiles.begin(); tile != tiles.end();) {
      if (plan.lists.empty() || plan.sums >= plan.most_sums) {
        poll();
        plan.lists.emplace_back();
        plan.sums = 0;
      }
      BandList& list = plan.lists.back();
      const Range rows = tile->sides[0];
      Band band{{static_cast<int>(rows.size()), 0, tile->single},
                rows.begin,
                rows.begin,
                1,
                nullptr,
                length(list.runs)};
      do {
        extend(band, list.runs, *tile++);
      } while (tile != tiles.end() && joins(band, *tile));
      plan.places[field == Field::near].push_back({length(plan.lists) - 1, length(list.bands)});
      plan.sums += band.partial_sums();
      list.bands.push_back(band);
      of(field).full_bytes += band.layout.bytes();
    }
  }

  /// Gives the bands that fit into `allowance` a place for their values, and returns its bytes.
  Index make_room(Plan& plan, Field field, Index allowance) {
    std::vector<Band*> chosen;
    Index bytes = 0;
    for (const Plan::Place place : plan.places[field == Field::near]) {
      Band& band = plan.lists[place.list].bands[place.band];
      if (bytes + band.layout.bytes() > allowance) continue;
      bytes += band.layout.bytes();
      chosen.push_back(&band);
    }
    char* next = (of(field).stored = Array<char>::uninitialised(bytes)).data();
    for (Band* band : chosen) band->values = next, next += band->layout.bytes();
    return bytes;
  }

  Array<Entries> entries_;  ///< just one
  bool composite_;
  FieldValues fields_[2];
  std::vector<BandBatch> batches_;
};

/// A product takes two passes over the factors. The first leaves z = scale v x in a vector of
/// slots, one per cross, and the second adds uᵀ z to y. The transpose exchanges u and v, and a
/// symmetric matrix does both at once.
class FactorBands : public FactorBatch {
 public:
  FactorBands(PackedFactors factors, const FarBlock* blocks, bool symmetric)
      : factors_(std::move(factors)), symmetric_(symmetric) {
    BandList lists[2];
    for (Index b = 0; b < length(factors_.blocks); ++b) {
      const BandFactors& own = factors_.blocks[b];
      if (own.rank <= 0) continue;
      // Each factor writes the slots that the other one reads.
      const Index slots[] = {slots_, slots_ + (symmetric ? own.rank : 0)};
      slots_ = slots[1] + own.rank;
      for (int side = 0; side < 2; ++side) {
        BandList& list = lists[symmetric ? 0 : side];
        list.bands.push_back({own.layouts[side], slots[1 - side], slots[side], own.scale,
                              factors_.storage[own.part].data() + own.offset_of(side),
                              length(list.runs)});
        list.runs.push_back({blocks[b].sides[side].begin, own.layouts[side].width, false});
      }
    }
    for (int side = 0; side < 2; ++side) {
      sides_[side] = BandBatch(lists[side].bands, lists[side].runs, false);
    }
  }

  Array<Index> ranks() const override {
    std::vector<Index> ranks;
    for (const BandFactors& factors : factors_.blocks) ranks.push_back(factors.rank);
    return Array<Index>(ranks);
  }

  bool empty() const override { return slots_ == 0; }

  Index bytes() const override {
    Index bytes = sides_[0].bytes() + sides_[1].bytes();
    for (const Array<char>& part : factors_.storage) bytes += bytes_in(part);
    return bytes;
  }

  void apply(const Product& product) const override {
    const int to = !product.adds_to(0), from = symmetric_ ? 0 : !to;
    const Vectors none{nullptr, 0, 0};
    const OwnedVectors z(slots_, product.x.width);
    sides_[from].apply({product.x, {z.view, none}});
    sides_[to].apply({z.view, {none, product.y[to]}});
  }

  void download(const FarBlock*, Factors* to, HostCopies& copies) const override {
    for (Index part = 0; part < length(factors_.storage); ++part) {
      const std::vector<char> chunks = factors_.storage[part].to_host();
      char* const rows = copies.keep(std::vector<char>(chunks.size()));
      for (Index b = 0; b < length(factors_.blocks); ++b) {
        const BandFactors& own = factors_.blocks[b];
        if (own.rank <= 0 || own.part != part) continue;
        poll();
        to[b] = {own.rank, own.scale, {}, {}};
        for (int side = 0; side < 2; ++side) {
          const BandLayout layout = own.layouts[side];
          const Index first = own.offset_of(side);
          for_each_stretch(layout, layout.width, [&](Index in_band, Index in_rows, Index bytes) {
            std::memcpy(rows + first + in_rows, &chunks[first + in_band], bytes);
          });
          (side == 0 ? to[b].u : to[b].v) = {rows + first, layout.single, layout.width};
        }
      }
    }
  }

  /// Calls copy(offset in a band, offset in a row-major matrix, length), all in bytes, for each row
  /// of each chunk.
  template <class Copy>
  static void for_each_stretch(BandLayout layout, Index stride, Copy copy) {
    const Index element = element_bytes(layout.single);
    for (int j = 0; j < layout.width; j += kWarp) {
      for (int i = 0; i < layout.height; ++i) {
        copy(layout.offset(i, j) * element, (i * stride + j) * element,
             lesser(kWarp, layout.width - j) * element);
      }
    }
  }

 private:
  PackedFactors factors_;
  bool symmetric_;
  BandBatch sides_[2];  ///< all u and all v, or both in the first if the matrix is symmetric
  Index slots_ = 0;
};

class TiledEngine : public Engine {
 public:
  explicit TiledEngine(const Settings& settings) : settings_(settings) {}

  bool has_single() const override { return true; }
  bool sums_sides_apart() const override { return false; }
  /// The rooms of two rounds, for 32 and 64 crosses, and the factors in float32.
  Index aca_bytes_per_row() const override { return 2048; }

  std::unique_ptr<FactorBatch> approximate(const AcaProblem& problem,
                                           FarBlocks blocks) const override {
    std::vector<FarBlock> on_host(blocks.count);
    download(on_host.data(), blocks.first, on_host.size() * sizeof(FarBlock));
    return std::make_unique<FactorBands>(approximate_each(problem, on_host, blocks.first),
                                         on_host.data(), settings_.symmetric);
  }

  std::unique_ptr<FactorBatch> upload(const Factors* factors, FarBlocks blocks,
                                      const FarBlock* on_host) const override {
    PackedFactors packed;
    std::vector<char> chunks;
    for (Index b = 0; b < blocks.count; ++b) {
      poll();
      BandFactors& own = packed.blocks.emplace_back();
      own.rank = factors[b].rank;
      own.scale = factors[b].scale;
      own.offset = length(chunks);
      for (int side = 0; side < 2 && own.rank > 0; ++side) {
        const Stored given = side == 0 ? factors[b].u : factors[b].v;
        own.layouts[side] = {static_cast<int>(own.rank),
                             static_cast<int>(on_host[b].sides[side].size()), given.single};
        chunks.resize(chunks.size() + own.layouts[side].bytes());
        FactorBands::for_each_stretch(
            own.layouts[side], given.stride, [&](Index in_band, Index in_rows, Index bytes) {
              std::memcpy(&chunks[own.offset_of(side) + in_band],
                          static_cast<const char*>(given.data) + in_rows, bytes);
            });
      }
    }
    packed.storage.emplace_back(chunks);
    return std::make_unique<FactorBands>(std::move(packed), on_host, settings_.symmetric);
  }

  std::unique_ptr<KernelValues> assemble(const Entries& entries, const Array<Tile>& far,
                                         const Array<Tile>& near,
                                         MemoryPlan& memory) const override {
    return std::make_unique<BandValues>(entries, far, near, settings_, memory);
  }

 private:
  const Settings settings_;
};

}  // namespace

std::unique_ptr<Engine> tiled_engine(const Settings& settings) {
  return std::make_unique<TiledEngine>(settings);
}

}  // namespace hmglib::gpu
