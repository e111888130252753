#include "compression/spectral/cosine_fit.hpp"

#include <cmath>
#include <numeric>

namespace hmglib::spectral {
namespace {

double dot_from(Index first, const std::vector<double>& a, const std::vector<double>& b) {
  return std::inner_product(a.begin() + first, a.end(), b.begin() + first, 0.0);
}

}  // namespace

CosineFit::CosineFit(std::vector<Sample> samples) : samples_(std::move(samples)) {
  for (const Sample& sample : samples_) right_.push_back(sample.weight * sample.value);
}

void CosineFit::reflect(Index j, std::vector<double>& column) const {
  // vᵀv = -2 R_jj v_j
  const std::vector<double>& v = columns_[j];
  const double factor = dot_from(j, v, column) / (diagonal_[j] * v[j]);
  for (Index i = j; i < length(column); ++i) column[i] += factor * v[i];
}

void CosineFit::extend() {
  const Index j = length(columns_);
  std::vector<double> column;
  for (const Sample& sample : samples_) {
    const double phase = double(j) * sample.angle;
    column.push_back(sample.weight *
                     (sample.is_slope ? -double(j) * std::sin(phase) : std::cos(phase)));
  }
  for (Index earlier = 0; earlier < j; ++earlier) reflect(earlier, column);
  diagonal_.push_back(-std::copysign(std::sqrt(dot_from(j, column, column)), column[j]));
  column[j] -= diagonal_[j];
  columns_.push_back(std::move(column));
  reflect(j, right_);
}

double CosineFit::residual() const {
  return std::sqrt(dot_from(length(columns_), right_, right_) / double(right_.size()));
}

Chebyshev CosineFit::series() const {
  std::vector<double> a(right_.begin(), right_.begin() + length(columns_));
  for (Index j = length(a) - 1; j >= 0; --j) {
    a[j] /= diagonal_[j];
    for (Index i = 0; i < j; ++i) a[i] -= columns_[j][i] * a[j];
  }
  return {a};
}

}  // namespace hmglib::spectral
