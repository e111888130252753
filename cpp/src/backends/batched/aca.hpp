// The batched adaptive cross approximation: factors with ‖A − u vᵀ‖_F ≤ ε for many blocks at once.
// The method is in compression/aca/rules.hpp, and the batching follows Zaspel, "Algorithmic
// patterns for H-matrices on many-core processors", section 5.4.
//
// Blocks step together until they vote to stop. Ranks differ widely under a tolerance, so whenever
// half of the lines are finished, or the rest need more room, the finished blocks are packed away
// and the others move on to a new stage.
#pragma once

#include "backends/batched/aca_step.hpp"
#include "backends/batched/engine.hpp"

namespace hmglib::HMGLIB_SPACE {

/// A new stage has room for half as many crosses again as its largest rank, and for so many more. A
/// choice between memory and the copying at each new stage.
inline constexpr Index kSpareCrosses = 8;

/// A block as u v^T. The factors are column-major without padding, and v follows u.
struct Crosses {
  double* u;
  Index rank;
  bool dense;  ///< it is cheaper as a dense block, and has rank 0 here
};

struct Factored {
  Array<Crosses> blocks;
  std::vector<Array<double>> storage;
};

inline AcaStage make_stage(Array<AcaState> states, Index capacity) {
  AcaStage stage{std::move(states), {}, capacity};
  const AcaState* const state = stage.states.data();
  for (int side = 0; side < 2; ++side) {
    auto starts = offsets(stage.states.size(),
                          [=] HMGLIB_HD(Index b) { return state[b].block.sides[side].size(); });
    stage.sides[side] = AcaLines(index_map(std::move(starts)), capacity);
  }
  return stage;
}

/// Moves each block's line on `side` to the one nearest its line on the other side.
inline void approach(const Entries& entries, AcaStage& stage, int side) {
  AcaState* const states = stage.states.data();
  const AcaLines::View own = stage.sides[side].view();
  const PointBatch points = entries.sides[side], others = entries.sides[1 - side];
  launch(stage.sides[side].map.size(), [=] HMGLIB_HD(Index t) {
    const AcaState& state = states[own.map.batch(t)];
    own.suspicion[t] =
        -entries.squared_distance(points, state.block.sides[side].begin + own.map.within(t), others,
                                  state.block.sides[1 - side].begin + state.lines[1 - side]);
  });
  const auto summaries = summarize(stage, side);
  const Summary* const summary = summaries.data();
  launch(stage.states.size(), [=] HMGLIB_HD(Index b) {
    states[b].lines[side] = summary[b].suspect.at - own.map.offsets[b];
  });
}

/// Every block starts at its row nearest the other cluster, where a decaying kernel is largest.
inline AcaStage first_stage(const AcaProblem& problem, const FarBlock* blocks, Index count,
                            Index capacity) {
  const auto wanted = select(count, [=] HMGLIB_HD(Index b) { return blocks[b].max_rank > 0; });
  if (wanted.size() == 0) return {};
  const Index* const id = wanted.data();
  const Entries entries = problem.entries;
  const bool decays = problem.decays;
  auto initial = tabulate<AcaState>(wanted.size(), [=] HMGLIB_HD(Index b) {
    AcaState state =
        problem.start(blocks[id[b]], [&](double r2) { return problem.entries.bound(r2); });
    state.id = id[b];
    return state;
  });
  AcaStage stage = make_stage(std::move(initial), capacity);

  approach(entries, stage, 1);
  approach(entries, stage, 0);
  const AcaState* const states = stage.states.data();
  for (int side = 0; side < 2; ++side) {
    const AcaLines::View own = stage.sides[side].view();
    const PointBatch points = entries.sides[side];
    const TreeView others = problem.trees[1 - side];
    launch(stage.sides[side].map.size(), 16, [=] HMGLIB_HD(Index t) {
      const AcaState& state = states[own.map.batch(t)];
      const FarBlock& block = state.block;
      const double r2 = squared_gap(points, block.sides[side].begin + own.map.within(t),
                                    others.box(block.clusters[1 - side]), entries.weights);
      own.bound[t] = decays ? entries.bound(r2) : 1;
      own.gap[t] = kNothingVisited;
      own.suspicion[t] = state.suspicion(side)(own.gap[t], own.bound[t]);
    });
  }
  return stage;
}

/// Packs the factors of the blocks that are done.
inline void retire(AcaStage& stage, Factored& result) {
  const AcaState* const states = stage.states.data();
  Crosses* const crosses = result.blocks.data();
  const Index count = stage.states.size();
  const auto starts = offsets(count, [=] HMGLIB_HD(Index b) {
    const AcaState& state = states[b];
    if (!state.done()) return Index{0};
    crosses[state.id] = {nullptr, state.dense() ? 0 : state.rank, state.dense()};
    return crosses[state.id].rank * (state.block.sides[0].size() + state.block.sides[1].size());
  });
  const Index* const start = starts.data();
  double* const packed = result.storage.emplace_back(starts.get(count)).data();
  for (int side = 0; side < 2; ++side) {
    const AcaLines::View own = stage.sides[side].view();
    launch(stage.sides[side].map.size(), stage.capacity, [=] HMGLIB_HD(Index t) {
      const Index b = own.map.batch(t), i = own.map.within(t);
      if (start[b + 1] == start[b]) return;
      const AcaState& state = states[b];
      const Index size = state.block.sides[side].size();
      double* const to = packed + start[b] + side * state.rank * state.block.sides[0].size();
      const double scale = side == 0 ? state.block.scale : 1;
      for (Index l = 0; l < state.rank; ++l)
        to[l * size + i] = scale * own.factor[l * own.stride + t];
      if (side == 0 && i == 0) crosses[state.id].u = to;
    });
  }
}

/// The blocks that go on.
inline AcaStage next_stage(AcaStage& old, Index capacity) {
  const AcaState* const before = old.states.data();
  const auto active =
      select(old.states.size(), [=] HMGLIB_HD(Index b) { return !before[b].done(); });
  const Index* const origin = active.data();
  AcaStage stage = make_stage(gather(old.states, active), capacity);
  for (int side = 0; side < 2; ++side) {
    const AcaLines::View from = old.sides[side].view(), to = stage.sides[side].view();
    launch(stage.sides[side].map.size(), old.capacity, [=] HMGLIB_HD(Index t) {
      const Index b = origin[to.map.batch(t)], line = from.map.offsets[b] + to.map.within(t);
      to.gap[t] = from.gap[line];
      to.bound[t] = from.bound[line];
      to.suspicion[t] = from.suspicion[line];
      for (Index l = 0; l < before[b].rank; ++l) {
        to.factor[l * to.stride + t] = from.factor[l * from.stride + line];
      }
    });
  }
  return stage;
}

/// Makes room for `capacity` crosses at first.
inline Factored approximate_in_lockstep(const AcaProblem& problem, FarBlocks blocks,
                                        Index capacity) {
  Factored result{Array<Crosses>(blocks.count), {}};
  AcaStage stage = first_stage(problem, blocks.first, blocks.count, capacity);
  while (stage.states.size() > 0) {
    const Vote vote = aca_step(problem.entries, stage, problem.probes);
    if (2 * vote.lines > stage.lines() && vote.rank < stage.capacity) continue;
    retire(stage, result);
    if (vote.lines == 0) break;
    stage = next_stage(stage, vote.rank + kSpareCrosses + vote.rank / 2);
  }
  return result;
}

}  // namespace hmglib::HMGLIB_SPACE
