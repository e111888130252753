// The host's memory space, whose launches run on the library's threads.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "runtime/memory.hpp"
#include "runtime/portable.hpp"
#include "runtime/threads.hpp"

namespace hmglib::host {

/// Whether launches cannot read the host's memory.
inline constexpr bool kSeparateMemory = false;

/// Elements that only launches and the algorithms may touch through data().
template <class T>
class Array {
 public:
  Array() = default;
  /// `count` zeros.
  explicit Array(Index count) {
    items_.reserve(count);
    prefault(items_.data(), count * Index{sizeof(T)});
    items_.resize(count);
  }
  explicit Array(std::vector<T> on_host) : items_(std::move(on_host)) {}
  /// For a caller that writes each element before any is read.
  static Array uninitialised(Index count) { return Array(count); }

  T* data() { return items_.data(); }
  const T* data() const { return items_.data(); }
  Index size() const { return length(items_); }
  /// Keeps the leading elements.
  void resize(Index count) { items_.resize(count); }

  T get(Index i) const { return items_[i]; }
  std::vector<T> to_host() const& { return items_; }
  std::vector<T> to_host() && { return std::move(items_); }

 private:
  std::vector<T> items_;
};

/// Directs this thread's work to a device and a stream while it lives, and waits for that work
/// when it ends. kHost stands for the current device.
class Scope {
 public:
  Scope(int, void*) {}
  int device() const { return kHost; }
  /// Waits, and throws if any of the work failed.
  void finish() const {}
};

inline Index free_memory() { return available_memory(); }

/// Returns to the system the memory that is kept for temporaries.
inline void trim_workspace() {}

/// Runs body(0), ..., body(count - 1) as independent threads of about `cost` operations each.
template <class Body>
void launch(Index count, Index cost, Body body) {
  parallel_ranges(count, divide_up(8192, cost / 4 + 1), [&](Index begin, Index end) {
    const Body own = body;
    for (Index i = begin; i < end; ++i) own(i);
  });
}

/// Returns the old value.
inline Index atomic_add(Index* counter, Index amount) {
  return __atomic_fetch_add(counter, amount, __ATOMIC_RELAXED);
}

inline void atomic_max(Index* most, Index value) {
  Index seen = __atomic_load_n(most, __ATOMIC_RELAXED);
  while (seen < value && !__atomic_compare_exchange_n(most, &seen, value, true, __ATOMIC_RELAXED,
                                                      __ATOMIC_RELAXED)) {
  }
}

/// Deals a range out stably by the leading bits in which its keys differ, and calls next(part) on
/// each part that may not be sorted yet. The spare arrays are as long as the others.
template <int bits, class Next>
void deal(Index* keys, Index* values, Index* spare_keys, Index* spare_values, Range range,
          Next next) {
  constexpr Index kParts = 1 << bits, kPollEvery = 1 << 16;
  Index differing = 0, shift = 0, starts[kParts + 1] = {};
  for (Index i = range.begin; i < range.end; ++i) differing |= keys[i] ^ keys[range.begin];
  if (differing == 0) return;
  while (differing >> shift >= kParts) ++shift;
  for (Index i = range.begin; i < range.end; ++i) ++starts[((keys[i] >> shift) & (kParts - 1)) + 1];
  starts[0] = range.begin;
  for (Index part = 0; part < kParts; ++part) starts[part + 1] += starts[part];
  for (Index i = range.begin; i < range.end; ++i) {
    if (i % kPollEvery == 0) poll();
    const Index to = starts[(keys[i] >> shift) & (kParts - 1)]++;
    spare_keys[to] = keys[i];
    spare_values[to] = values[i];
  }
  std::copy(spare_keys + range.begin, spare_keys + range.end, keys + range.begin);
  std::copy(spare_values + range.begin, spare_values + range.end, values + range.begin);
  for (Index part = 0, begin = range.begin; part < kParts; begin = starts[part++]) {
    if (starts[part] - begin > 1) next(Range{begin, starts[part]});
  }
}

/// Sorts the keys and values stably, with sort(range) where that serves. Here a long array is dealt
/// out by leading bits, so that its parts fit the cache, sort on all threads, and can be
/// interrupted. Dealing on until a few keys are left spares the trailing bits, which a radix sort
/// would all pass.
template <class Sort>
void sort_in_parts(Index* keys, Index* values, Index count, Sort sort) {
  constexpr Index kLongest = 1 << 15, kShortest = 24;
  if (count <= kLongest) return sort(Range{0, count});
  const Buffer spare(2 * count * Index{sizeof(Index)});
  Index *const spare_keys = spare.as<Index>(), *const spare_values = spare_keys + count;
  std::vector<Range> parts;
  for (std::vector<Range> pending{{0, count}}; !pending.empty();) {
    const Range range = pending.back();
    pending.pop_back();
    deal<6>(keys, values, spare_keys, spare_values, range,
            [&](Range part) { (part.size() > kLongest ? pending : parts).push_back(part); });
  }
  parallel_for(length(parts), [&](Index p) {
    for (std::vector<Range> pending{parts[p]}; !pending.empty();) {
      const Range range = pending.back();
      pending.pop_back();
      if (range.size() > kShortest) {
        deal<9>(keys, values, spare_keys, spare_values, range,
                [&](Range part) { pending.push_back(part); });
        continue;
      }
      for (Index i = range.begin + 1; i < range.end; ++i) {
        const Index key = keys[i], value = values[i];
        Index to = i;
        for (; to > range.begin && keys[to - 1] > key; --to)
          keys[to] = keys[to - 1], values[to] = values[to - 1];
        keys[to] = key;
        values[to] = value;
      }
    }
  });
}

/// Calls code(device, stream), which launches work of its own on this space's memory.
template <class Code>
void run_foreign(Code code) {
  code(kHost, nullptr);
}

}  // namespace hmglib::host
