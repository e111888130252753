// The splitting of a kernel and the boxes of format "spectral", against plain sums.
#include <doctest/doctest.h>

#include <algorithm>
#include <map>

#include "geometry/box_tree.hpp"
#include "geometry/cluster_tree.hpp"

#ifdef _WIN32
#define jn _jn
#endif

namespace hmglib::HMGLIB_SPACE {
namespace {

using namespace spectral;

const Scope scope(kHost, nullptr);

double sum_series(const FourierSeries& series, const double* offset) {
  const Index modes = series.top + 1;
  double sum = 0;
  for (Index m = 0; m < length(series.weights); ++m) {
    double term = series.weights[m];
    for (Index axis = 0, rest = m; axis < series.dimension; ++axis, rest /= modes) {
      term *= std::cos(2 * kPi * double(rest % modes) * offset[axis] / series.period);
    }
    sum += term;
  }
  return sum;
}

TEST_CASE("Bessel functions and Chebyshev series") {
  for (const double z : {0.0, 1e-9, 0.3, 2.404825557695773, 40.0}) {
    const auto values = bessel_sequence(z, 70);
    for (int a = 0; a < 70; ++a) CHECK(std::fabs(values[a] - ::jn(a, z)) < 2e-15);
  }
  const Chebyshev series = Chebyshev::interpolating([](double t) { return std::exp(t); }, 18);
  CHECK(std::fabs(series(0.3) - std::exp(0.3)) < 1e-15);
  CHECK(std::fabs(series.monomials()[3] - 1.0 / 6) < 1e-10);
  for (const bool upper : {false, true}) {
    const auto rows = restriction_to_half(upper, 12);
    const Chebyshev last{{rows.end() - 12, rows.end()}};
    CHECK(std::fabs(last(0.4) - std::cos(11 * std::acos(upper ? 0.7 : -0.3))) < 1e-14);
  }
}

TEST_CASE(
    "A level's series and its rest add up to the residual, between the measured offsets too") {
  Random random(0);
  for (const Kernel& description :
       {Kernel{Family::inverse_distance}, Kernel{Family::thin_plate_spline},
        Kernel{Family::matern, {1}, 1, 0.7}, Kernel{Family::gaussian}}) {
    for (int dimension = 1; dimension <= 3; ++dimension) {
      const PreparedKernel kernel(description, dimension);
      Residual residual{&kernel, HUGE_VAL};
      for (int level = 0; level < 3; ++level) {
        const double side = std::ldexp(3, -level), error = 1e-7 * (1 << 2 * level);
        const double diameter = level ? 0 : side * std::sqrt(dimension);
        const auto found = split(residual, {dimension, side, diameter, error});
        REQUIRE(found.has_value());
        for (int trial = 0; trial < 40; ++trial) {
          double offset[kMostAxes], r = 0, reach = (level ? 2 : 1) * side * random.uniform();
          for (int axis = 0; axis < dimension; ++axis)
            r = std::hypot(r, offset[axis] = reach * random.uniform());
          const double rest = found->rest ? (*found->rest)(r) : 0;
          CHECK(std::fabs(sum_series(found->series, offset) + rest - residual(r)) < 1.5 * error);
        }
        if (!found->rest) break;
        residual = *found->rest;
      }
    }
  }
}

TEST_CASE("A frame is exact in a tiny box far from the origin") {
  const Cube root{1, 1, {6e6 + 0.1}, {1000.0 / 3}};
  Box box{};
  box.place[0] = 123456789;
  const Frame frame = root.frame(30, box, 2);
  // The step is split, so that its leading part times the 28 bits of the place is exact.
  const double step = std::ldexp(root.width[0], -30), leading = static_cast<float>(step);
  const double place = box.place[0] + 0.5, offset = frame.centre[0] - root.corner[0];
  const double exact = ((offset - place * leading) - place * (step - leading)) * 2 / step;
  CHECK(std::fabs(exact) > 1e-6);
  CHECK(std::fabs(-frame.correction[0] * frame.scale[0] - exact) < 1e-8);
}

TEST_CASE("The bound on a clump holds, and is near") {
  Random random(1);
  for (int trial = 0; trial < 300; ++trial) {
    std::vector<Index> codes(1 + random.below(400));
    std::map<Index, Index> counts;
    Index most = 0;
    for (Index& code : codes) {
      code = random.below(1 + random.below(4 + trial));
      most = std::max(most, ++counts[code >> 2]);
    }
    std::sort(codes.begin(), codes.end());
    const Index bound = largest_run(codes.data(), {0, length(codes)}, 2);
    CHECK(most <= bound);
    CHECK(bound <= 4 * most);
  }
}

TEST_CASE("Boxes hold their points, and know the boxes that they touch") {
  Random random(2);
  for (int trial = 0; trial < 6; ++trial) {
    const int dimension = 1 + trial % 3;
    const bool square = trial < 3;
    const PreparedKernel kernel(Kernel{Family::linear}, dimension);
    const auto points = [&](Index count) {
      std::vector<double> x(count * dimension);
      for (double& coordinate : x) coordinate = std::pow(random.uniform(), 3);
      const Array<double> there(x);
      return load_points(view(there.data(), count, dimension), kernel.inverse_scales(), "x");
    };
    auto rows = points(300), cols = points(200);
    Options options;
    options.format = Format::spectral;
    options.leaf_size = 12;
    const SampledRows sampled{{5, 70}, {3, 4}, 30};
    Budget budget{1e-3, 3};
    budget.sampled = &sampled;
    const auto plan =
        make_plan(kernel, resolve_settings(kernel, {double(dimension)}, square, options), budget,
                  rows, square ? nullptr : &cols);
    REQUIRE(plan.levels.size() > 3);

    const Tree tree = to_host(rows);
    const Index sides = power(3, dimension);
    for (int level = 0; level < length(plan.levels); ++level) {
      const auto boxes = plan.levels[level].boxes.to_host();
      const auto neighbours = plan.levels[level].neighbours.to_host();
      for (Index b = 0; b < length(boxes); ++b) {
        const Frame frame = plan.root.frame(level, boxes[b], 2);
        double farthest = 0;
        for (int axis = 0; axis < dimension; ++axis) {
          for (Index i = boxes[b].rows.begin; i < boxes[b].rows.end; ++i) {
            const double x = tree.coordinates[axis * tree.stride() + i];
            farthest = std::max(farthest, std::fabs((x - frame.centre[axis]) * frame.scale[axis]));
          }
        }
        CHECK(farthest < 1 + 1e-9);
        if (boxes[b].role == Role::cell) continue;
        std::vector<std::int32_t> expected(sides, -1);
        for (Index c = 0; c < length(boxes); ++c) {
          Index slot = 0;
          bool touches = boxes[c].role != Role::cell;
          for (int axis = 0; axis < dimension; ++axis) {
            const int step = boxes[c].place[axis] - boxes[b].place[axis];
            touches = touches && std::abs(step) <= 1;
            slot = 3 * slot + step + 1;
          }
          if (touches) expected[slot] = static_cast<std::int32_t>(c);
        }
        CHECK(std::equal(expected.begin(), expected.end(), &neighbours[b * sides]));
      }
    }
  }
}

}  // namespace
}  // namespace hmglib::HMGLIB_SPACE
