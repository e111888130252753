// The standard parallel algorithms that the patterns are built from, on whole arrays.
//
// Thrust is slow to compile, so those that call it are defined once per space, in algorithms.cpp.
#pragma once

#include "backends/batched/patterns/space.hpp"

namespace hmglib::HMGLIB_SPACE {

/// The array of function(0), ..., function(count - 1).
template <class T, class Function>
Array<T> tabulate(Index count, Function function) {
  auto result = Array<T>::uninitialised(count);
  T* const out = result.data();
  launch(count, [=] HMGLIB_HD(Index i) { out[i] = function(i); });
  return result;
}

inline Array<Index> sequence(Index count) {
  return tabulate<Index>(count, [] HMGLIB_HD(Index i) { return i; });
}

/// result[i] = values[indices[i]].
template <class T>
Array<T> gather(const Array<T>& values, const Array<Index>& indices) {
  const T* const from = values.data();
  const Index* const at = indices.data();
  return tabulate<T>(indices.size(), [=] HMGLIB_HD(Index i) { return from[at[i]]; });
}

template <class T>
void append(Array<T>& array, const Array<T>& more) {
  const Index start = array.size();
  array.resize(start + more.size());
  T* const to = array.data() + start;
  const T* const from = more.data();
  launch(more.size(), [=] HMGLIB_HD(Index i) { to[i] = from[i]; });
}

template <class... T>
Index bytes_in(const Array<T>&... arrays) {
  return (... + (arrays.size() * static_cast<Index>(sizeof(T))));
}

void inclusive_scan(Array<Index>& values);

/// The exclusive scan of size(0), ..., size(count - 1), followed by their total.
template <class Size>
Array<Index> offsets(Index count, Size size) {
  auto result =
      tabulate<Index>(count + 1, [=] HMGLIB_HD(Index i) { return i ? Index{size(i - 1)} : 0; });
  inclusive_scan(result);
  return result;
}

/// The first index of a range at which is_before(index) fails. It must hold up to there.
template <class Before>
HMGLIB_INLINE Index partition_point(Range range, Before is_before) {
  while (range.size() > 0) {
    const Index middle = range.begin + range.size() / 2;
    is_before(middle) ? range.begin = middle + 1 : range.end = middle;
  }
  return range.begin;
}

/// The i with offsets[i] <= at < offsets[i + 1], among `count` of them.
HMGLIB_INLINE Index locate(const Index* offsets, Index count, Index at) {
  return partition_point({1, count}, [=](Index i) { return offsets[i] <= at; }) - 1;
}

template <class Term>
Index total(Index count, Term term) {
  return offsets(count, term).get(count);
}

/// Folds add(sum, i) over i < count, in so many pieces. A device interleaves them, so that adjacent
/// threads read adjacent elements.
template <class Sum, class Add>
Array<Sum> fold_in_pieces(Index count, Index pieces, Sum start, Add add) {
  auto sums = Array<Sum>::uninitialised(pieces);
  Sum* const out = sums.data();
  const Index size = divide_up(count, pieces);
  launch(pieces, 8 * size, [=] HMGLIB_HD(Index piece) {
    Sum sum = start;
    const Index end = kSeparateMemory ? count : lesser(count, (piece + 1) * size);
    for (Index i = kSeparateMemory ? piece : piece * size; i < end;
         i += kSeparateMemory ? pieces : 1)
      add(sum, i);
    out[piece] = sum;
  });
  return sums;
}

/// Folds add(sum, i) over i < count. Parts are joined by merge(sum, part), for which `start` must
/// be neutral. The order of the terms depends only on `count`.
template <class Sum, class Add, class Merge>
Sum fold(Index count, Sum start, Add add, Merge merge) {
  // Choices: the terms of a piece, the pieces that fill a device, and those that the host joins.
  constexpr Index kLeastTerms = 16, kFewPieces = 128,
                  kMostPieces = kSeparateMemory ? 1 << 14 : kFewPieces;
  auto sums =
      fold_in_pieces(count, lesser(count / kLeastTerms + 1, Index{kMostPieces}), start, add);
  if (sums.size() > kFewPieces) {
    const Sum* const part = sums.data();
    sums = fold_in_pieces(sums.size(), kFewPieces, start,
                          [=] HMGLIB_HD(Sum& sum, Index i) { merge(sum, part[i]); });
  }
  for (const Sum& part : std::move(sums).to_host()) merge(start, part);
  return start;
}

/// The largest of 0, term(0), ..., term(count - 1).
template <class Term>
Index maximum(Index count, Term term) {
  Array<Index> result(1);
  Index* const most = result.data();
  launch(count, [=] HMGLIB_HD(Index i) {
    // Atomics on one address queue up, so a search in which nearly all terms are 0 spares them.
    if (const Index value = term(i); value > 0) atomic_max(most, value);
  });
  return result.get(0);
}

/// The indices below `count` that satisfy `keep`, in order.
template <class Predicate>
Array<Index> select(Index count, Predicate keep) {
  const auto slots = offsets(count, [=] HMGLIB_HD(Index i) { return Index{keep(i)}; });
  auto result = Array<Index>::uninitialised(slots.get(count));
  const Index* const slot = slots.data();
  Index* const out = result.data();
  launch(count, [=] HMGLIB_HD(Index i) {
    if (slot[i + 1] > slot[i]) out[slot[i]] = i;
  });
  return result;
}

/// Sorts non-negative keys stably, and returns where each one came from.
Array<Index> sort(Array<Index>& keys);

/// Keeps the first key and value of each run of equal keys.
void unique_by_key(Array<Index>& keys, Array<Index>& values);

}  // namespace hmglib::HMGLIB_SPACE
