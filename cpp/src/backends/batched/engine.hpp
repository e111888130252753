// What holds and applies the blocks of a matrix. There are two engines:
//
//   paper_engine.hpp        the paper's batched ACA and GEMV, in every space and for every kernel
//   cuda/tiled_engine.cu    hand-written kernels, for the built-in kernels on a CUDA device
//
// The trees, the partition, nested bases, and the cutting of far blocks into batches serve both.
#pragma once

#include <memory>

#include "backends/batched/vectors.hpp"
#include "compression/aca/stepwise.hpp"
#include "compression/storage.hpp"

namespace hmglib::HMGLIB_SPACE {

/// Some rows and columns of the whole matrix.
struct Tile {
  Range sides[2];
  bool diagonal;        ///< of a symmetric matrix, and so not applied a second time, transposed
  bool single = false;  ///< its kernel values may be evaluated in float32

  /// What it adds to, when applied toward that side.
  HMGLIB_HD Range output(int side) const {
    return side == 0 ? sides[0] : diagonal ? Range{0, 0} : sides[1];
  }
  HMGLIB_HD Range input(int side) const { return side == 0 ? sides[1] : sides[0]; }
  HMGLIB_HD Index entries() const { return sides[0].size() * sides[1].size(); }
};

inline Index count_entries(const Array<Tile>& tiles) {
  const Tile* const tile = tiles.data();
  return total(tiles.size(), [=] HMGLIB_HD(Index b) { return tile[b].entries(); });
}

/// At most what tiles take when they are not stored. Derived from the sizes of either engine's
/// structures: a tile's own, its place in two covers, and the list of its pieces.
inline Index index_bytes(const Array<Tile>& tiles) {
  constexpr Index kTileBytes = 256, kEntriesPerByte = 2048;
  const Tile* const tile = tiles.data();
  return total(tiles.size(), [=] HMGLIB_HD(Index b) {
    return kTileBytes + (tile[b].sides[0].size() + tile[b].sides[1].size()) * 3 / 4 +
           tile[b].entries() / kEntriesPerByte;
  });
}

/// Owns what the pointers of a snapshot refer to.
class HostCopies {
 public:
  template <class T>
  T* keep(std::vector<T> items) {
    const auto copy = std::make_shared<std::vector<T>>(std::move(items));
    copies_.push_back(copy);
    return copy->data();
  }

 private:
  std::vector<std::shared_ptr<const void>> copies_;
};

/// What the cross approximation of all far blocks has in common.
struct AcaProblem {
  Entries entries;
  TreeView trees[2];
  Budget budget;
  bool decays;   ///< the kernel's value at a line's distance from the other cluster bounds it
  Index probes;  ///< small ones in a row that end a block

  /// A block's state before its first step. `bound` is Entries::bound.
  template <class Bound>
  HMGLIB_INLINE AcaState start(const FarBlock& block, const Bound& bound) const {
    AcaState state{};
    state.block = block;
    state.lines[0] = block.sides[0].size() / 2;
    state.visited[0] = state.visited[1] = -1;
    state.sight = HUGE_VAL;
    if (!decays) return state;
    const Index t = block.clusters[0], s = block.clusters[1];
    const double sight =
        aca::sight([&](double r) { return bound(r * r); }, box_distance(trees[0], t, trees[1], s),
                   lesser(trees[0].diameters[t], trees[1].diameters[s]));
    state.sight = sight * sight;
    return state;
  }
};

/// Consecutive far blocks, in this space.
struct FarBlocks {
  const FarBlock* first;
  Index count;
};

/// The factors of some far blocks in format "h".
class FactorBatch {
 public:
  /// The rank of a block that is cheaper dense, and has no factors.
  static constexpr Index kDense = -1;

  virtual ~FactorBatch() = default;
  virtual Array<Index> ranks() const = 0;
  /// Whether no block has factors.
  virtual bool empty() const = 0;
  virtual Index bytes() const = 0;
  virtual void apply(const Product& product) const = 0;
  /// Writes each block's factors to `to`. `blocks` are the batch's own, on the host.
  virtual void download(const FarBlock* blocks, Factors* to, HostCopies& copies) const = 0;
};

/// The blocks of plain kernel values: the couplings of nested bases, and the near field.
class KernelValues {
 public:
  virtual ~KernelValues() = default;
  virtual Index entries(Field field) const = 0;
  virtual Index bytes() const = 0;
  virtual bool all_stored() const = 0;
  virtual bool none_stored() const = 0;
  virtual void apply(const Product& product) const = 0;
};

class Engine {
 public:
  virtual ~Engine() = default;
  /// Whether it uses float32 where that is allowed.
  virtual bool has_single() const = 0;
  /// Whether the two outputs of a symmetric matrix's Product must be different vectors.
  virtual bool sums_sides_apart() const = 0;
  /// An estimate of what a row and a column take while they are approximated to rank 64.
  virtual Index aca_bytes_per_row() const = 0;

  /// A block's factors do not depend on the other blocks of its batch.
  virtual std::unique_ptr<FactorBatch> approximate(const AcaProblem& problem,
                                                   FarBlocks blocks) const = 0;
  /// Copies the given factors of the blocks. `on_host` is a copy of the blocks.
  virtual std::unique_ptr<FactorBatch> upload(const Factors* factors, FarBlocks blocks,
                                              const FarBlock* on_host) const = 0;
  /// Lists the tiles, and stores those that are to be.
  virtual std::unique_ptr<KernelValues> assemble(const Entries& entries, const Array<Tile>& far,
                                                 const Array<Tile>& near,
                                                 MemoryPlan& memory) const = 0;
};

#ifdef __CUDACC__
std::unique_ptr<Engine> tiled_engine(const Settings& settings);
#endif

}  // namespace hmglib::HMGLIB_SPACE
