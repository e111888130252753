#include "backends/batched/patterns/algorithms.hpp"

#include <thrust/scan.h>
#include <thrust/sort.h>
#include <thrust/unique.h>

#include "backends/batched/patterns/thrust_policy.hpp"

namespace hmglib::HMGLIB_SPACE {

void inclusive_scan(Array<Index>& values) {
  Index* const first = values.data();
  with_policy([&](auto on) { thrust::inclusive_scan(on, first, first + values.size(), first); });
}

Array<Index> sort(Array<Index>& keys) {
  auto origins = sequence(keys.size());
  Index *const key = keys.data(), *const origin = origins.data();
  sort_in_parts(key, origin, keys.size(), [=](Range part) {
    with_policy([&](auto on) {
      thrust::stable_sort_by_key(on, key + part.begin, key + part.end, origin + part.begin);
    });
  });
  return origins;
}

void unique_by_key(Array<Index>& keys, Array<Index>& values) {
  const Index kept = with_policy([&](auto on) {
    return thrust::unique_by_key(on, keys.data(), keys.data() + keys.size(), values.data()).first -
           keys.data();
  });
  keys.resize(kept);
  values.resize(kept);
}

}  // namespace hmglib::HMGLIB_SPACE
