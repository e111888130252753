// What a matrix stores, and what it computes anew in each product, on every back end.
//
//   store        far: factors or couplings    near: dense blocks
//   "none"       no                           no
//   "factors"    all                          no
//   "all"        all                          all
//   "auto"       as many as fit               as many as fit after those
//
// Nested bases and the lists of blocks are always kept. Format "spectral" has no blocks to store.
#pragma once

#include <limits>

#include "core/operator.hpp"

namespace hmglib {

enum class Field { far, near };

inline bool must_store(Store store, Field field) {
  return store == Store::all || (store == Store::factors && field == Field::far);
}

/// The bytes that a field's stored blocks may take.
inline Index storage_allowance(Store store, Field field, const MemoryPlan& memory) {
  if (must_store(store, field)) return std::numeric_limits<Index>::max();
  return store == Store::automatic ? memory.spare() : 0;
}

/// Stores the blocks of kernel values, which would take these bytes in all. keep(field, allowance)
/// stores those that fit, and returns the bytes that it took.
template <class Keep>
void store_kernel_values(Store store, Index far_bytes, Index near_bytes, MemoryPlan& memory,
                         Keep keep) {
  if (must_store(store, Field::far)) {
    memory.foresee(far_bytes + (must_store(store, Field::near) ? near_bytes : 0),
                   "its stored blocks");
  }
  for (const Field field : {Field::far, Field::near}) {
    memory.require(keep(field, storage_allowance(store, field, memory)),
                   must_store(store, field) ? "its stored blocks" : "its list of blocks");
  }
}

/// For Stats::store: what "auto" came to, if all of the blocks are stored or none.
inline Store store_in_effect(Store store, bool all, bool none) {
  if (store != Store::automatic) return store;
  return all ? Store::all : none ? Store::none : Store::automatic;
}

/// The bytes that all factors will surely need, if the fraction `done` of them took `bytes`. With
/// it, a matrix that cannot fit fails long before it is built.
Index foreseen_factor_bytes(Index bytes, double done);

/// Throws OutOfMemory if the work on so many points would not fit into `free_bytes`.
void foresee_points(Index points, Index bytes_per_point, Index free_bytes);
/// The same for host memory, where each point needs its coordinates and `extra_bytes`.
void foresee_host_points(Index points, int dimension, Index extra_bytes);
/// The extra bytes for ordering the points and checking the matrix. An estimate.
inline constexpr Index kSetupBytesPerPoint = 120;

Index tree_bytes(const Tree& tree);
inline Index partition_bytes(const Partition& blocks) {
  return static_cast<Index>((blocks.far.capacity() + blocks.near.capacity()) * sizeof(Block));
}

}  // namespace hmglib
