// How long lists of blocks are cut into batches.
#pragma once

#include <algorithm>

#include "backends/batched/patterns/space.hpp"
#include "core/settings.hpp"

namespace hmglib::HMGLIB_SPACE {

/// An estimate of the bytes of a caller's entry in a batch of dense blocks.
inline constexpr Index kBytesPerEntry = 32;
/// Each kind of batch may take one part in so many of the memory. A choice.
inline constexpr Index kRoomPerBatch = 8;
/// The least and the greatest default sizes. A device wants batches as large as fit, up to the
/// paper's sizes; the host wants them in its cache.
inline constexpr Range kAcaBatches{1 << 12, kSeparateMemory ? 1 << 25 : 1 << 15};
inline constexpr Range kDenseBatches{1 << 16, kSeparateMemory ? 1 << 27 : 1 << 20};

inline Index room_for_batch(const Settings& settings) {
  const Index free_bytes = free_memory();
  return std::min(free_bytes, settings.max_memory.value_or(free_bytes)) / kRoomPerBatch;
}

// The paper's batch sizes. A size of 0 makes each block a batch of its own.

inline Index aca_batch_size(const Settings& settings, Index bytes_per_row) {
  if (!settings.batching) return 0;
  return settings.bs_aca.value_or(
      std::clamp(room_for_batch(settings) / bytes_per_row, kAcaBatches.begin, kAcaBatches.end));
}

inline Index dense_batch_size(const Settings& settings) {
  if (!settings.batching) return 0;
  const Index fitting =
      std::clamp(room_for_batch(settings) / kBytesPerEntry, kDenseBatches.begin, kDenseBatches.end);
  // Rows within a batch of dense blocks are counted in 32 bits.
  return std::min<Index>(settings.bs_dense.value_or(fitting), 1 << 30);
}

/// The longest run of blocks from `begin`, short of `end`, that fits; or one block, if none does.
template <class Fits>
Range next_batch(Index begin, Index end, Fits fits) {
  Index good = begin + 1;
  for (Index bad = end + 1; bad - good > 1;) {
    const Index middle = good + (bad - good) / 2;
    (fits(Range{begin, middle}) ? good : bad) = middle;
  }
  return {begin, good};
}

}  // namespace hmglib::HMGLIB_SPACE
