#include "linalg/tree_order.hpp"

#include <algorithm>
#include <unordered_map>

#include "linalg/views.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

constexpr Index kMostVectors = 16;
constexpr Index kGrain = 16384;
// Rows of the user's arrays are visited in no order, so they are fetched this far ahead.
constexpr Index kAhead = 16;

/// Calls visit(i, row) for each position i of a tree, with the start of its row in `array`.
template <class Void, class Visit>
void for_each_row(BasicView<Void> array, Index first, const Tree& tree, Index width, Visit visit) {
  const auto rows = [&](auto* data) {
    const Index* const order = tree.order.data();
    const Index stride = array.row_stride;
    parallel_ranges(tree.count, kGrain / width, [=](Index begin, Index end) {
      auto* const start = data + first * array.col_stride;
      for (Index i = begin; i < end; ++i) {
        __builtin_prefetch(start + order[std::min(i + kAhead, end - 1)] * stride);
        visit(i, start + order[i] * stride);
      }
    });
  };
  using Float = std::conditional_t<std::is_const_v<Void>, const float, float>;
  using Double = std::conditional_t<std::is_const_v<Void>, const double, double>;
  array.dtype == Dtype::float32 ? rows(static_cast<Float*>(array.data))
                                : rows(static_cast<Double*>(array.data));
}

void store_vectors(const double* y, Index width, double factor, const Tree& tree, View out,
                   Index first, Index count) {
  const Index step = out.col_stride;
  for_each_row(out, first, tree, width, [=](Index i, auto* row) {
    using T = std::remove_pointer_t<decltype(row)>;
    if (width == 1) return void(*row = static_cast<T>(factor * y[i]));
    for (Index k = 0; k < count; ++k) row[k * step] = static_cast<T>(factor * y[i * width + k]);
  });
}

/// The x and y of a Product with columns [first, first + count) of `v`. They lie in `workspace`.
std::pair<double*, double*> start_product(ConstView v, Index first, Index count, const Layout& from,
                                          const Layout& to, Buffer& workspace) {
  const Index width = width_for(count);
  const Index x_size = round_up((from.extent + kCoordinatePadding) * width, 8);
  const Index y_size = (to.extent + kCoordinatePadding) * width;
  double *const x = workspace.reserve<double>(x_size + y_size), *const y = x + x_size;
  load_vectors(v, first, count, from.tree, x, width);
  clear(y, y_size);
  return {x, y};
}

}  // namespace

std::vector<Index> positions_of(const Tree& tree, const std::vector<Index>& indices) {
  std::vector<bool> wanted(tree.count);
  for (const Index index : indices) wanted[index] = true;
  std::unordered_map<Index, Index> found;
  for (Index i = 0; i < tree.count; ++i) {
    if (wanted[tree.order[i]]) found[tree.order[i]] = i;
  }
  std::vector<Index> positions;
  for (const Index index : indices) positions.push_back(found[index]);
  return positions;
}

void clear(double* values, Index count) {
  parallel_ranges(count, 4 * kGrain,
                  [=](Index begin, Index end) { std::fill(values + begin, values + end, 0.0); });
}

void load_vectors(ConstView v, Index first, Index count, const Tree& tree, double* x, Index width) {
  const Index step = v.col_stride;
  for_each_row(v, first, tree, width, [=](Index i, const auto* row) {
    if (width == 1) return void(x[i] = *row);
    for (Index k = 0; k < count; ++k) x[i * width + k] = row[k * step];
    for (Index k = count; k < width; ++k) x[i * width + k] = 0;
  });
  std::fill_n(x + tree.count * width, kCoordinatePadding * width, 0.0);
}

void store_columns(const double* y, Index stride, const std::vector<double>& factors,
                   const Tree& tree, View out, Index first) {
  const Index step = out.col_stride, count = length(factors);
  const double* const factor = factors.data();
  for_each_row(out, first, tree, 1, [=](Index i, auto* row) {
    using T = std::remove_pointer_t<decltype(row)>;
    for (Index a = 0; a < count; ++a) row[a * step] = static_cast<T>(factor[a] * y[a * stride + i]);
  });
}

void multiply_in_tree_order(ConstView v, const Layout& from, View out, const Layout& to,
                            double factor, Buffer& workspace,
                            const std::function<void(double*, double*, Index)>& apply) {
  // A later pass would read what an earlier one wrote.
  Buffer copy;
  if (v.cols > kMostVectors && overlap(v, out)) {
    const View safe = view(copy.reserve<double>(v.rows * v.cols), v.rows, v.cols);
    for (Index i = 0; i < v.rows; ++i) {
      for (Index k = 0; k < v.cols; ++k) write(safe, i, k, read(v, i, k));
    }
    v = safe;
  }
  for (Index first = 0; first < v.cols; first += kMostVectors) {
    const Index count = std::min(kMostVectors, v.cols - first), width = width_for(count);
    const auto [x, y] = start_product(v, first, count, from, to, workspace);
    apply(x, y, width);
    store_vectors(y, width, factor, to.tree, out, first, count);
  }
}

std::vector<double> rows_in_tree_order(ConstView v, const Layout& from,
                                       const std::vector<Index>& positions, const Layout& to,
                                       double factor, Buffer& workspace,
                                       const std::function<void(double*, double*, Index)>& apply) {
  const Index width = width_for(v.cols);
  const auto [x, y] = start_product(v, 0, v.cols, from, to, workspace);
  apply(x, y, width);
  std::vector<double> result;
  for (const Index position : positions) {
    for (Index k = 0; k < v.cols; ++k) result.push_back(factor * y[position * width + k]);
  }
  return result;
}

}  // namespace hmglib
