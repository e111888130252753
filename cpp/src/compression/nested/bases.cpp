#include "compression/nested/bases.hpp"

#include <algorithm>

#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// Rough costs, in matrix entries, of a candidate and of a transfer, and of a task that is worth a
// thread. They are choices that only decide how transfers are dealt out.
constexpr Index kCandidateCost = 8, kTransferCost = 100, kTaskCost = 40000;

Index coefficient_count(const Transfer& transfer) {
  return transfer.skeleton.size() * (transfer.candidates.size() - transfer.skeleton.size());
}

/// Calls body(transfer, a buffer of its thread).
template <class Body>
void for_each_transfer(const std::vector<Transfer>& level, Index width, Body body) {
  if (level.empty()) return;
  const Transfer& typical = level[level.size() / 2];
  const Index cost =
      (coefficient_count(typical) + kCandidateCost * typical.candidates.size() + kTransferCost) *
      width;
  parallel_ranges(length(level), divide_up(kTaskCost, cost), [&](Index begin, Index end) {
    thread_local Buffer scratch;
    for (Index t = begin; t < end; ++t) body(level[t], scratch);
  });
}

/// Calls visit(i, j) for each element i of `count` points, and the element j of order[point].
template <class Visit>
void for_each_element(const std::int32_t* order, Index count, Index width, Visit visit) {
  if (width == 1) {
    for (Index i = 0; i < count; ++i) visit(i, order[i]);
    return;
  }
  for (Index i = 0; i < count; ++i) {
    for (Index k = 0; k < width; ++k) visit(i * width + k, order[i] * width + k);
  }
}

void transfer_up(const Simd& routines, const Transfer& transfer, double* x, Index width,
                 Buffer& scratch) {
  const double* __restrict const from = x + transfer.candidates.begin * width;
  double* __restrict const to = x + transfer.skeleton.begin * width;
  const Index rank = transfer.skeleton.size(), rest = transfer.candidates.size() - rank;
  if (!transfer.order) return void(std::copy_n(from, rank * width, to));
  const Index stride = routines.padded(rest);
  double* __restrict const others = scratch.reserve<double>(stride * width);
  std::fill(others + rest * width, others + stride * width, 0.0);
  for_each_element(transfer.order, rank, width, [=](Index i, Index j) { to[i] = from[j]; });
  for_each_element(transfer.order + rank, rest, width,
                   [=](Index i, Index j) { others[i] = from[j]; });
  transfer.coefficients.visit([&](const auto* a) {
    apply_block(routines, a, stride, rank, rest, width, others, to, nullptr, nullptr);
  });
}

void transfer_down(const Simd& routines, const Transfer& transfer, double* y, Index width,
                   Buffer& scratch) {
  const double* __restrict const from = y + transfer.skeleton.begin * width;
  double* __restrict const to = y + transfer.candidates.begin * width;
  const Index rank = transfer.skeleton.size(), rest = transfer.candidates.size() - rank;
  if (!transfer.order) {
    for (Index i = 0; i < rank * width; ++i) to[i] += from[i];
    return;
  }
  const Index stride = routines.padded(rest);
  double* const others = scratch.reserve<double>(stride * width);
  std::fill_n(others, stride * width, 0.0);
  transfer.coefficients.visit([&](const auto* a) {
    apply_block(routines, a, stride, rank, rest, width, nullptr, nullptr, from, others);
  });
  for_each_element(transfer.order, rank, width, [=](Index i, Index j) { to[j] += from[i]; });
  for_each_element(transfer.order + rank, rest, width,
                   [=](Index i, Index j) { to[j] += others[i]; });
}

}  // namespace

NestedBases::NestedBases(Bases bases, const Tree& tree) : Bases(std::move(bases)) {
  for (auto& level : levels) {
    for (Transfer& transfer : level) {
      if (transfer.order) adopt(transfer, transfer.skeleton.size(), transfer.coefficients.single);
    }
  }
  locate(tree);
}

void NestedBases::adopt(Transfer& transfer, Index rank, bool single) {
  const Index count = transfer.candidates.size(), bytes = padded_bytes(rank, count - rank, single);
  char* const memory = static_cast<char*>(arena->allocate(bytes + 4 * count));
  transfer.coefficients =
      store_padded(transfer.coefficients, rank, count - rank, 1, single, memory);
  auto* const order = reinterpret_cast<std::int32_t*>(memory + bytes);
  std::copy_n(transfer.order, count, order);
  transfer.order = order;
}

void NestedBases::locate(const Tree& tree) {
  positions.shrink_to_fit();
  points.gather(tree, positions);
}

void NestedBases::upward(double* x, Index width) const {
  const Simd& routines = simd();
  for (const auto& level : levels) {
    for_each_transfer(level, width, [&](const Transfer& transfer, Buffer& scratch) {
      transfer_up(routines, transfer, x, width, scratch);
    });
  }
}

void NestedBases::downward(double* y, Index width) const {
  const Simd& routines = simd();
  for (auto level = levels.rbegin(); level != levels.rend(); ++level) {
    for_each_transfer(*level, width, [&](const Transfer& transfer, Buffer& scratch) {
      transfer_down(routines, transfer, y, width, scratch);
    });
  }
}

Index NestedBases::entry_count() const {
  Index count = 0;
  for (const auto& level : levels) {
    for (const Transfer& transfer : level) count += coefficient_count(transfer);
  }
  return count;
}

Index NestedBases::bytes() const {
  Index bytes = bytes_of(skeletons) + bytes_of(positions) + points.bytes() + arena->bytes();
  for (const auto& level : levels) bytes += bytes_of(level);
  return bytes;
}

}  // namespace hmglib
