// A matrix on the "cpu" back end. With E the extension of a vector by nested bases,
//
//   K = E_rowsᵀ (near blocks + couplings + low-rank blocks) E_cols.
//
// Format "h" has no couplings and E = I. Format "h2" has no low-rank blocks.
#pragma once

#include "backends/cpu/host_operator.hpp"
#include "backends/cpu/kernel_blocks.hpp"
#include "backends/cpu/low_rank_blocks.hpp"
#include "compression/nested/skeletonize.hpp"

namespace hmglib {

class CpuOperator : public HostOperator {
 public:
  using HostOperator::HostOperator;

  void compress(const Budget& budget, const Context& context) override;
  void multiply(ConstView v, View out, bool transposed, const Context& context) const override;
  void multiply_ordered(double* x, double* y, Index width, bool transposed,
                        const Context&) const override {
    apply(x, y, width, transposed);
  }
  std::vector<double> product_rows(const std::vector<Index>& which, ConstView v,
                                   const Context& context) const override;
  Stats stats() const override;
  std::vector<BlockInfo> blocks() const override;
  Snapshot snapshot(const Context& context) const override;
  /// In place of compress. The trees of the snapshot are not used.
  void restore(Snapshot snapshot);
  /// The rest of compress in format "h", once the blocks are chosen.
  void compress_flat(Partition partition, const FlatBudget& budget);

 private:
  /// All that a compression makes. A format leaves the other format's parts empty.
  struct Parts {
    Partition partition;
    KernelBlocks near;
    LowRankBlocks low_rank;
    BasisPair bases;
    KernelBlocks couplings;
  };

  const NestedBases& col_bases() const {
    return settings.symmetric ? parts_.bases.rows : parts_.bases.cols;
  }
  ExtendedPoints row_points() const {
    return {points_of(row_tree()), parts_.bases.rows.points.points()};
  }
  ExtendedPoints col_points() const { return {points_of(col_tree()), col_bases().points.points()}; }

  MemoryPlan plan_memory(const Budget& budget) const;
  void apply(double* x, double* y, Index width, bool transposed) const;
  Tile tile(const Block& block) const;
  KernelBlocks kernel_blocks(const std::vector<Block>& list) const;
  std::vector<Tile> tiles_of_rows(const std::vector<Index>& positions) const;
  void assemble(MemoryPlan& memory);
  Index geometry_bytes() const;

  Parts parts_;
  mutable BufferCache workspaces_;
};

}  // namespace hmglib
