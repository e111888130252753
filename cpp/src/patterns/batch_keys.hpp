// Pattern: keys that mark the batches of one long array, for reduce_by_key.
#pragma once

#include "patterns/algorithms.hpp"

namespace hmglib::HMGLIB_SPACE {

/// For each of `count` elements, 1 + the index of the batch that holds it, or 0 if none does.
/// The batches must be disjoint and not empty.
inline Array<Index> batch_keys(const Array<Range>& batches, Index count) {
  Array<Index> keys(count);
  Index* const key = keys.data();
  const Range* const batch = batches.data();
  // A key steps up at its batch's first element and down after the last. One batch's end may be
  // the next one's start, so the two steps take a launch each.
  launch(batches.size(), [=] HMGLIB_HD(Index b) { key[batch[b].begin] = b + 1; });
  launch(batches.size(), [=] HMGLIB_HD(Index b) {
    if (batch[b].end < count) key[batch[b].end] -= b + 1;
  });
  inclusive_scan(keys);
  return keys;
}

}  // namespace hmglib::HMGLIB_SPACE
