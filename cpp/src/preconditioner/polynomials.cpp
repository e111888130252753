#include "preconditioner/polynomials.hpp"

#include <algorithm>

namespace hmglib {

Index monomial_count(int dimension, int degree) {
  Index count = degree >= 0;
  for (Index power = 1; power <= degree; ++power) count = count * (dimension + power) / power;
  return count;
}

void evaluate_monomials(const Points<double>& points, const std::vector<double>& centre,
                        const std::vector<double>& scales, int degree, Dense& values) {
  const int dimension = static_cast<int>(centre.size());
  values.reset(monomial_count(dimension, degree), points.count);
  std::fill_n(values[0], points.count, 1.0);
  Index row = 1;
  for (int a = 0; degree >= 1 && a < dimension; ++a, ++row) {
    for (Index i = 0; i < points.count; ++i) {
      values[row][i] = (points.data[a * points.stride + i] - centre[a]) * scales[a];
    }
  }
  for (int a = 1; degree >= 2 && a <= dimension; ++a) {
    for (int b = a; b <= dimension; ++b, ++row) {
      for (Index i = 0; i < points.count; ++i) values[row][i] = values[a][i] * values[b][i];
    }
  }
}

std::vector<Index> make_lagrange_basis(Dense& values, const std::vector<double>& preference,
                                       Index most, double least) {
  std::vector<Index> nodes;
  for (Index step = 0; step < most; ++step) {
    double best = least;
    Index pivot_row = -1, node = -1;
    for (Index row = step; row < values.rows; ++row) {
      for (Index i = 0; i < values.cols; ++i) {
        const double merit = preference[i] * std::fabs(values[row][i]);
        if (merit > best) best = merit, pivot_row = row, node = i;
      }
    }
    if (node < 0) break;
    nodes.push_back(node);
    double* const basis = values[step];
    if (pivot_row != step) std::swap_ranges(basis, basis + values.cols, values[pivot_row]);
    const double pivot = basis[node];
    for (Index i = 0; i < values.cols; ++i) basis[i] /= pivot;
    for (Index row = 0; row < values.rows; ++row) {
      const double factor = row == step ? 0 : values[row][node];
      for (Index i = 0; i < values.cols; ++i) values[row][i] -= factor * basis[i];
    }
  }
  values.rows = length(nodes);
  return nodes;
}

std::vector<Index> find_anchors(const Tree& tree, int degree) {
  // Points this close to a plane or a quadric, relative to their extent, count as lying on it. A
  // choice: well above the rounding of the elimination, whose residue would make a useless node.
  constexpr double kFlat = 1e-11;
  if (degree < 0) return {};
  std::vector<double> centre, scales;
  for (int axis = 0; axis < tree.dimension; ++axis) {
    const auto [low, high] = tree.boxes[axis];
    centre.push_back(low + (high - low) / 2);
    scales.push_back(high - low > 1e-300 ? 2 / (high - low) : 0);
  }
  Dense values;
  evaluate_monomials(points_of(tree), centre, scales, degree, values);
  return make_lagrange_basis(values, std::vector<double>(tree.count, 1.0), values.rows, kFlat);
}

}  // namespace hmglib
