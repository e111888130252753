// Exact rows of the matrix, applied to vectors.
#pragma once

#include "backends/batched/fused.hpp"
#include "core/operator.hpp"
#include "geometry/points.hpp"

namespace hmglib::HMGLIB_SPACE {

/// Choices. Columns are cut into bands, none shorter than this, until there are so many threads.
inline constexpr Index kShortestBand = kSeparateMemory ? 128 : 512, kSummingThreads = 1 << 18;
/// The entries of a step, which is short enough to interrupt. A caller's must fit into memory.
inline constexpr Index kStepEntries = Index{1} << 33, kSourceStepEntries = Index{1} << 22;

/// A thread sums one row over one band of columns, so that even a few rows fill a device.
struct BandSums {
  Entries entries;
  Range rows;
  Index band;
  const double* given;  ///< the caller's entries of these rows, column by column; or null
  Vectors x, partial;   ///< the second has a further vector, for the sums of squares

  HMGLIB_HD void operator()(Index t) const {
    const Index i = t % rows.size(), begin = t / rows.size() * band;
    RowSums<kGroup> sums(entries, entries.sides[0], rows.begin + i);
    double squares = 0;
    for (Index j = begin; j < lesser(begin + band, x.length); ++j) {
      const double value = given ? given[j * rows.size() + i] : sums.entry(entries.sides[1], j);
      sums.add(value, x, j);
      squares += value * value;
    }
    sums.flush({partial.data, partial.length, x.width}, t);
    partial(t, x.width) = squares;
  }
};

/// Sets these rows of y to those of A x, and of `squares` to their squared norms unless it is null.
inline void sum_rows(const Entries& entries, Range rows, Vectors x, Vectors y, double* squares) {
  const Index count = rows.size();
  Array<double> values(entries.source ? count * x.length : 0);
  double* const value = values.data();
  for_entries(
      entries, values.size(),
      [=] HMGLIB_HD(Index t) { return EntryPair{rows.begin + t % count, t / count}; },
      [=] HMGLIB_HD(Index t, double entry) { value[t] = entry; });
  const Index band = greater(divide_up(x.length, divide_up(kSummingThreads, count)), kShortestBand);
  const Index bands = divide_up(x.length, band);
  for (Index first = 0; first < x.width; first += kGroup) {
    const Vectors out = y.group(first);
    const OwnedVectors partials(count * bands, out.width + 1);
    const Vectors partial = partials.view;
    launch(count * bands, 4 * band, BandSums{entries, rows, band, value, x.group(first), partial});
    launch(count * (out.width + 1), bands, [=] HMGLIB_HD(Index t) {
      const Index i = t % count, k = t / count;
      double sum = 0;
      for (Index b = 0; b < bands; ++b) sum += partial(b * count + i, k);
      if (k < out.width) out(rows.begin + i, k) = sum;
      if (k == out.width && squares) squares[rows.begin + i] = sum;
    });
  }
}

inline OwnedVectors exact_product(const Entries& entries, Vectors x, double* squares) {
  const Index rows = entries.sides[0].count;
  OwnedVectors y(rows, x.width);
  if (x.length == 0) return y;
  const Index step = divide_up(entries.source ? kSourceStepEntries : kStepEntries, x.length);
  for (Index begin = 0; begin < rows; begin += step) {
    if (begin > 0) y.storage.get(0);  // waits for the step before
    poll(static_cast<double>(begin) / static_cast<double>(rows));
    sum_rows(entries, {begin, lesser(begin + step, rows)}, x, y.view, squares);
  }
  return y;
}

/// `which` holds indices of the user's, in rising order.
inline ExactRows sample_rows(const DeviceKernel& kernel, double variance, const DeviceTree& rows,
                             const DeviceTree& cols, const std::vector<Index>& which, ConstView v) {
  const Index count = length(which);
  const PointCopy chosen = copy_points(rows, positions_in(rows, which));
  const OwnedVectors x = load_vectors(v, cols.order.data(), cols.count);
  Array<double> squares(count);
  const auto sums =
      exact_product(kernel.between(chosen.view(), points_of(cols)), x.view, squares.data())
          .storage.to_host();
  ExactRows result{std::vector<double>(sums.size()), squares.to_host()};
  for (Index r = 0; r < count; ++r) {
    result.norms[r] = std::fabs(variance) * std::sqrt(result.norms[r]);
    for (Index k = 0; k < v.cols; ++k)
      result.products[r * v.cols + k] = variance * sums[k * count + r];
  }
  return result;
}

}  // namespace hmglib::HMGLIB_SPACE
