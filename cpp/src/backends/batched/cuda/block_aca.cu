// A block of threads runs one block's whole cross approximation within a launch.
//
// The method is in compression/aca/rules.hpp, and the decisions are those of AcaState, as in the
// paper's batched version. Here no block waits for another, and the host is not asked after each
// step. A block comes back to the host early only if it has outgrown its room, or has run for so
// long that the user may want to interrupt. It then goes on in the next round from where it was.
#include <algorithm>

#include "backends/batched/cuda/block_aca.hpp"

namespace hmglib::gpu {
namespace {

// All of these are choices. Only the numbers of threads change the result, by rounding.

/// A block of the matrix gets the first number of threads that leaves each at most kLinesPerThread
/// rows and columns, or else the last.
constexpr int kMostThreads = 512, kThreads[] = {32, 128, kMostThreads}, kLinesPerThread = 8;
/// The crosses that a block has room for at first: most need no more on a surface at tol 1e-6.
constexpr Index kFirstCrosses = 32;
/// A round has as many steps as read so many numbers in all, or in its largest block, but at least
/// kFewestSteps. Each is a few tenths of a second, at 1000 GB/s and at one multiprocessor's 50.
constexpr Index kRoundReads = Index{1} << 35, kBlockReads = Index{1} << 31, kFewestSteps = 4;
/// Evaluating an entry counts as reading so many numbers.
constexpr Index kReadsPerEntry = 16;
constexpr int kPackingThreads = 256;

/// A block's arrays. Each has an element per row, and then one per column.
struct Room {
  static constexpr Index kWorkArrays = 2;

  double* data;
  Index lines;

  /// The squared distance to the nearest visited line.
  __device__ double* gaps() const { return data; }
  /// On the line's entries, or 1.
  __device__ double* bounds() const { return data + lines; }
  /// u, then v. The first that is not in use holds the residuals of the current step.
  __device__ double* cross(Index l) const { return data + (kWorkArrays + l) * lines; }
};

struct AcaJob {
  Index block;  ///< within the batch
  Index capacity;
  Room room;
  const double* previous;  ///< its room in the round before, or null
};

struct Outcome {
  Index rank;
  double norm;
  bool done, dense;
};

// These take a copy of the problem's Entries in global memory. They are not inlined, so that there
// is one copy of the formulas.

HMGLIB_HD __noinline__ double radial_entry(const Entries* entries, double r2) {
  return entries->at(r2);
}

__device__ __noinline__ double composite_entry(const Entries* entries, Index row, Index col,
                                               double r2) {
  return entries->from_points(entries->sides[0], row, entries->sides[1], col, r2);
}

/// Entries::bound, through the same copy.
struct Bound {
  const Entries* entries;

  HMGLIB_INLINE double operator()(double r2) const {
    return entries->envelope ? entries->bound(r2) : radial_entry(entries, r2);
  }
};

__device__ __forceinline__ Summary no_lines() { return {0, {-HUGE_VAL, 0}, {-HUGE_VAL, 0}}; }

__device__ __forceinline__ Summary merge_in_warp(Summary own) {
#pragma unroll 1
  for (int step = kWarp / 2; step > 0; step /= 2) {
    const auto other = [=](auto value) { return __shfl_xor_sync(kAllLanes, value, step); };
    const auto best = [=](Best b) { return Best{other(b.value), other(static_cast<int>(b.at))}; };
    own = MergeSummaries()(own, {other(own.squares), best(own.peak), best(own.suspect)});
  }
  return own;
}

/// Calls decide(the summary of all threads') in one thread, with barriers before and after.
template <class Decide>
__device__ __forceinline__ void merge_and_decide(Summary own, Summary* of_warps, Decide decide) {
  own = merge_in_warp(own);
  if (threadIdx.x % kWarp == 0) of_warps[threadIdx.x / kWarp] = own;
  __syncthreads();
  if (threadIdx.x < kWarp && blockDim.x > kWarp) {
    own = merge_in_warp(threadIdx.x < blockDim.x / kWarp ? of_warps[threadIdx.x] : no_lines());
  }
  if (threadIdx.x == 0) decide(own);
  __syncthreads();
}

/// A point with its first axes in registers.
struct HeldPoint {
  static constexpr int kAxes = 3;

  __device__ __forceinline__ HeldPoint(const PointBatch& all, Index position)
      : points(all), i(position) {
#pragma unroll
    for (int a = 0; a < kAxes; ++a)
      held[a] = a < all.dimension ? all.coordinates[a * all.stride + i] : 0;
  }

  const PointBatch& points;
  Index i;
  double held[kAxes];
};

/// Squared distances in length scales.
struct Metric {
  __device__ __forceinline__ explicit Metric(const Entries& of) : entries(of) {
#pragma unroll
    for (int a = 0; a < HeldPoint::kAxes; ++a)
      weights[a] = a < of.sides[0].dimension ? of.weights[a] : 0;
  }

  __device__ __forceinline__ double operator()(const HeldPoint& p, const HeldPoint& q) const {
    double sum = 0;
#pragma unroll
    for (int a = 0; a < HeldPoint::kAxes; ++a) {
      const double difference = (p.held[a] - q.held[a]) * weights[a];
      sum = fma(difference, difference, sum);
      if (a + 1 == p.points.dimension) return sum;
    }
    return entries.squared_distance(p.points, p.i, q.points, q.i, HeldPoint::kAxes, sum);
  }

  const Entries& entries;
  double weights[HeldPoint::kAxes];
};

/// The rows of a block, or its columns. Threads take lines in turn.
template <int side>
struct Lines {
  const AcaProblem& problem;
  const Entries* entries;
  const AcaState& state;
  Room room;

  __device__ int count() const { return static_cast<int>(state.block.sides[side].size()); }
  /// Where a side starts in the block's arrays.
  __device__ Index start(int of) const { return of * state.block.sides[0].size(); }

  __device__ __forceinline__ HeldPoint point(int of, Index line) const {
    return {of == 0 ? problem.entries.sides[0] : problem.entries.sides[1],
            state.block.sides[of].begin + line};
  }

  /// Sets up the work arrays, and suspects the line that is nearest to the other side's.
  __device__ __forceinline__ Summary begin() const {
    const Interval* const box = problem.trees[1 - side].box(state.block.clusters[1 - side]);
    const Metric apart(problem.entries);
    const HeldPoint fixed = point(1 - side, state.lines[1 - side]);
    Summary own = no_lines();
    for (int t = threadIdx.x; t < count(); t += blockDim.x) {
      const double r2 = squared_gap(problem.entries.sides[side], state.block.sides[side].begin + t,
                                    box, problem.entries.weights);
      room.bounds()[start(side) + t] = problem.decays ? Bound{entries}(r2) : 1;
      room.gaps()[start(side) + t] = kNothingVisited;
      const double nearness = -apart(point(side, t), fixed);
      if (nearness > own.suspect.value) own.suspect = {nearness, t};
    }
    return own;
  }

  /// What the end of the last step means for the choice of probes.
  struct Probing {
    Suspicion suspicion;
    int visited, pending;  ///< or -1
  };
  __device__ __forceinline__ Probing probing() const {
    // The row that is about to be probed must not be the choice after it as well.
    const bool pending = side == 0 && state.mode == AcaState::Mode::probing;
    return {state.suspicion(side), static_cast<int>(state.visited[side]),
            pending ? static_cast<int>(state.lines[0]) : -1};
  }

  /// The residual along the other side's line. Line `left_out` does not count in the summary.
  __device__ __forceinline__ Summary residuals(const Probing& probing, int left_out) const {
    const int rank = static_cast<int>(state.rank), lines = count();
    const Index first = start(side);
    const double* const weights = room.cross(0) + start(1 - side) + state.lines[1 - side];
    const Metric apart(problem.entries);
    const HeldPoint fixed = point(1 - side, state.lines[1 - side]);
    const HeldPoint visited = point(side, max(probing.visited, 0));
    Summary own = no_lines();
    for (int t = threadIdx.x; t < lines; t += blockDim.x) {
      const HeldPoint line = point(side, t);
      const double r2 = apart(line, fixed);
      double residual = problem.entries.is_radial() ? radial_entry(entries, r2)
                        : side == 0                 ? composite_entry(entries, line.i, fixed.i, r2)
                                                    : composite_entry(entries, fixed.i, line.i, r2);
      double* cross = room.cross(0) + first + t;
      const double* weight = weights;
#pragma unroll 4
      for (int l = 0; l < rank; ++l, cross += room.lines, weight += room.lines) {
        residual = fma(-*cross, *weight, residual);
      }
      *cross = residual = t == left_out ? 0 : residual;
      own.squares = fma(residual, residual, own.squares);
      if (fabs(residual) > own.peak.value) own.peak = {fabs(residual), t};

      double gap = room.gaps()[first + t];
      if (probing.visited >= 0) {
        room.gaps()[first + t] = gap = lesser(gap, apart(line, visited));
      }
      if (probing.pending >= 0) gap = lesser(gap, apart(line, point(side, probing.pending)));
      const double suspicion = probing.suspicion(gap, room.bounds()[first + t]);
      if (suspicion > own.suspect.value) own.suspect = {suspicion, t};
    }
    return own;
  }
};

__global__ void __launch_bounds__(kMostThreads, 1)
    approximate_blocks(AcaProblem problem, const Entries* entries, const FarBlock* blocks,
                       const AcaJob* jobs, Index steps, AcaState* states, Outcome* outcomes) {
  __shared__ AcaState state;
  __shared__ Summary of_warps[kMostThreads / kWarp];
  const AcaJob job = jobs[blockIdx.x];
  const Room room = job.room;
  const Lines<0> rows{problem, entries, state, room};
  const Lines<1> columns{problem, entries, state, room};
  if (threadIdx.x == 0) {
    state = job.previous ? states[job.block] : problem.start(blocks[job.block], Bound{entries});
  }
  __syncthreads();
  if (job.previous) {
    const Index used = (Room::kWorkArrays + state.rank) * room.lines;
    for (Index t = threadIdx.x; t < used; t += blockDim.x) room.data[t] = job.previous[t];
    __syncthreads();
  } else {
    // It starts at its row nearest the other cluster, where a decaying kernel is largest.
    merge_and_decide(columns.begin(), of_warps,
                     [&](const Summary& all) { state.lines[1] = all.suspect.at; });
    merge_and_decide(rows.begin(), of_warps,
                     [&](const Summary& all) { state.lines[0] = all.suspect.at; });
  }

  for (Index step = 0; step < steps && !state.done() && state.rank < job.capacity; ++step) {
    double* const cross = room.cross(state.rank);
    const auto row_probing = rows.probing();

    // v = A[i, :] − Σ_l u_l[i] v_l
    merge_and_decide(columns.residuals(columns.probing(), -1), of_warps, [&](const Summary& row) {
      state.added = false;
      state.visited[0] = state.visited[1] = -1;
      state.choose_column(row, cross[columns.start(1) + row.peak.at]);
    });
    if (state.done()) break;

    // u = (A[:, j] − Σ_l u_l v_l[j]) / v[j], whose peak apart from the pivot names the next row
    const int pivot = state.crossing ? static_cast<int>(state.lines[0]) : -1;
    merge_and_decide(rows.residuals(row_probing, pivot), of_warps,
                     [&](const Summary& column) { state.choose_row(column, problem.probes); });
    if (!state.added) continue;
    const double inverse = 1 / state.pivot;
    for (int t = threadIdx.x; t < rows.count(); t += blockDim.x) {
      cross[t] = t == pivot ? 1 : cross[t] * inverse;
    }
    __syncthreads();
  }
  if (threadIdx.x > 0) return;
  if (!state.done()) states[job.block] = state;
  outcomes[blockIdx.x] = {state.rank, state.norm, state.done(), state.dense()};
}

/// One factor on its way into a band.
struct Packing {
  const double* from;
  Index stride;  ///< between its crosses
  double factor;
  BandLayout layout;
  char* to;
};

__global__ void __launch_bounds__(kPackingThreads) pack_factors(const Packing* all) {
  const Packing own = all[blockIdx.x];
  for (int j = threadIdx.x; j < own.layout.width; j += kPackingThreads) {
    const double* from = own.from + j;
    Index at = own.layout.offset(0, j);
    for (int l = 0; l < own.layout.height; ++l, from += own.stride, at += own.layout.stride(j)) {
      const double value = own.factor * *from;
      if (own.layout.single) {
        reinterpret_cast<float*>(own.to)[at] = static_cast<float>(value);
      } else {
        reinterpret_cast<double*>(own.to)[at] = value;
      }
    }
  }
}

/// Takes a batch through its rounds.
class Rounds {
 public:
  Rounds(const AcaProblem& problem, const std::vector<FarBlock>& blocks, const FarBlock* on_device)
      : problem_(problem),
        blocks_(blocks),
        on_device_(on_device),
        entries_(std::vector<Entries>{problem.entries}),
        states_(Array<AcaState>::uninitialised(length(blocks))) {
    result_.blocks.resize(blocks.size());
    for (Index b = 0; b < length(blocks); ++b) {
      const FarBlock& block = blocks[b];
      if (block.max_rank == 0) continue;
      // A block that is recomputed knows its rank.
      const Index capacity =
          block.truncates ? block.max_rank : lesser(block.max_rank, kFirstCrosses);
      jobs_.push_back(
          {b, capacity, {nullptr, block.sides[0].size() + block.sides[1].size()}, nullptr});
    }
    // The longest work starts first.
    std::stable_sort(jobs_.begin(), jobs_.end(),
                     [](const AcaJob& a, const AcaJob& b) { return a.room.lines > b.room.lines; });
  }

  PackedFactors run() && {
    while (!jobs_.empty()) {
      const std::vector<Outcome> outcomes = advance();
      pack(outcomes);
      std::vector<AcaJob> unfinished;
      for (Index j = 0; j < length(jobs_); ++j) {
        if (outcomes[j].done) continue;
        AcaJob& job = unfinished.emplace_back(jobs_[j]);
        job.previous = job.room.data;
        job.capacity = std::clamp(2 * outcomes[j].rank, job.capacity, blocks_[job.block].max_rank);
      }
      jobs_ = std::move(unfinished);
    }
    return std::move(result_);
  }

 private:
  static int threads_for(const AcaJob& job) {
    for (const int threads : kThreads) {
      if (job.room.lines <= kLinesPerThread * threads) return threads;
    }
    return kMostThreads;
  }

  /// Gives each job a new room, and runs it for a round.
  std::vector<Outcome> advance() {
    const auto size = [](const AcaJob& job) {
      return (Room::kWorkArrays + job.capacity) * job.room.lines;
    };
    Index total = 0, reads = 0, most_reads = 0;
    for (const AcaJob& job : jobs_) {
      const Index own = size(job) + kReadsPerEntry * job.room.lines;
      total += size(job), reads += own, most_reads = greater(most_reads, own);
    }
    const Index steps =
        greater(lesser(kRoundReads / reads, kBlockReads / most_reads), kFewestSteps);
    const auto previous = std::exchange(rooms_, Array<double>::uninitialised(total));
    double* next = rooms_.data();
    for (AcaJob& job : jobs_) job.room.data = next, next += size(job);

    const Array<AcaJob> jobs(jobs_);
    auto outcomes = Array<Outcome>::uninitialised(jobs.size());
    for (Index begin = 0, end = 0; begin < jobs.size(); begin = end) {
      const int threads = threads_for(jobs_[begin]);
      while (end < jobs.size() && threads_for(jobs_[end]) == threads) ++end;
      launch_blocks(approximate_blocks, end - begin, threads, 0, problem_, entries_.data(),
                    on_device_, jobs.data() + begin, steps, states_.data(),
                    outcomes.data() + begin);
    }
    return outcomes.to_host();
  }

  /// Moves the factors of the blocks that are done to a new part of the storage.
  void pack(const std::vector<Outcome>& outcomes) {
    std::vector<Packing> packings;
    Index bytes = 0;
    for (Index j = 0; j < length(jobs_); ++j) {
      const auto [rank, norm, done, dense] = outcomes[j];
      const FarBlock& block = blocks_[jobs_[j].block];
      BandFactors& factors = result_.blocks[jobs_[j].block];
      if (!done) continue;
      factors.rank = dense ? FactorBatch::kDense : rank;
      if (factors.rank <= 0) continue;
      const double scale = aca::factor_scale(norm);
      const Room room = jobs_[j].room;
      for (int side = 0; side < 2; ++side) {
        factors.layouts[side] = {static_cast<int>(rank), static_cast<int>(block.sides[side].size()),
                                 aca::single_factors(problem_.budget, norm, block.error)};
        packings.push_back(
            {room.data + Room::kWorkArrays * room.lines + side * block.sides[0].size(), room.lines,
             side == 0 ? 1 : 1 / scale, factors.layouts[side], nullptr});
      }
      factors.scale = block.scale * scale;
      factors.part = length(result_.storage);
      factors.offset = bytes;
      bytes = factors.end();
    }
    char* next = result_.storage.emplace_back(Array<char>::uninitialised(bytes)).data();
    for (Packing& packing : packings) packing.to = next, next += packing.layout.bytes();
    const Array<Packing> on_device(packings);
    launch_blocks(pack_factors, on_device.size(), kPackingThreads, 0, on_device.data());
  }

  const AcaProblem& problem_;
  const std::vector<FarBlock>& blocks_;
  const FarBlock* on_device_;
  const Array<Entries> entries_;  ///< just one
  Array<AcaState> states_;        ///< of the blocks that go on in another round
  std::vector<AcaJob> jobs_;      ///< the blocks that are not done
  Array<double> rooms_;
  PackedFactors result_;
};

}  // namespace

PackedFactors approximate_each(const AcaProblem& problem, const std::vector<FarBlock>& blocks,
                               const FarBlock* on_device) {
  return Rounds(problem, blocks, on_device).run();
}

}  // namespace hmglib::gpu
