// The paper's engine: a batched ACA, and products by batched GEMV. All of it is in float64.
#pragma once

#include "backends/batched/aca.hpp"
#include "backends/batched/kernel_blocks.hpp"

namespace hmglib::HMGLIB_SPACE {

/// Each factor maps a block's slots, one per cross, to the points of its side.
class PanelFactors : public FactorBatch {
 public:
  PanelFactors(Factored factors, const FarBlock* blocks) : factors_(std::move(factors)) {
    lay_out(blocks);
  }

  /// Not part of the constructor, in which nvcc allows no launched lambda.
  void lay_out(const FarBlock* blocks) {
    const Crosses* const crosses = factors_.blocks.data();
    const Index count = factors_.blocks.size();
    const auto slots = offsets(count, [=] HMGLIB_HD(Index b) { return crosses[b].rank; });
    const Index* const slot = slots.data();
    slots_ = slots.get(count);
    for (int side = 0; side < 2; ++side) {
      sides_[side] = make_panel_batch(tabulate<Panel>(count, [=] HMGLIB_HD(Index b) {
        const Range points = blocks[b].sides[side];
        return Panel{{{points, {slot[b], slot[b + 1]}}, false},
                     crosses[b].u + side * crosses[b].rank * blocks[b].sides[0].size(),
                     points.size()};
      }));
    }
  }

  Array<Index> ranks() const override {
    const Crosses* const crosses = factors_.blocks.data();
    return tabulate<Index>(factors_.blocks.size(), [=] HMGLIB_HD(Index b) {
      return crosses[b].dense ? kDense : crosses[b].rank;
    });
  }

  bool empty() const override { return slots_ == 0; }

  Index bytes() const override {
    Index bytes = bytes_in(factors_.blocks) + sides_[0].bytes() + sides_[1].bytes();
    for (const Array<double>& part : factors_.storage) bytes += bytes_in(part);
    return bytes;
  }

  void apply(const Product& product) const override {
    for (int side = 0; side < 2; ++side) {
      if (!product.adds_to(side)) continue;
      // y += U (V^T x), or with the two exchanged
      const OwnedVectors reduced(slots_, product.x.width);
      apply_panels(sides_[1 - side], 1, product.x, reduced.view);
      apply_panels(sides_[side], 0, reduced.view, product.y[side]);
    }
  }

  void download(const FarBlock* blocks, Factors* to, HostCopies& copies) const override {
    const auto crosses = factors_.blocks.to_host();
    for (const Array<double>& part : factors_.storage) {
      const double *const begin = part.data(), *const copy = copies.keep(part.to_host());
      for (Index b = 0; b < length(crosses); ++b) {
        const std::less<const double*> before;
        if (before(crosses[b].u, begin) || !before(crosses[b].u, begin + part.size())) continue;
        const Index m = blocks[b].sides[0].size(), n = blocks[b].sides[1].size();
        const Index rank = crosses[b].rank;
        const double* const u = copy + (crosses[b].u - begin);
        if (rank > 0) to[b] = {rank, 1, {u, false, m}, {u + rank * m, false, n}};
      }
    }
  }

 private:
  Factored factors_;
  PanelBatch sides_[2];
  Index slots_ = 0;
};

class PanelValues : public KernelValues {
 public:
  PanelValues(const Entries& entries, const Array<Tile>& far, const Array<Tile>& near,
              const Settings& settings, MemoryPlan& memory)
      : entries_(entries) {
    const Index batch_size = dense_batch_size(settings);
    far_ = plan_kernel_blocks(far, batch_size);
    near_ = plan_kernel_blocks(near, batch_size);
    Index reserved = index_bytes(far_.tiles) + index_bytes(near_.tiles);
    const bool may_fuse = !entries.source && !tunes_dense(settings);
    store_kernel_values(settings.store, element_bytes(false) * far_.entries,
                        element_bytes(false) * near_.entries, memory,
                        [&](Field field, Index allowance) {
                          KernelBlocks& blocks = field == Field::far ? far_ : near_;
                          store_kernel_blocks(blocks, entries, allowance - reserved, may_fuse);
                          reserved -= index_bytes(blocks.tiles);
                          return blocks.bytes();
                        });
  }

  Index entries(Field field) const override { return (field == Field::far ? far_ : near_).entries; }
  Index bytes() const override { return far_.bytes() + near_.bytes(); }
  bool all_stored() const override { return far_.all_stored() && near_.all_stored(); }
  bool none_stored() const override { return far_.stored.empty() && near_.stored.empty(); }

  void apply(const Product& product) const override {
    HMGLIB_SPACE::apply(far_, entries_, product);
    HMGLIB_SPACE::apply(near_, entries_, product);
  }

 private:
  Entries entries_;
  KernelBlocks far_, near_;
};

class PaperEngine : public Engine {
 public:
  explicit PaperEngine(const Settings& settings) : settings_(settings) {}

  bool has_single() const override { return false; }
  /// A batch adds all of one side before the other, so in one vector the order would depend on it.
  bool sums_sides_apart() const override { return true; }
  Index aca_bytes_per_row() const override { return 4096; }

  std::unique_ptr<FactorBatch> approximate(const AcaProblem& problem,
                                           FarBlocks blocks) const override {
    const Index rank = settings_.rank;
    const Index capacity = rank > 0 ? lesser(rank, kMostFirstCrosses) : kFirstCrosses;
    return std::make_unique<PanelFactors>(approximate_in_lockstep(problem, blocks, capacity),
                                          blocks.first);
  }

  std::unique_ptr<FactorBatch> upload(const Factors* factors, FarBlocks blocks,
                                      const FarBlock* on_host) const override {
    std::vector<double> values;
    std::vector<Index> starts;
    for (Index b = 0; b < blocks.count; ++b) {
      poll();
      starts.push_back(length(values));
      append_rows(values, factors[b].u, factors[b].rank, on_host[b].sides[0].size(), 1);
      append_rows(values, factors[b].v, factors[b].rank, on_host[b].sides[1].size(),
                  factors[b].scale);
    }
    Factored factored;
    double* const first = factored.storage.emplace_back(std::move(values)).data();
    std::vector<Crosses> crosses;
    for (Index b = 0; b < blocks.count; ++b) {
      crosses.push_back({first + starts[b], factors[b].rank, false});
    }
    factored.blocks = Array<Crosses>(crosses);
    return std::make_unique<PanelFactors>(std::move(factored), blocks.first);
  }

  std::unique_ptr<KernelValues> assemble(const Entries& entries, const Array<Tile>& far,
                                         const Array<Tile>& near,
                                         MemoryPlan& memory) const override {
    return std::make_unique<PanelValues>(entries, far, near, settings_, memory);
  }

 private:
  /// The crosses that a batch has room for at first, under a tolerance and at most under a fixed
  /// rank. Choices between memory and copying, which do not change the result.
  static constexpr Index kFirstCrosses = 12, kMostFirstCrosses = 32;

  static void append_rows(std::vector<double>& to, Stored matrix, Index rows, Index cols,
                          double scale) {
    matrix.visit([&](const auto* from) {
      for (Index i = 0; i < rows; ++i) {
        for (Index j = 0; j < cols; ++j) to.push_back(scale * from[i * matrix.stride + j]);
      }
    });
  }

  const Settings settings_;
};

}  // namespace hmglib::HMGLIB_SPACE
