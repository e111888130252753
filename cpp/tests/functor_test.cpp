// The caller's own code as a kernel, on each back end that this compiler can serve.
#include <doctest/doctest.h>

#include <cmath>

#include "hmglib/device_kernel.cuh"
#include "hmglib/hmatrix.hpp"
#include "numbers.hpp"

namespace hmglib {
namespace {

using doctest::Contains;

constexpr Index kCount = 420, kWidth = 3;
constexpr double kTol = 1e-5;
#ifdef __CUDACC__
const std::string kBatched = "cuda";
#else
const std::string kBatched = "thrust-host";
#endif

const Numbers x = uniform_numbers(2 * kCount), v = uniform_numbers(kCount * kWidth, -0.5);
const ConstView points = view(x.data(), kCount, 2), vectors = view(v.data(), kCount, kWidth);

Options options_for(const std::string& backend, Format format = Format::h) {
  Options options;
  options.tol = kTol;
  options.leaf_size = 24;
  options.format = format;
  options.store = Store::factors;
  options.backend = backend;
  return options;
}

struct Drift {
  HMGLIB_HOST_DEVICE double operator()(const double* p, const double* q) const {
    return (1 + p[0]) / (0.1 + std::hypot(p[0] - q[0], p[1] - q[1] - 0.01));
  }
};

/// Not a number at one entry of the diagonal.
struct Hole {
  double at;

  HMGLIB_HOST_DEVICE double operator()(const double* p, const double* q) const {
    if (p[0] == at && q[0] == at) return NAN;
    return std::exp(-std::fabs(p[0] - q[0]) - std::fabs(p[1] - q[1]));
  }
};

TEST_CASE("a functor keeps the tolerance") {
  const Kernel kernel = device_kernel<2>(Drift());
  Numbers want(v.size()), got(v.size());
  for (Index t = 0; t < length(want); ++t) {
    for (Index j = 0; j < kCount; ++j) {
      want[t] += Drift()(&x[t / kWidth * 2], &x[2 * j]) * v[j * kWidth + t % kWidth];
    }
  }
  const View out = view(got.data(), kCount, kWidth);
  for (const std::string& backend : {kBatched, std::string("cpu")}) {
    CAPTURE(backend);
    direct(kernel, points, {}, vectors, out, options_for(backend));
    REQUIRE(relative_error(got, want) < 1e-14);
    for (const Format format : {Format::automatic, Format::h2}) {
      const HMatrix matrix(kernel, points, {}, options_for(backend, format));
      got.assign(got.size(), NAN);
      matrix.multiply(vectors, out);
      REQUIRE(relative_error(got, want) < kTol);
      REQUIRE(!matrix.stats().symmetric);
    }
  }
}

TEST_CASE("kernels that cannot run are refused") {
  const auto build = [](const Kernel& kernel) {
    return HMatrix(kernel, points, {}, options_for(kBatched));
  };
  CHECK_THROWS_WITH_AS(build(custom_kernel<2>(Drift())), Contains("host callback"), BackendError);
  CHECK_THROWS_WITH_AS(build(device_kernel<3>(Drift())), Contains("takes 3 axes"), InvalidArgument);
  CHECK_THROWS_WITH_AS(build(device_kernel<2>(Hole{x[14]})), Contains("row 7, column 7"),
                       InvalidArgument);
}

}  // namespace
}  // namespace hmglib
