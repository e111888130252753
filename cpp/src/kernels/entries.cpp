#include "kernels/entries.hpp"

#include <algorithm>
#include <string>

#include "hmglib/errors.hpp"
#include "runtime/reentry.hpp"

namespace hmglib {

Points<double> PointList::gather(const Tree& tree, const Index* positions, Index count) {
  const Points<double> all = points_of(tree);
  reset(tree.dimension, count);
  for (Index i = 0; i < count; ++i) add(all, positions[i]);
  return finish();
}

void PointList::reset(int dimension, Index capacity) {
  dimension_ = dimension;
  stride_ = round_up(capacity, 8) + kCoordinatePadding;
  count_ = 0;
  coordinates_.reserve<double>(dimension * stride_);
  ids_.reserve<Index>(capacity);
}

void PointList::add(const Points<double>& run) {
  for (int axis = 0; axis < dimension_; ++axis) {
    std::copy_n(run.data + axis * run.stride, run.count,
                coordinates_.as<double>() + axis * stride_ + count_);
  }
  std::copy_n(run.ids, run.count, ids_.as<Index>() + count_);
  count_ += run.count;
}

Points<double> PointList::finish() {
  for (int axis = 0; axis < dimension_; ++axis) {
    std::fill_n(coordinates_.as<double>() + axis * stride_ + count_, kCoordinatePadding, 0.0);
  }
  return points();
}

Entries::Entries(const PreparedKernel& prepared)
    : kernel(prepared), routines(simd()), dimension(prepared.dimension()) {
  const auto& weights = kernel.inverse_scales();
  const bool unscaled =
      std::all_of(weights.begin(), weights.end(), [](double w) { return w == 1; });
  weights_ = unscaled ? nullptr : weights.data();
}

void Entries::evaluate(const Points<double>& rows, const Points<double>& cols, double* out,
                       Index stride) const {
  if (!kernel.source()) {
    return routines.float64.evaluate(kernel.formula(), {dimension, weights_}, rows, cols, out,
                                     stride);
  }
  if (rows.count == 0 || cols.count == 0) return;
  const CallerCode inside;
  kernel.source()->evaluate({rows.data, rows.stride, rows.ids, rows.count, dimension},
                            {cols.data, cols.stride, cols.ids, cols.count, dimension}, out, stride);
  for (Index i = 0; i < rows.count; ++i) {
    double* const row = out + i * stride;
    std::fill(row + cols.count, row + routines.padded(cols.count), 0.0);
    if (std::isfinite(routines.peak(row, cols.count).squares)) continue;
    for (Index j = 0; j < cols.count; ++j) {
      if (std::isfinite(row[j])) continue;
      throw InvalidArgument("the kernel returned NaN or infinity for row " +
                            std::to_string(rows.ids[i]) + ", column " +
                            std::to_string(cols.ids[j]));
    }
  }
}

void Entries::evaluate_transposed(const Points<double>& rows, const Points<double>& cols,
                                  double* out, Index stride) const {
  if (!kernel.source() && kernel.symmetric()) return evaluate(cols, rows, out, stride);
  thread_local Buffer buffer;
  const Index width = routines.padded(cols.count);
  double* const block = buffer.reserve<double>(rows.count * width);
  evaluate(rows, cols, block, width);
  for (Index j = 0; j < cols.count; ++j) {
    double* const row = out + j * stride;
    for (Index i = 0; i < rows.count; ++i) row[i] = block[i * width + j];
    std::fill(row + rows.count, row + routines.padded(rows.count), 0.0);
  }
}

}  // namespace hmglib
