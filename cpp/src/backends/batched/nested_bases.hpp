// Nested bases in this space, and their way from a Snapshot and back.
#pragma once

#include <cstring>

#include "backends/batched/engine.hpp"
#include "backends/batched/transfers.hpp"

namespace hmglib::HMGLIB_SPACE {

struct DeviceBases {
  Array<Range> skeletons;
  Array<Index> positions;
  PointCopy extended_points;  ///< the tree's points, then the skeletons'
  Array<PackedTransfer> transfers;
  std::vector<Range> levels;  ///< of the transfers, from the bottom up
  Array<std::int32_t> order;
  Array<char> coefficients;  ///< each transfer's in the precision in which they came
  Index entries = 0;         ///< the coefficients, without padding
  TransferSchedule up, down;

  /// Extends the vectors: x[skeleton] = x[chosen] + coefficients x[others].
  void upward(Vectors x) const { up.run(view(), x); }
  /// The transpose: adds what the skeletons hold to their candidates, down to the points.
  void downward(Vectors y) const { down.run(view(), y); }

  TransfersView view() const { return {transfers.data(), order.data(), coefficients.data()}; }
  Index bytes() const {
    return bytes_in(skeletons, positions, extended_points.coordinates, extended_points.indices,
                    transfers, order, coefficients) +
           up.bytes() + down.bytes();
  }
};

inline void append_coefficients(std::vector<char>& to, Stored from, const PackedTransfer& shape) {
  const Index element = element_bytes(from.single), first = length(to);
  to.resize(first + shape.skeleton.size() * shape.stride() * element);
  for (Index i = 0; i < shape.skeleton.size() && shape.others() > 0; ++i) {
    std::memcpy(&to[first + i * shape.stride() * element],
                static_cast<const char*>(from.data) + i * from.stride * element,
                shape.others() * element);
  }
}

inline DeviceBases upload_bases(const Bases& bases, const DeviceTree& tree) {
  DeviceBases result;
  std::vector<PackedTransfer> packed;
  std::vector<std::int32_t> order;
  std::vector<char> coefficients;
  for (const auto& level : bases.levels) {
    result.levels.push_back({length(packed), length(packed) + length(level)});
    for (const Transfer& transfer : level) {
      poll();
      packed.push_back({transfer.candidates, transfer.skeleton, transfer.order ? length(order) : -1,
                        length(coefficients), transfer.coefficients.single});
      if (!transfer.order) continue;
      order.insert(order.end(), transfer.order, transfer.order + transfer.candidates.size());
      append_coefficients(coefficients, transfer.coefficients, packed.back());
      result.entries += transfer.skeleton.size() * packed.back().others();
    }
  }
  result.up = TransferSchedule(packed, result.levels, true);
  result.down = TransferSchedule(packed, result.levels, false);
  result.transfers = Array<PackedTransfer>(std::move(packed));
  result.order = Array<std::int32_t>(std::move(order));
  result.coefficients = Array<char>(std::move(coefficients));
  result.skeletons = Array<Range>(bases.skeletons);
  result.positions = Array<Index>(bases.positions);
  auto extended = sequence(tree.count);
  append(extended, result.positions);
  result.extended_points = copy_points(tree, extended);
  return result;
}

inline Bases download_bases(const DeviceBases& bases, HostCopies& copies) {
  Bases result;
  result.skeletons = bases.skeletons.to_host();
  result.positions = bases.positions.to_host();
  const std::int32_t* const order = copies.keep(bases.order.to_host());
  const char* const coefficients = copies.keep(bases.coefficients.to_host());
  const auto all = bases.transfers.to_host();
  for (const Range level : bases.levels) {
    auto& transfers = result.levels.emplace_back();
    for (Index t = level.begin; t < level.end; ++t) {
      const PackedTransfer& packed = all[t];
      Transfer transfer{packed.candidates, packed.skeleton, nullptr, {}};
      if (packed.order >= 0) {
        transfer.order = order + packed.order;
        transfer.coefficients = {coefficients + packed.coefficients, packed.single,
                                 packed.stride()};
      }
      transfers.push_back(transfer);
    }
  }
  return result;
}

}  // namespace hmglib::HMGLIB_SPACE
