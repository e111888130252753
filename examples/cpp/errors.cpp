// Provokes each kind of exception, and prints its message.
#include <cstdio>
#include <fstream>
#include <hmglib/hmglib.hpp>
#include <numeric>
#include <stdexcept>
#include <vector>

namespace hm = hmglib;

/// Whether `call` throws an `Expected`.
template <class Expected, class Call>
static bool throws(Call call) {
  try {
    call();
  } catch (const Expected& error) {
    std::puts(error.what());
    return true;
  }
  return false;
}

int main() {
  constexpr hm::Index n = 1000;
  std::vector<double> points(n), out(n);
  std::iota(points.begin(), points.end(), 0.0);
  const auto x = hm::view(points.data(), n), result = hm::view(out.data(), n);
  const hm::Kernel gaussian{hm::Family::gaussian, {20.0}};
  const hm::HMatrix matrix(gaussian, x);

  bool good =
      throws<hm::InvalidArgument>([&] { matrix.multiply(hm::view(out.data(), 5), result); });

  hm::Options strict, small;
  strict.tol = 1e-20;
  small.max_memory = 100;
  good &= throws<hm::ToleranceError>([&] { hm::HMatrix(gaussian, x, {}, strict); });
  good &= throws<hm::OutOfMemory>([&] { hm::HMatrix(gaussian, x, {}, small); });

  hm::SolveOptions hurried;
  hurried.max_iterations = 1;
  hurried.rtol = 1e-13;
  good &= throws<hm::ConvergenceError>([&] { hm::solve(matrix, x, result, hurried); });

  // A functor's own exception arrives as it is, from whichever thread ran it.
  const auto failing = hm::entry_kernel([](hm::Index i, hm::Index j) {
    if (i == 700 && j == 700) throw std::domain_error("the functor failed");
    return 1.0;
  });
  good &= throws<std::domain_error>([&] { hm::HMatrix(failing, x); });

  const auto planar =
      hm::custom_kernel<2>([](const double* p, const double* q) { return p[1] * q[1]; });
  good &= throws<hm::InvalidArgument>([&] { hm::HMatrix(planar, x); });
  hm::Options batched;
  batched.backend = "cuda";
  good &= throws<hm::BackendError>([&] { hm::HMatrix(failing, x, {}, batched); });

  hm::save(matrix, "errors.hm");
  std::ofstream("errors.hm", std::ios::app) << "more";
  good &= throws<hm::FileFormatError>([] { hm::load("errors.hm"); });
  std::remove("errors.hm");
  good &= throws<hm::FileError>([] { hm::load("errors.hm"); });
  return good ? 0 : 1;
}
