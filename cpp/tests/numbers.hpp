// Vectors of numbers, and how far one is from another.
#pragma once

#include <cmath>
#include <vector>

#include "runtime/portable.hpp"

namespace hmglib {

using Numbers = std::vector<double>;

/// Uniform in [shift, shift + 1), and seeded by their count.
inline Numbers uniform_numbers(Index count, double shift = 0) {
  Random random(count);
  Numbers numbers(count);
  for (double& number : numbers) number = random.uniform() + shift;
  return numbers;
}

inline double relative_error(const Numbers& got, const Numbers& want) {
  double difference = 0, norm = 0;
  for (Index i = 0; i < length(want); ++i) {
    difference += std::pow(got.at(i) - want[i], 2);
    norm += want[i] * want[i];
  }
  return std::sqrt(difference / norm);
}

}  // namespace hmglib
