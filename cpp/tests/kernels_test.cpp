// Sums and products of kernels through the public API.
#include <doctest/doctest.h>

#include <cmath>

#include "hmglib/hmglib.hpp"

namespace hmglib {
namespace {

using doctest::Contains;

/// Between (0.3, 0.4) and the origin.
double value_of(const Kernel& kernel, const char* backend = "cpu") {
  const double x[] = {0.3, 0.4}, y[] = {0, 0}, one = 1;
  double value = 0;
  Options options;
  options.backend = backend;
  direct(kernel, view(x, 1, 2), view(y, 1, 2), view(&one, 1), view(&value, 1), options);
  return value;
}

TEST_CASE("kernels add and multiply") {
  Kernel ridge{Family::spherical, {1.0, 0.1}};
  ridge.rotation = {0.6, -0.8, 0.8, 0.6};  // the points differ along its first axis, by 0.5
  const Kernel rings{Family::radial_periodic, {2.0}, 1.0, 1.0}, line{Family::linear};
  const Kernel kernel = 2.0 * (ridge + 1.0) * rings - line * line * 3.0;
  const double want = 2 * (0.3125 + 1) * std::exp(-1.0) - 0.75;
  for (const char* backend : {"cpu", "thrust-host"}) {
    CHECK(std::fabs(value_of(kernel, backend) - want) < 1e-14);
  }
  const Kernel first_axis = custom_kernel<2>([](const double* x, const double*) { return x[0]; });
  CHECK(std::fabs(value_of(kernel * first_axis + line) - (0.3 * want + 0.5)) < 1e-14);
}

TEST_CASE("malformed kernels are refused") {
  Kernel scaled = Kernel() + Kernel(), sheared;
  scaled.length_scale = {2.0};
  sheared.rotation = {1, 1, 0, 1};
  CHECK_THROWS_WITH_AS(value_of(scaled), Contains("no length_scale"), InvalidArgument);
  CHECK_THROWS_WITH_AS(value_of(sheared), Contains("orthogonal"), InvalidArgument);
  CHECK_THROWS_WITH_AS(value_of({Family::sum}), Contains("has parts"), InvalidArgument);
  CHECK_THROWS_WITH_AS(value_of({Family::periodic}), Contains("periodic"), InvalidArgument);
}

}  // namespace
}  // namespace hmglib
