// A linear map on each row of an array, whose coefficients may vary from row to row:
//
//   out[i, c] = Σ coefficient table[i, factor] in[i, from],   over the terms with `to` = c.
#pragma once

#include "runtime/portable.hpp"

namespace hmglib {

struct MixingTerm {
  static constexpr Index kOne = -1;  ///< as a `factor`, it stands for a column of ones
  Index to, from;
  double coefficient = 1;
  Index factor = kOne;
};

/// Calls put(c, out[i, c]) for each of `cols` columns. The terms rise in `to`.
template <class Put>
HMGLIB_INLINE void mix_row(const MixingTerm* term, Index count, const ConstView& table,
                           const ConstView& in, Index i, Index cols, Put put) {
  const MixingTerm* const end = term + count;
  for (Index c = 0; c < cols; ++c) {
    double sum = 0;
    for (; term != end && term->to == c; ++term) {
      const double factor = term->factor == MixingTerm::kOne ? 1 : read(table, i, term->factor);
      sum += term->coefficient * (factor * read(in, i, term->from));
    }
    put(c, sum);
  }
}

}  // namespace hmglib
