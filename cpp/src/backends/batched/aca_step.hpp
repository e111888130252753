// One step of the cross approximation, for all blocks of a batch at once.
#pragma once

#include <thrust/iterator/counting_iterator.h>
#include <thrust/iterator/transform_iterator.h>

#include "backends/batched/entries.hpp"
#include "backends/batched/patterns/batch_keys.hpp"
#include "backends/batched/patterns/reduce_by_key.hpp"
#include "compression/aca/stepwise.hpp"

namespace hmglib::HMGLIB_SPACE {

/// Lines per thread. A device reads adjacent lines from adjacent threads, a CPU from one loop.
inline constexpr Index kRun = kSeparateMemory ? 1 : 256;

/// The rows, or the columns, of all blocks, end to end.
struct AcaLines {
  struct View {
    IndexMap::View map;
    Index stride;
    double* factor;     ///< rank-major: cross l has factor[l * stride + line]
    double* residual;   ///< along the other side's line of this step
    double* gap;        ///< the squared distance to the nearest visited line
    double* bound;      ///< on the line's entries, or 1
    double* suspicion;  ///< how much it deserves the next probe
  };
  static constexpr Index kWorkArrays = 4;

  AcaLines() = default;
  // An odd number of cache lines apart, the crosses do not compete for the same cache sets.
  AcaLines(IndexMap lines, Index capacity)
      : map(std::move(lines)),
        stride(round_up(map.size(), 16) + 8),
        values((kWorkArrays + capacity) * stride) {}

  View view() {
    double* const at = values.data();
    return {map.view(),      stride,         at + kWorkArrays * stride, at, at + stride,
            at + 2 * stride, at + 3 * stride};
  }

  IndexMap map;
  Index stride = 0;
  Array<double> values;  ///< the work arrays, then the factor
};

/// Blocks under approximation, with room for `capacity` crosses each.
struct AcaStage {
  Array<AcaState> states;
  AcaLines sides[2];
  Index capacity = 0;

  Index lines() const { return sides[0].map.size() + sides[1].map.size(); }
};

struct Summarize {
  const double *residual, *suspicion;
  HMGLIB_HD Summary operator()(Index t) const {
    return {residual[t] * residual[t], {std::fabs(residual[t]), t}, {suspicion[t], t}};
  }
};

/// A summary per block, whose positions are still counted across the batch.
inline Array<Summary> summarize(AcaStage& stage, int side) {
  const AcaLines::View own = stage.sides[side].view();
  const auto terms = thrust::make_transform_iterator(thrust::counting_iterator<Index>(0),
                                                     Summarize{own.residual, own.suspicion});
  return reduce_by_key<Summary>(stage.sides[side].map.keys, terms, stage.states.size(),
                                MergeSummaries())
      .values;
}

HMGLIB_INLINE Summary within_block(Summary summary, Index offset) {
  summary.peak.at -= offset;
  summary.suspect.at -= offset;
  return summary;
}

/// The residual at all lines of `side`, along each block's current line of the other side.
inline void compute_residuals(const Entries& entries, AcaStage& stage, int side) {
  const AcaState* const states = stage.states.data();
  const AcaLines::View own = stage.sides[side].view(), other = stage.sides[1 - side].view();
  for_entries(
      entries, stage.sides[side].map.size(),
      [=] HMGLIB_HD(Index t) {
        const AcaState& state = states[own.map.batch(t)];
        if (state.done()) return EntryPair{-1, -1};
        const Index moving = state.block.sides[side].begin + own.map.within(t);
        const Index fixed = state.block.sides[1 - side].begin + state.lines[1 - side];
        return side == 0 ? EntryPair{moving, fixed} : EntryPair{fixed, moving};
      },
      [=] HMGLIB_HD(Index t, double value) { own.residual[t] = value; });
  const Index count = stage.sides[side].map.size();
  launch(divide_up(count, kRun), kRun * stage.capacity / 2, [=] HMGLIB_HD(Index run) {
    const Index end = lesser((run + 1) * kRun, count);
    for (Index t = run * kRun, size = 0; t < end; t += size) {
      const Index b = own.map.batch(t);
      const AcaState& state = states[b];
      size = kRun == 1 ? 1 : lesser(end, own.map.offsets[b + 1]) - t;
      if (state.done()) continue;
      double sums[kRun];
      for (Index i = 0; i < size; ++i) sums[i] = own.residual[t + i];
      const double* const weights = other.factor + other.map.offsets[b] + state.lines[1 - side];
      for (Index l = 0; l < state.rank; ++l) {
        const double *const cross = own.factor + l * own.stride + t, w = weights[l * other.stride];
        for (Index i = 0; i < size; ++i) sums[i] -= cross[i] * w;
      }
      // The pivot is left out, so that the column's peak names the next row.
      const Index pivot = side == 0 && state.crossing ? state.lines[0] - own.map.within(t) : -1;
      for (Index i = 0; i < size; ++i) own.residual[t + i] = i == pivot ? 0 : sums[i];
    }
  });
}

/// Keeps the residuals that became a cross, and ranks the lines for the next probe.
inline void commit(const Entries& entries, AcaStage& stage, int side) {
  const AcaState* const states = stage.states.data();
  const AcaLines::View own = stage.sides[side].view();
  const PointBatch points = entries.sides[side];
  launch(stage.sides[side].map.size(), 4, [=] HMGLIB_HD(Index t) {
    const AcaState& state = states[own.map.batch(t)];
    const Index i = own.map.within(t), visited = state.visited[side];
    if (state.added) {
      own.factor[(state.rank - 1) * own.stride + t] = side == 1 ? own.residual[t]
                                                      : i == visited
                                                          ? 1
                                                          : own.residual[t] / state.pivot;
    }
    if (state.done()) return;
    const Index first = state.block.sides[side].begin;
    const auto gap_with = [&](Index line) {
      return lesser(own.gap[t], entries.squared_distance(points, first + i, points, first + line));
    };
    if (visited >= 0) own.gap[t] = gap_with(visited);
    // The row that is about to be probed must not be the choice after it as well.
    const bool pending = side == 0 && state.mode == AcaState::Mode::probing;
    own.suspicion[t] =
        state.suspicion(side)(pending ? gap_with(state.lines[0]) : own.gap[t], own.bound[t]);
  });
}

struct Vote {
  Index lines;  ///< of the blocks that go on
  Index rank;   ///< the largest among them
};

inline Vote aca_step(const Entries& entries, AcaStage& stage, Index probes) {
  AcaState* const states = stage.states.data();
  const AcaLines::View rows = stage.sides[0].view(), cols = stage.sides[1].view();

  // v = A[i, :] − Σ_l u_l[i] v_l
  compute_residuals(entries, stage, 1);
  const auto row_summaries = summarize(stage, 1);
  const Summary* const row = row_summaries.data();
  launch(stage.states.size(), [=] HMGLIB_HD(Index b) {
    AcaState& state = states[b];
    state.added = false;
    state.visited[0] = state.visited[1] = -1;
    if (state.done()) return;
    state.choose_column(within_block(row[b], cols.map.offsets[b]), cols.residual[row[b].peak.at]);
  });

  // u = (A[:, j] − Σ_l u_l v_l[j]) / v[j]
  compute_residuals(entries, stage, 0);
  const auto column_summaries = summarize(stage, 0);
  const Summary* const column = column_summaries.data();
  Array<Vote> votes(1);
  Vote* const vote = votes.data();
  launch(stage.states.size(), [=] HMGLIB_HD(Index b) {
    AcaState& state = states[b];
    if (!state.done()) state.choose_row(within_block(column[b], rows.map.offsets[b]), probes);
    if (state.done()) return;
    atomic_add(&vote->lines, state.block.sides[0].size() + state.block.sides[1].size());
    atomic_max(&vote->rank, state.rank);
  });
  commit(entries, stage, 0);
  commit(entries, stage, 1);
  return votes.get(0);
}

}  // namespace hmglib::HMGLIB_SPACE
