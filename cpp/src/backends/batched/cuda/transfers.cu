// The passes over nested bases on a device.
//
// A level has little work, and a launch for each would cost more than the work. So the levels are
// grouped into stages, within which the transfers fall apart into independent subtrees. A block of
// threads takes one subtree and one vector, with a barrier after each level.
#include "backends/batched/cuda/warp.cuh"
#include "backends/batched/transfers.hpp"

namespace hmglib::gpu {
namespace {

/// Choices. A subtree may have two jobs per warp on a level, which gives a stage about six levels.
constexpr int kMostWarps = 16, kMostJobs = 2 * kMostWarps;

/// A lane loads so many coefficients before it uses the first: 128 bytes.
template <class T>
constexpr int kInFlight = 128 / sizeof(T);

constexpr int kPadding = PackedTransfer::kPadding;

template <class T>
struct alignas(16) Padded {
  T at[kPadding];
};

/// x[skeleton] = x[chosen] + coefficients x[others], with a lane per row of coefficients.
template <class T>
__device__ __forceinline__ void transfer_up(const TransfersView& view,
                                            const PackedTransfer& transfer, int first, double* x) {
  const int lane = threadIdx.x % kWarp, rank = static_cast<int>(transfer.skeleton.size());
  const int others = static_cast<int>(transfer.others()), i = min(first + lane, rank - 1);
  const auto* row =
      reinterpret_cast<const Padded<T>*>(view.coefficients<T>(transfer) + i * transfer.stride());
  double sum = x[view.candidate(transfer, i)];
  for (int left = 0; left < others; left += kInFlight<T>, row += kInFlight<T> / kPadding) {
    const int count = others - left;
    const double element = lane < count ? x[view.candidate(transfer, rank + left + lane)] : 0;
    Padded<T> loaded[kInFlight<T> / kPadding];
#pragma unroll
    for (int j = 0; j < kInFlight<T>; j += kPadding) {
      if (j < count) loaded[j / kPadding] = row[j / kPadding];
    }
#pragma unroll
    for (int j = 0; j < kInFlight<T>; ++j) {
      if (j % kPadding == 0 && j >= count) break;
      sum = fma(double{loaded[j / kPadding].at[j % kPadding]}, __shfl_sync(kAllLanes, element, j),
                sum);
    }
  }
  if (first + lane < rank) x[transfer.skeleton.begin + i] = sum;
}

/// y[chosen] += y[skeleton] and y[others] += coefficientsᵀ y[skeleton], with a lane per column.
template <class T>
__device__ __forceinline__ void transfer_down(const TransfersView& view,
                                              const PackedTransfer& transfer, int first,
                                              double* y) {
  const int lane = threadIdx.x % kWarp, rank = static_cast<int>(transfer.skeleton.size());
  const int others = static_cast<int>(transfer.others()), j = first + lane;
  const double* const skeleton = y + transfer.skeleton.begin;
  if (j < rank) y[view.candidate(transfer, j)] += skeleton[j];
  if (first >= others) return;
  const int stride = static_cast<int>(transfer.stride());
  const T* column = view.coefficients<T>(transfer) + min(j, others - 1);
  double sum = 0;
  for (int top = 0; top < rank; top += kInFlight<T>, column += kInFlight<T> * stride) {
    const int count = rank - top;
    const double element = lane < count ? skeleton[top + lane] : 0;
    T loaded[kInFlight<T>];
#pragma unroll
    for (int i = 0; i < kInFlight<T>; ++i) {
      if (i % kPadding == 0 && i >= count) break;
      loaded[i] = column[min(i, count - 1) * stride];
    }
#pragma unroll
    for (int i = 0; i < kInFlight<T>; ++i) {
      if (i % kPadding == 0 && i >= count) break;
      sum = fma(double{loaded[i]}, __shfl_sync(kAllLanes, element, i), sum);
    }
  }
  if (j < others) y[view.candidate(transfer, rank + j)] += sum;
}

template <bool upward>
__global__ void __launch_bounds__(kMostWarps* kWarp)
    apply_transfers(TransfersView view, const TransferSchedule::Job* jobs, const int* starts,
                    int levels, Vectors vectors) {
  const auto width = static_cast<unsigned>(vectors.width);
  double* const vector = &vectors(0, blockIdx.x % width);
  const int* const start = starts + blockIdx.x / width * levels;
  for (int step = 0; step < levels; ++step) {
    const int level = upward ? levels - 1 - step : step;
    for (int j = start[level] + threadIdx.x / kWarp; j < start[level + 1];
         j += blockDim.x / kWarp) {
      const TransferSchedule::Job job = jobs[j];
      const PackedTransfer transfer = view.transfers[job.transfer];
      if constexpr (upward) {
        transfer.single ? transfer_up<float>(view, transfer, job.first, vector)
                        : transfer_up<double>(view, transfer, job.first, vector);
      } else {
        transfer.single ? transfer_down<float>(view, transfer, job.first, vector)
                        : transfer_down<double>(view, transfer, job.first, vector);
      }
    }
    __syncthreads();
  }
}

/// Some consecutive levels, cut into subtrees. It grows from the top down.
class Forest {
 public:
  using Jobs = std::vector<TransferSchedule::Job>;

  Forest(const std::vector<PackedTransfer>& transfers, bool upward)
      : transfers_(transfers), upward_(upward) {}

  /// Adds the next level, unless that would make a subtree too wide or join two. A first level
  /// always fits.
  bool grow(Range level) {
    std::vector<Jobs> added(subtrees);
    std::vector<std::pair<Index, int>> placed;
    for (Index t = level.begin; t < level.end; ++t) {
      const PackedTransfer& transfer = transfers_[t];
      const Index rank = transfer.skeleton.size();
      if (rank == 0) continue;
      int subtree = subtree_of(transfer.skeleton);
      if (subtree == kSeveral) return false;
      if (subtree == kNone) subtree = static_cast<int>(added.size()), added.emplace_back();
      for (int first = 0; first < (upward_ ? rank : greater(rank, transfer.others()));
           first += kWarp) {
        added[subtree].push_back({static_cast<int>(t), first});
      }
      if (subtree < subtrees && length(added[subtree]) > kMostJobs) return false;
      placed.emplace_back(t, subtree);
    }
    for (const auto& [t, subtree] : placed) {
      claims_[transfers_[t].candidates.end] = {transfers_[t].candidates.begin, subtree};
    }
    subtrees = static_cast<int>(added.size());
    levels.push_back(std::move(added));
    return true;
  }

  int subtrees = 0;
  std::vector<std::vector<Jobs>> levels;  ///< the jobs of each subtree that has begun by then

 private:
  static constexpr int kNone = -1, kSeveral = -2;

  struct Claim {
    Index begin;
    int subtree;
  };

  /// The subtree that has these elements among its candidates. Only a file can have several.
  int subtree_of(Range elements) const {
    auto claim = claims_.upper_bound(elements.begin);
    if (claim == claims_.end() || claim->second.begin >= elements.end) return kNone;
    return claim->first >= elements.end ? claim->second.subtree : kSeveral;
  }

  const std::vector<PackedTransfer>& transfers_;
  bool upward_;
  std::map<Index, Claim> claims_;  ///< ranges of candidates, by their end
};

}  // namespace

TransferSchedule::TransferSchedule(const std::vector<PackedTransfer>& transfers,
                                   const std::vector<Range>& levels, bool upward)
    : upward_(upward) {
  Forest::Jobs jobs;
  std::vector<int> starts{0};
  for (auto level = levels.rbegin(); level != levels.rend();) {
    poll();
    Forest forest(transfers, upward);
    while (level != levels.rend() && forest.grow(*level)) ++level;
    Stage stage{length(starts) - 1, forest.subtrees, static_cast<int>(forest.levels.size()), 1};
    for (int subtree = 0; subtree < forest.subtrees; ++subtree) {
      for (const auto& all : forest.levels) {
        if (subtree < length(all)) {
          jobs.insert(jobs.end(), all[subtree].begin(), all[subtree].end());
        }
        const int end = static_cast<int>(jobs.size());
        stage.warps = std::clamp(end - starts.back(), stage.warps, kMostWarps);
        starts.push_back(end);
      }
    }
    stages_.push_back(stage);
  }
  if (upward) std::reverse(stages_.begin(), stages_.end());
  jobs_ = Array<Job>(jobs);
  starts_ = Array<int>(starts);
}

void TransferSchedule::run(TransfersView view, Vectors vectors) const {
  for (const Stage& stage : stages_) {
    launch_blocks(upward_ ? apply_transfers<true> : apply_transfers<false>,
                  stage.subtrees * vectors.width, stage.warps * kWarp, 0, view, jobs_.data(),
                  starts_.data() + stage.first_start, stage.levels, vectors);
  }
}

}  // namespace hmglib::gpu
