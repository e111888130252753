// The transfers of nested bases as they lie in this space, and the two passes that apply them.
#pragma once

#include <algorithm>

#include "backends/batched/vectors.hpp"
#include "core/snapshot.hpp"

namespace hmglib::HMGLIB_SPACE {

/// A Transfer, with offsets into the arrays of all transfers.
struct PackedTransfer {
  /// Rows of coefficients are padded with zeros to a multiple of this, for loads of 16 bytes.
  static constexpr int kPadding = 4;

  Range candidates, skeleton;
  Index order;         ///< -1 if all candidates are chosen
  Index coefficients;  ///< in bytes
  bool single;

  HMGLIB_HD Index others() const { return candidates.size() - skeleton.size(); }
  HMGLIB_HD Index stride() const { return round_up(others(), kPadding); }
};

struct TransfersView {
  const PackedTransfer* transfers;
  const std::int32_t* order;
  const char* bytes;

  /// Where a transfer's i-th candidate, chosen ones first, stands in the extended vector.
  HMGLIB_HD Index candidate(const PackedTransfer& transfer, Index i) const {
    return transfer.candidates.begin + (transfer.order < 0 ? i : order[transfer.order + i]);
  }
  template <class T>
  HMGLIB_HD const T* coefficients(const PackedTransfer& transfer) const {
    return reinterpret_cast<const T*>(bytes + transfer.coefficients);
  }
};

#ifdef __CUDACC__

/// The order in which a device works through the transfers; see cuda/transfers.cu.
class TransferSchedule {
 public:
  TransferSchedule() = default;
  /// `levels` are ranges of `transfers`, from the bottom up.
  TransferSchedule(const std::vector<PackedTransfer>& transfers, const std::vector<Range>& levels,
                   bool upward);

  void run(TransfersView view, Vectors vectors) const;
  Index bytes() const { return bytes_in(jobs_, starts_); }

  /// A warp's work: 32 outputs of a transfer, from `first` on.
  struct Job {
    int transfer, first;
  };
  /// Some levels, which one launch serves.
  struct Stage {
    Index first_start;
    int subtrees, levels, warps;
  };

 private:
  bool upward_ = false;
  std::vector<Stage> stages_;
  Array<Job> jobs_;
  Array<int> starts_;  ///< in jobs_, for each stage, subtree and level in turn
};

#else

/// Without a device, there is a launch per level and a thread per transfer and vector.
class TransferSchedule {
 public:
  TransferSchedule() = default;
  TransferSchedule(const std::vector<PackedTransfer>&, const std::vector<Range>& levels,
                   bool upward)
      : upward_(upward), levels_(levels) {
    if (!upward) std::reverse(levels_.begin(), levels_.end());
  }

  void run(TransfersView view, Vectors vectors) const {
    constexpr Index kTypicalCoefficients = 1024;
    const bool upward = upward_;
    for (const Range level : levels_) {
      launch(level.size() * vectors.width, kTypicalCoefficients, [=](Index t) {
        const PackedTransfer& transfer = view.transfers[level.begin + t / vectors.width];
        double* const vector = &vectors(0, t % vectors.width);
        transfer.single ? apply<float>(view, transfer, upward, vector)
                        : apply<double>(view, transfer, upward, vector);
      });
    }
  }

  Index bytes() const { return 0; }

 private:
  template <class T>
  static void apply(const TransfersView& view, const PackedTransfer& transfer, bool upward,
                    double* vector) {
    const Index rank = transfer.skeleton.size();
    for (Index i = 0; i < rank; ++i) {
      const T* const row = view.coefficients<T>(transfer) + i * transfer.stride();
      const auto other = [&](Index j) -> double& {
        return vector[view.candidate(transfer, rank + j)];
      };
      double& chosen = vector[view.candidate(transfer, i)];
      double& skeleton = vector[transfer.skeleton.begin + i];
      if (upward) {
        double sum = chosen;
        for (Index j = 0; j < transfer.others(); ++j) sum += row[j] * other(j);
        skeleton = sum;
      } else {
        chosen += skeleton;
        for (Index j = 0; j < transfer.others(); ++j) other(j) += row[j] * skeleton;
      }
    }
  }

  bool upward_ = false;
  std::vector<Range> levels_;
};

#endif

}  // namespace hmglib::HMGLIB_SPACE
