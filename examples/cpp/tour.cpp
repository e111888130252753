// Builds, multiplies, solves, saves and loads, and compares each result with the exact one.
#include <cmath>
#include <cstdio>
#include <hmglib/hmglib.hpp>
#include <random>
#include <vector>

namespace hm = hmglib;
using Vector = std::vector<double>;

/// Prints the relative error, and says whether it is within `bound`.
static bool report(const char* name, const Vector& got, const Vector& want, double bound) {
  double error = 0, norm = 0;
  for (std::size_t i = 0; i < want.size(); ++i) {
    error = std::hypot(error, got[i] - want[i]);
    norm = std::hypot(norm, want[i]);
  }
  std::printf("%-10s relative error %.1e\n", name, error / norm);
  return error <= bound * norm;
}

int main() {
  constexpr hm::Index n = 3000;
  std::mt19937 random(0);
  std::uniform_real_distribution<double> uniform;
  Vector points(2 * n), v(n), got(n), want(n);
  for (double& coordinate : points) coordinate = uniform(random);
  for (double& element : v) element = uniform(random);
  const auto x = hm::view(points.data(), n, 2);
  const auto column = [](Vector& vector) { return hm::view(vector.data(), n); };

  // A Matern kernel with length scale 0.1, variance 1 and nu = 1.5.
  const hm::Kernel matern{hm::Family::matern, {0.1}, 1.0, 1.5};
  hm::Options options;
  options.tol = 1e-9;
  const hm::HMatrix matrix(matern, x, {}, options);
  matrix.multiply(column(v), column(got));
  hm::direct(matern, x, {}, column(v), column(want));
  bool good = report("product", got, want, 1e-9);

  // The same in a format of one's choice.
  options.format = hm::Format::spectral;
  hm::HMatrix(matern, x, {}, options).multiply(column(v), column(got));
  good &= report("spectral", got, want, 1e-9);

  // The gradient of the field at each point. Its first axis is checked by a central difference.
  Vector gradient(2 * n), moved = points;
  matrix.gradient(column(v), hm::view(gradient.data(), n, 2));
  constexpr double step = 1e-6;
  for (hm::Index i = 0; i < n; ++i) moved[2 * i] += step;
  hm::direct(matern, hm::view(moved.data(), n, 2), x, column(v), column(want));
  for (hm::Index i = 0; i < n; ++i) moved[2 * i] -= 2 * step;
  hm::direct(matern, hm::view(moved.data(), n, 2), x, column(v), column(got));
  for (hm::Index i = 0; i < n; ++i) {
    want[i] = (want[i] - got[i]) / (2 * step);
    got[i] = gradient[2 * i];
  }
  good &= report("gradient", got, want, 1e-7);

  // (A + 0.1) solution = v
  Vector solution(n);
  hm::SolveOptions system;
  system.shift = {0.1};
  hm::solve(matrix, column(v), column(solution), system);
  hm::direct(matern, x, {}, column(solution), column(got));
  for (hm::Index i = 0; i < n; ++i) got[i] += 0.1 * solution[i];
  good &= report("solve", got, v, system.rtol);

  // A functor that is neither symmetric nor translation invariant.
  const auto skewed = [](const double* p, const double* q) {
    return (1 + p[0]) * std::exp(-std::hypot(p[0] - q[0], p[1] - q[1]));
  };
  const hm::Kernel custom = hm::custom_kernel<2>(skewed);
  const hm::HMatrix own(custom, x);
  own.multiply_transposed(column(v), column(got));
  for (hm::Index j = 0; j < n; ++j) {
    want[j] = 0;
    for (hm::Index i = 0; i < n; ++i) want[j] += skewed(&points[2 * i], &points[2 * j]) * v[i];
  }
  good &= report("functor", got, want, 1e-6);

  // A file holds no code, so the kernel is given again: here the same entries, by their indices.
  hm::save(own, "tour.hm");
  hm::LoadOptions again;
  again.kernel = hm::entry_kernel(
      [&](hm::Index i, hm::Index j) { return skewed(&points[2 * i], &points[2 * j]); });
  hm::load("tour.hm", again).multiply_transposed(column(v), column(want));
  std::remove("tour.hm");
  good &= report("loaded", want, got, 1e-14);
  return good ? 0 : 1;
}
