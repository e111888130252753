#include "cpu/row_norms.hpp"

#include <algorithm>
#include <map>

#include "cpu/sampler.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

constexpr Index kRowsPerLeaf = 8;
constexpr Index kColumnsPerLeaf = 40;
// The least of several noisy estimates is too low by about this factor.
constexpr double kBias = 1.3;

double least_row_norm(const Entries& entries, const Tree& rows, const Tree& cols,
                      const Sampler& sampler, Index leaf) {
  thread_local std::vector<Sample> samples;
  thread_local PointList row_points, col_points;
  thread_local Buffer buffer;
  static const std::vector<Index> root{0};
  sampler.draw(leaf, root, kColumnsPerLeaf, samples);
  col_points.reset(cols.dimension, length(samples));
  for (const Sample& sample : samples) col_points.add(points_of(cols), sample.position);
  const Range points = rows.clusters[leaf].points;
  const Index count = std::min(kRowsPerLeaf, points.size());
  row_points.reset(rows.dimension, count);
  for (Index i = 0; i < count; ++i) {
    row_points.add(points_of(rows), points.begin + (2 * i + 1) * points.size() / (2 * count));
  }
  const Index stride = entries.routines.padded(length(samples));
  double* const block = buffer.reserve<double>(count * stride);
  entries.evaluate(row_points.finish(), col_points.finish(), block, stride);
  double least = HUGE_VAL;
  for (Index i = 0; i < count; ++i) {
    double sum = 0;
    for (Index j = 0; j < length(samples); ++j) {
      const double term = block[i * stride + j] * samples[j].weight;
      sum += term * term;
    }
    least = std::min(least, sum);
  }
  return std::sqrt(least);
}

}  // namespace

std::vector<double> estimate_row_norms(const Entries& entries, const Tree& rows, const Tree& cols,
                                       const Budget& budget) {
  std::vector<double> norms(rows.clusters.size(), 1.0);
  if (budget.tol == 0) return norms;
  const bool known_diagonal = &rows == &cols && !entries.kernel.source();
  const double floor = std::max(known_diagonal ? entries.kernel(0) : 0, kSmallestNorm);
  const Sampler sampler(entries.kernel, rows, cols, 0);
  parallel_ranges(length(norms), 64, [&](Index begin, Index end) {
    for (Index c = begin; c < end; ++c) {
      if (!rows.clusters[c].leaf()) continue;
      const double estimate = kBias * least_row_norm(entries, rows, cols, sampler, c);
      norms[c] = std::min(std::max(estimate, floor), budget.row_norm);
    }
  });
  for (Index c = length(norms) - 1; c >= 0; --c) {
    const Index child = rows.clusters[c].child;
    if (child) norms[c] = std::min(norms[child], norms[child + 1]);
  }
  return norms;
}

std::vector<double> reaches(const PreparedKernel& kernel, const std::vector<double>& norms,
                            Index cols, const Budget& budget) {
  std::map<int, double> by_exponent;
  std::vector<double> result;
  result.reserve(norms.size());
  for (const double norm : norms) {
    const int exponent = std::ilogb(budget.negligible_entry(norm, cols));
    const auto [known, is_new] = by_exponent.try_emplace(exponent);
    if (is_new) known->second = kernel.reach(std::ldexp(1.0, exponent));
    result.push_back(known->second);
  }
  return result;
}

}  // namespace hmglib
