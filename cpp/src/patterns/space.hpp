// The programming model: arrays in one memory space, launches of independent threads, atomics.
//
// Code above this header is compiled once per space, into the namespace hmglib::HMGLIB_SPACE, so
// that no function is shared between spaces. This is the host's.
#pragma once

#include <thrust/execution_policy.h>

#include <utility>
#include <vector>

#include "runtime/portable.hpp"
#include "runtime/threads.hpp"

#define HMGLIB_SPACE host

namespace hmglib::HMGLIB_SPACE {

/// Elements that only launches and the algorithms may touch through data().
template <class T>
class Array {
 public:
  Array() = default;
  /// `count` zeros.
  explicit Array(Index count) : items_(count) {}
  explicit Array(std::vector<T> on_host) : items_(std::move(on_host)) {}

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

/// Runs body(0), ..., body(count - 1) as independent threads.
template <class Body>
void launch(Index count, Body body) {
  parallel_ranges(count, 8192, [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) body(i);
  });
}

/// Returns the old value.
inline Index atomic_add(Index* counter, Index amount) {
  return __atomic_fetch_add(counter, amount, __ATOMIC_RELAXED);
}

/// Calls algorithm(policy) with the Thrust policy of this space. On the host that is the
/// sequential one, which beats OpenMP at sorting and by-key algorithms, and survives a fork.
template <class Algorithm>
auto with_policy(Algorithm algorithm) {
  poll();
  return algorithm(thrust::seq);
}

}  // namespace hmglib::HMGLIB_SPACE
