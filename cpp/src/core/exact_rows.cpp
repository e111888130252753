#include "core/exact_rows.hpp"

#include <algorithm>

#include "linalg/bands.hpp"
#include "linalg/tree_order.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// A block has so many targets along its rows, so that its sums are whole vectors. Its sources fill
// the first cache, or the second for a caller's kernel, whose calls are dear.
constexpr Index kTargets = 48, kSources = 64, kCallersSources = 512;

/// Over one band of the sources. Each vector's products form a row of padded length.
struct BandSums {
  std::vector<double> products, squares;
};

BandSums sum_band(const Entries& entries, const Points<double>& targets,
                  const Points<double>& sources, const double* x, Index vectors, bool transposed) {
  const Simd& routines = entries.routines;
  const Index padded = routines.padded(targets.count), width = width_for(vectors);
  const Index step = entries.kernel.source() ? kCallersSources : kSources;
  BandSums sums{std::vector<double>(vectors * padded), std::vector<double>(padded)};
  const Buffer buffer(kTargets * step * sizeof(double));
  double* const block = buffer.as<double>();
  for (Index i = 0; i < targets.count; i += kTargets) {
    const Points<double> some = targets.part(i, std::min(kTargets, targets.count - i));
    const Index stride = routines.padded(some.count);
    for (Index j = 0; j < sources.count; j += step) {
      if (j % kCallersSources == 0) poll();
      const Points<double> others = sources.part(j, std::min(step, sources.count - j));
      transposed ? entries.evaluate(others, some, block, stride)
                 : entries.evaluate_transposed(some, others, block, stride);
      routines.gemm(vectors, stride, others.count, x + j * width, 1, width, block, stride,
                    &sums.products[i], padded);
      routines.add_squares(block, stride, others.count, &sums.squares[i]);
    }
  }
  return sums;
}

}  // namespace

ExactRows exact_rows(const Entries& entries, const Points<double>& targets,
                     const Points<double>& sources, const double* x, Index vectors,
                     bool transposed) {
  const Index width = width_for(vectors);
  // An odd kernel's transpose is its negative, which saves transposing each block.
  const bool negated = entries.kernel.is_odd() && !transposed;
  const auto runs = bands(sources.count);
  std::vector<BandSums> partial(runs.size());
  parallel_for(length(runs), [&](Index b) {
    partial[b] = sum_band(entries, targets, sources.part(runs[b]), x + runs[b].begin * width,
                          vectors, transposed || negated);
  });

  const double variance = negated ? -entries.kernel.variance() : entries.kernel.variance();
  ExactRows result{std::vector<double>(targets.count * vectors),
                   std::vector<double>(targets.count)};
  for (Index r = 0; r < targets.count; ++r) {
    for (const BandSums& sums : partial) {
      for (Index k = 0; k < vectors; ++k)
        result.products[r * vectors + k] += variance * sums.products[k * length(sums.squares) + r];
      result.norms[r] += sums.squares[r];
    }
    result.norms[r] = std::fabs(variance) * std::sqrt(result.norms[r]);
  }
  return result;
}

ExactRows exact_rows(const Entries& entries, const Tree& rows, const Tree& cols,
                     const std::vector<Index>& which, ConstView v, bool transposed) {
  PointList targets;
  targets.gather(rows, positions_of(rows, which));
  const Index width = width_for(v.cols);
  Buffer vectors;
  double* const x = vectors.reserve<double>((cols.count + kCoordinatePadding) * width);
  load_vectors(v, 0, v.cols, cols, x, width);
  return exact_rows(entries, targets.points(), points_of(cols), x, v.cols, transposed);
}

}  // namespace hmglib
