#include "kriging/neighbourhoods.hpp"

#include <algorithm>
#include <cmath>

#include "geometry/host.hpp"
#include "kernels/entries.hpp"
#include "linalg/dense.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// Derived: a pivot below this share of its diagonal entry, some 50 eps, is mostly rounding.
constexpr double kSmallestRelativePivot = 1e-14;
// The rows that are evaluated at once, from their diagonal on, and the targets of one triangular
// solve. Derived: whole tiles, and whole padded rows.
constexpr Index kGroupStripRows = 16, kTargetsAtOnce = 48;
// The groups of one task, which share its workspace. A choice.
constexpr Index kGroupsPerTask = 8;

/// The workspace of one thread. It divides A + D by the kernel's variance.
class Solver {
 public:
  Solver(const Entries& entries, const Neighbourhoods& groups, View out)
      : entries_(entries), groups_(groups), out_(out), variance_(entries.kernel.variance()) {}

  void solve(const Tree& points, Range members, const Points<double>& targets, Range rows) {
    const Index* const set = groups_.members.data() + members.begin;
    list_.gather(points, set, members.size());
    if (!factorise(set)) {
      for (Index row = rows.begin; row < rows.end; ++row) write(out_, row, 0, NAN);
      return;
    }
    // (U⁻ᵀ y[S])ᵀ
    columns_.reset(u_.rows, groups_.data.cols);
    for (Index i = 0; i < u_.rows; ++i) {
      for (Index k = 0; k < columns_.cols; ++k) columns_[i][k] = read(groups_.data, set[i], k);
    }
    solve_transposed_upper(u_, columns_);
    transpose(columns_, 1, whitened_data_);
    for (Index first = rows.begin; first < rows.end; first += kTargetsAtOnce) {
      poll();
      predict(targets.part(first, std::min(kTargetsAtOnce, rows.end - first)), first);
    }
  }

 private:
  bool factorise(const Index* set) {
    const Points<double> points = list_.points();
    const Index size = points.count;
    u_.reshape(size, size);
    // A call of the caller's code can cost more than the entries that it would save.
    const Index height = entries_.kernel.source() ? size : kGroupStripRows;
    for (Index first = 0; first < size; first += height) {
      entries_.evaluate(points.part(first, std::min(height, size - first)),
                        points.part(first, size - first), u_[first] + first, u_.stride);
    }
    floors_.resize(size);
    for (Index i = 0; i < size; ++i) {
      u_[i][i] += read(groups_.shift, set[i], 0) / variance_;
      floors_[i] = std::max(kSmallestRelativePivot * u_[i][i], 1e-290);
    }
    return cholesky(u_, floors_, size);
  }

  void predict(const Points<double>& targets, Index first_row) {
    // U⁻ᵀ k
    columns_.reshape(u_.rows, targets.count);
    entries_.evaluate(list_.points(), targets, columns_[0], columns_.stride);
    solve_transposed_upper(u_, columns_);
    write_squares(variance_, first_row, 0);
    predictions_.reset(whitened_data_.rows, targets.count);
    add_product(whitened_data_, columns_, predictions_);
    for (Index j = 0; j < targets.count; ++j) {
      for (Index k = 0; k < predictions_.rows; ++k) {
        write(out_, first_row + j, 2 + k, predictions_[k][j]);
      }
    }
    if (!groups_.with_weights) return;
    solve_upper(u_, columns_);
    write_squares(1, first_row, 1);
  }

  /// Sums from the last row up, where the terms are small, so that few roundings are large.
  void write_squares(double factor, Index first_row, Index col) {
    double sums[kTargetsAtOnce] = {};
    for (Index i = columns_.rows - 1; i >= 0; --i) {
      for (Index j = 0; j < columns_.cols; ++j) sums[j] += columns_[i][j] * columns_[i][j];
    }
    for (Index j = 0; j < columns_.cols; ++j) write(out_, first_row + j, col, factor * sums[j]);
  }

  const Entries& entries_;
  const Neighbourhoods& groups_;
  View out_;
  double variance_;
  PointList list_;
  Dense u_, columns_, whitened_data_, predictions_;
  std::vector<double> floors_;
};

Range range_of(const std::vector<Index>& ends, Index group) {
  return {group > 0 ? ends[group - 1] : 0, ends[group]};
}

}  // namespace

void krige(const PreparedKernel& kernel, const Neighbourhoods& groups, View out) {
  const Tree points = host_points(groups.points, kernel.inverse_scales(), "x"),
             targets = host_points(groups.targets, kernel.inverse_scales(), "X");
  const Entries entries(kernel);
  parallel_ranges(length(groups.member_ends), kGroupsPerTask, [&](Index begin, Index end) {
    Solver solver(entries, groups, out);
    for (Index group = begin; group < end; ++group) {
      solver.solve(points, range_of(groups.member_ends, group), points_of(targets),
                   range_of(groups.target_ends, group));
    }
  });
}

}  // namespace hmglib
