// Pattern: a reduction over each batch of one long array.
#pragma once

#include <thrust/reduce.h>

#include <cuda/std/functional>

#include "backends/batched/patterns/thrust_policy.hpp"

namespace hmglib::HMGLIB_SPACE {

template <class T>
struct Reduced {
  Array<Index> keys;
  Array<T> values;
};

/// Combines the values of each run of equal keys. There may be at most `runs` runs.
template <class T, class Iterator, class Combine>
Reduced<T> reduce_by_key(const Array<Index>& keys, Iterator values, Index runs, Combine combine) {
  Reduced<T> result{Array<Index>(runs), Array<T>(runs)};
  const Index found = with_policy([&](auto on) {
    return thrust::reduce_by_key(on, keys.data(), keys.data() + keys.size(), values,
                                 result.keys.data(), result.values.data(),
                                 ::cuda::std::equal_to<Index>(), combine)
               .first -
           result.keys.data();
  });
  result.keys.resize(found);
  result.values.resize(found);
  return result;
}

}  // namespace hmglib::HMGLIB_SPACE
