// A matrix on a batched back end.
#pragma once

#include "backends/batched/paper_engine.hpp"
#include "backends/batched/parts.hpp"
#include "backends/batched/resident.hpp"
#include "backends/batched/row_norms.hpp"
#include "compression/nested/on_host.hpp"
#include "compression/planning.hpp"
#include "compression/precision.hpp"
#include "geometry/block_partition.hpp"
#include "geometry/cluster_tree.hpp"

namespace hmglib::HMGLIB_SPACE {

/// Whoever fixes the rank or tunes the batches asks for the paper's algorithms. A caller's device
/// code gives its entries in batches, so it needs them too.
inline std::unique_ptr<Engine> choose_engine([[maybe_unused]] const PreparedKernel& kernel,
                                             const Settings& settings) {
#ifdef __CUDACC__
  if (settings.rank == 0 && !tunes_batches(settings) && !kernel.source()) {
    return tiled_engine(settings);
  }
#endif
  return std::make_unique<PaperEngine>(settings);
}

inline void mark_single(Array<Block>& list, const SingleRule& rule) {
  Block* const blocks = list.data();
  launch(list.size(),
         [=] HMGLIB_HD(Index b) { blocks[b].single = rule.is_safe(blocks[b].row, blocks[b].col); });
}

/// Formats "h" and "h2". In the second, the trees that it is made with need no clusters.
class BatchedOperator : public ResidentOperator {
 public:
  using ResidentOperator::ResidentOperator;
  ~BatchedOperator() override {
    release_all([&] { parts_ = {}; });
  }

  void compress(const Budget& budget, const Context& context) override {
    call("compressing", context, [&] {
      parts_ = {};
      if (rows == 0 || cols == 0) return summarize_parts();
      if (settings.format == Format::h) return compress_flat(budget);
      Snapshot built =
          nest_on_host(kernel, settings, to_host(trees_[0]), to_host(trees_[1]), budget);
      trees_[0] = from_host(std::move(built.row_tree));
      trees_[1] = from_host(std::move(built.col_tree));
      adopt(built);
    });
  }

  /// In place of compress, and within a Scope. The trees of the snapshot are not used.
  void adopt(const Snapshot& snapshot) {
    if (rows == 0 || cols == 0) return summarize_parts();
    MemoryPlan memory = plan_memory();
    parts_.partition = {Array<Block>(snapshot.partition.far),
                        Array<Block>(snapshot.partition.near)};
    if (settings.format == Format::h2) {
      parts_.bases[0] = upload_bases(snapshot.row_bases, tree(0));
      if (!settings.symmetric) parts_.bases[1] = upload_bases(snapshot.col_bases, tree(1));
      memory.require(parts_.bytes(), "its bases");
    } else {
      list_far(memory);
      upload_factors(*engine_, parts_.low_rank, snapshot.factors, far_batch_size(), memory);
    }
    assemble_blocks(memory);
  }

  void multiply_ordered(double* x, double* y, Index width, bool transposed,
                        const Context& context) const override {
    const ConstView v = view(x, transposed ? rows : cols, width);
    const View out = view(y, transposed ? cols : rows, width);
    call("multiplying", context, [&] { multiply_blocks(v, out, transposed, true); });
  }

  Stats stats() const override { return stats_; }

  std::vector<BlockInfo> blocks() const override {
    const Scope scope(device_, nullptr);
    return list_blocks(parts_, locator()).to_host();
  }

  Snapshot snapshot(const Context& context) const override {
    Snapshot result = ResidentOperator::snapshot(context);
    result.complete = parts_.low_rank.all_stored();
    if (!result.complete) return result;
    call("copying", context, [&] {
      const auto copies = std::make_shared<HostCopies>();
      result.partition = {parts_.partition.far.to_host(), parts_.partition.near.to_host()};
      result.factors = download_factors(parts_.low_rank, *copies);
      result.row_bases = download_bases(parts_.bases[0], *copies);
      result.col_bases = download_bases(parts_.bases[1], *copies);
      result.owner = copies;
    });
    return result;
  }

 private:
  /// Blocks are split as if for so many workers. A batch holds at least one block, so this bounds
  /// its workspace.
  static constexpr Index kFewestBatches = 8;

  const DeviceBases& bases(int side) const { return parts_.bases[settings.symmetric ? 0 : side]; }

  /// The points that the elements of a side's vectors stand for.
  PointBatch extended_points(int side) const {
    const PointCopy& extended = bases(side).extended_points;
    return extended.indices.size() > 0 ? extended.view() : points_of(tree(side));
  }
  Entries entries() const { return kernel_.between(extended_points(0), extended_points(1)); }
  Locator locator() const {
    return {tree(0).clusters.data(), tree(1).clusters.data(), bases(0).skeletons.data(),
            bases(1).skeletons.data(), settings.symmetric};
  }

  void multiply_within_scope(ConstView v, View out, bool transposed) const override {
    multiply_blocks(v, out, transposed, false);
  }

  /// `ordered` is for multiply_ordered.
  void multiply_blocks(ConstView v, View out, bool transposed, bool ordered) const {
    const int to = transposed, from = !transposed;
    const auto order = [&](int side) { return ordered ? nullptr : tree(side).order.data(); };
    const OwnedVectors x = load_vectors(v, order(from), extended_points(from).count);
    const OwnedVectors y(extended_points(to).count, v.cols);
    if (v.cols == 0) return;
    const bool apart = settings.symmetric && engine_->sums_sides_apart();
    const OwnedVectors mirrored(apart ? y.view.length : 0, v.cols);
    Product product{x.view, {y.view, settings.symmetric && !apart ? y.view : mirrored.view}};
    if (transposed && !settings.symmetric) std::swap(product.y[0], product.y[1]);
    bases(from).upward(x.view);
    apply(*engine_, parts_.low_rank, product);
    if (parts_.values) parts_.values->apply(product);
    add_vectors(mirrored.view, y.view);
    bases(to).downward(y.view);
    store_vectors(y.view, order(to), ordered ? 1 : kernel.variance(), out);
  }

  MemoryPlan plan_memory() const {
    MemoryPlan memory(settings, free_memory());
    memory.require(bytes_in_trees(), "its points and trees");
    return memory;
  }

  Index far_batch_size() const { return aca_batch_size(settings, engine_->aca_bytes_per_row()); }

  void compress_flat(const Budget& budget) {
    MemoryPlan memory = plan_memory();
    Job::phase("partitioning");
    const Array<double> norms = partition(budget);
    const auto near = tiles_of(parts_.partition.near, locator());
    const bool single = engine_->has_single() && budget.allows_single();
    if (must_store(settings.store, Field::near)) {
      memory.foresee(element_bytes(single) * count_entries(near), "its dense blocks");
    }
    list_far(memory);

    Job::phase("compressing");
    LowRankBlocks& far = parts_.low_rank;
    const bool irregular = kernel.is_irregular();
    if (budget.tol > 0)
      divide_error(far.blocks, norms, rows, settings.symmetric, irregular, budget);
    far.problem = {entries(),
                   {tree(0).view(), tree(1).view()},
                   budget,
                   kernel.decays(),
                   AcaState::kStepsPerRandomProbe * aca::random_probes(budget, irregular)};
    // The near field's index must still fit after the factors have taken what is spare.
    const Index reserved =
        settings.store != Store::automatic
            ? 0
            : index_bytes(near) + index_bytes(tiles_of(parts_.partition.far, locator()));
    memory.spend(reserved);
    const auto dense = compress_far(*engine_, far, settings, far_batch_size(), memory);
    memory.spend(bytes_in(dense) - reserved);
    append(parts_.partition.near, dense);
    if (single) {
      mark_single(parts_.partition.near,
                  {kernel, budget, norms.data(), tree(0), tree(1), settings.symmetric});
    }
    assemble_blocks(memory);
  }

  /// Sets the partition, and returns RowNorms::least unless the rank is fixed.
  Array<double> partition(const Budget& budget) {
    RowNorms norms;
    if (budget.tol > 0) {
      norms = complete_row_norms(kernel, tree(0).clusters.to_host(), cols, settings.square, budget,
                                 sample_leaf_norms(entries(), tree(0), tree(1)).to_host());
    }
    Array<double> least(norms.least);
    const Array<double> greatest(norms.greatest), cutoffs(norms.cutoffs);
    const Admissibility rule = choose_admissibility(kernel, kernel_.features(), settings, budget,
                                                    {least.data(), greatest.data(), cutoffs.data()},
                                                    rows + cols, kFewestBatches);
    parts_.partition =
        partition_blocks(tree(0).view(), tree(1).view(), tree(1).clusters.size(), rule);
    return least;
  }

  void list_far(MemoryPlan& memory) {
    parts_.low_rank =
        list_far_blocks(parts_.partition.far, tree(0).view(), tree(1).view(), settings);
    memory.require(parts_.bytes(), "its list of blocks");
  }

  /// Lists the blocks of kernel values, and stores those that are to be.
  void assemble_blocks(MemoryPlan& memory) {
    Job::phase("storing");
    const bool nested = settings.format == Format::h2;
    parts_.values = engine_->assemble(
        entries(), nested ? tiles_of(parts_.partition.far, locator()) : Array<Tile>(),
        tiles_of(parts_.partition.near, locator()), memory);
    summarize_parts();
    trim_workspace();
  }

  void summarize_parts() {
    stats_ = count_parts(parts_, locator());
    describe_trees(trees_[0], trees_[1], stats_);
    stats_.bytes = bytes_in_trees() + parts_.bytes();
    stats_.store = store_in_effect(settings.store, parts_);
  }

  const std::unique_ptr<Engine> engine_ = choose_engine(kernel, settings);
  Parts parts_;
  Stats stats_;
};

}  // namespace hmglib::HMGLIB_SPACE
