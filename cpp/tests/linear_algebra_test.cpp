// The batched products and the batched cross approximation, against dense sums.
#include <doctest/doctest.h>

#include "backends/batched/aca.hpp"
#include "backends/batched/kernel_blocks.hpp"
#include "geometry/cluster_tree.hpp"

namespace hmglib::HMGLIB_SPACE {
namespace {

using Numbers = std::vector<double>;

const Scope scope(kHost, nullptr);

Numbers random_numbers(Index count, Random& random) {
  Numbers numbers(count);
  for (double& number : numbers) number = random.uniform();
  return numbers;
}

Range random_range(Index bound, Random& random) {
  const Index begin = random.below(bound);
  return {begin, begin + random.below(bound - begin + 1)};
}

double largest_difference(const Numbers& a, const Numbers& b) {
  double most = 0;
  for (Index i = 0; i < length(a); ++i) {
    if (!(std::fabs(a[i] - b.at(i)) <= most)) most = std::fabs(a[i] - b[i]);
  }
  return most;
}

/// A Gaussian kernel between points of the plane, left in their given order.
struct Plane {
  explicit Plane(const Numbers& points, double scale = 1)
      : x(points), length_scale(scale), kernel(PreparedKernel({Family::gaussian, {scale}}, 2)) {
    const Array<double> copy(x);
    tree = load_points(view(copy.data(), length(x) / 2, 2), {1 / scale, 1 / scale}, "x");
  }
  Entries entries() const { return kernel.between(points_of(tree), points_of(tree)); }
  double operator()(Index i, Index j) const {
    const double r = std::hypot(x[2 * i] - x[2 * j], x[2 * i + 1] - x[2 * j + 1]) / length_scale;
    return std::exp(-r * r / 2);
  }

  Numbers x;
  double length_scale;
  DeviceKernel kernel;
  DeviceTree tree;
};

TEST_CASE("a cover lists each element's ranges in order") {
  for (Index seed = 0; seed < 30; ++seed) {
    Random random(seed);
    std::vector<Range> ranges(seed);
    for (Range& range : ranges) range = random_range(200, random);
    const auto fold = [](Index hash, Index b) { return (hash * 31 + b + 1) % 1000003; };
    std::vector<Index> want(224);
    for (Index b = 0; b < seed; ++b) {
      for (Index i = ranges[b].begin; i < ranges[b].end; ++i) want[i] = fold(want[i], b);
    }
    const Cover cover = make_cover(Array<Range>(ranges));
    Array<Index> got(length(want));
    launch(cover.threads(), [=, view = cover.view(), hash = got.data()](Index t) {
      view.for_each(t, [&](Index b) { hash[view.element(t)] = fold(hash[view.element(t)], b); });
    });
    REQUIRE(got.to_host() == want);
  }
}

TEST_CASE("both providers multiply matrices of unequal size") {
  // A 2 x 3 matrix with a stride of 3, an empty one, and a 1 x 1 matrix.
  Array<double> a(Numbers{1, 4, 99, 2, 5, 99, 3, 6, 7}), x(Numbers{1, 10, 100});
  Array<int> m(std::vector{2, 0, 1}), n(std::vector{3, 0, 1}), lda(std::vector{3, 1, 1});
  Array<int> ones(std::vector{1, 1, 1});
  for (const auto provider : {gemv, builtin_gemv}) {
    for (const bool transposed : {false, true}) {
      Array<double> y(Numbers{0.5, 0, 0, 0});
      Array<double*> as(std::vector{a.data(), a.data(), a.data() + 8});
      Array<double*> xs(std::vector{x.data(), x.data(), x.data() + 1});
      Array<double*> ys(std::vector{y.data(), y.data(), y.data() + 3});
      provider({transposed, 3, 2, 3, 3, m.data(), n.data(), lda.data(), ones.data(), as.data(),
                xs.data(), ys.data()});
      REQUIRE(y.to_host() == (transposed ? Numbers{41.5, 52, 63, 70} : Numbers{321.5, 654, 0, 70}));
    }
  }
}

TEST_CASE("overlapping blocks give the same bits stored assembled or fused") {
  constexpr Index kCount = 300;
  Random random(0);
  const Plane plane(random_numbers(2 * kCount, random));
  std::vector<Tile> tiles{{{{0, kCount}, {0, kCount}}, true}};
  while (tiles.size() < 12) {
    tiles.push_back({{random_range(kCount, random), random_range(kCount, random)}, false});
  }
  for (const Index width : {1, kGroup + 1}) {
    const Numbers v = random_numbers(kCount * width, random);
    Numbers want(2 * v.size()), first;
    for (const Tile& tile : tiles) {
      for (Index i = tile.sides[0].begin; i < tile.sides[0].end; ++i) {
        for (Index j = tile.sides[1].begin; j < tile.sides[1].end; ++j) {
          for (Index at = 0; at < length(v); at += kCount) {
            want[at + i] += plane(i, j) * v[at + j];
            if (!tile.diagonal) want[length(v) + at + j] += plane(i, j) * v[at + i];
          }
        }
      }
    }
    const std::tuple<Index, Index, bool> ways[] = {
        {0, 0, false}, {40000, 0, false}, {40000, 300000, true}, {1 << 20, 1 << 30, true}};
    for (const auto& [batch_size, allowance, may_fuse] : ways) {
      KernelBlocks blocks = plan_kernel_blocks(Array<Tile>(tiles), batch_size);
      for (const auto& batch : blocks.batches) {
        REQUIRE((batch.tiles.size() == 1 || batch.height * batch.widest <= batch_size));
      }
      store_kernel_blocks(blocks, plane.entries(), allowance, may_fuse);
      REQUIRE(blocks.bytes() <= allowance + index_bytes(blocks.tiles));
      Array<double> x(v), y(length(want));
      apply(blocks, plane.entries(),
            {{x.data(), kCount, width},
             {{y.data(), kCount, width}, {y.data() + length(v), kCount, width}}});
      if (first.empty()) first = y.to_host();
      REQUIRE(y.to_host() == first);
      REQUIRE(largest_difference(first, want) < 1e-11);
    }
  }
}

/// Approximates the blocks between points 0 to m - 1 and the rest, and gives each one's error.
std::vector<std::pair<Crosses, double>> approximate_all(const Plane& plane, Index m,
                                                        const std::vector<FarBlock>& blocks) {
  std::vector<Interval> sides(4, Interval{HUGE_VAL, -HUGE_VAL});
  for (Index t = 0; t < length(plane.x); ++t) {
    Interval& side = sides[2 * (t >= 2 * m) + t % 2];
    side = Hull()(side, {plane.x[t], plane.x[t]});
  }
  const Array<Interval> boxes(sides);
  const Array<double> weights(Numbers(2, 1 / plane.length_scale));
  const Array<double> diameters(Numbers{box_diameter(&sides[0], 2, weights.data()),
                                        box_diameter(&sides[2], 2, weights.data())});
  const TreeView tree{2, weights.data(), nullptr, boxes.data(), diameters.data()};
  const Array<FarBlock> list(blocks);
  const Factored factored = approximate_in_lockstep({plane.entries(), {tree, tree}, {}, true, 4},
                                                    {list.data(), list.size()}, 2);
  std::vector<std::pair<Crosses, double>> results;
  for (const Crosses crosses : factored.blocks.to_host()) {
    const Range t = blocks[results.size()].sides[0], s = blocks[results.size()].sides[1];
    const auto values = tabulate<double>(crosses.rank * (t.size() + s.size()), [=](Index i) {
                          return crosses.u[i];
                        }).to_host();
    const double *const u = values.data(), *const v = u + crosses.rank * t.size();
    double squares = 0;
    for (Index i = 0; i < t.size(); ++i) {
      for (Index j = 0; j < s.size(); ++j) {
        double error = plane(t.begin + i, s.begin + j);
        for (Index l = 0; l < crosses.rank; ++l) error -= u[l * t.size() + i] * v[l * s.size() + j];
        squares += error * error;
      }
    }
    results.emplace_back(crosses, std::sqrt(squares));
  }
  return results;
}

TEST_CASE("blocks of one batch stop at their own ranks") {
  Random random(0);
  Numbers x = random_numbers(2 * 400, random);
  for (Index i = 200; i < 400; ++i) x[2 * i] += 1.5;
  const auto block = [](Index m, double error, Index max_rank, bool truncates) {
    return FarBlock{{{0, m}, {200, 400}}, {0, 1}, error, 1, max_rank, truncates};
  };
  const auto results = approximate_all(
      Plane(x), 200,
      {block(200, 1e-2, 99, false), block(200, 1e-10, 99, false), block(200, 0, 150, true),
       block(200, 0, 5, true), block(200, 1e-10, 5, false), block(1, 0, 1, false),
       block(200, 0, 0, false), block(200, 1e9, 99, false)});
  const auto rank = [&](int b) { return results[b].first.rank; };
  CHECK(results[0].second < 1e-2);
  CHECK(results[1].second < 1e-10);
  CHECK(rank(0) < rank(1));
  CHECK(rank(2) < 100);
  CHECK(results[2].second < 1e-12);  // stops at rounding, and divides by no noise
  CHECK(rank(3) == 5);
  CHECK(!results[3].first.dense);
  CHECK(results[4].first.dense);
  CHECK(rank(5) == 1);
  CHECK(results[5].second < 1e-14);
  CHECK(rank(6) == 0);
  CHECK(rank(7) == 0);
}

TEST_CASE("the stop finds parts of a block that pivots never reach") {
  // Two clusters face each other. A narrow kernel links them only at a few pairs of points, between
  // which all entries vanish, and every point comes three times.
  for (Index seed = 0; seed < 20; ++seed) {
    CAPTURE(seed);
    Random random(seed);
    const Numbers contacts = random_numbers(4, random);
    Numbers x;
    for (const double sign : {-1, 1}) {
      for (Index i = 0; i < 64; ++i) {
        const double across = sign * (i % 16 == 0 ? 0.01 : 0.2 + random.uniform());
        const double along = i % 16 == 0 ? contacts[i / 16] : random.uniform();
        for (int copy = 0; copy < 3; ++copy) x.insert(x.end(), {across, along});
      }
    }
    const FarBlock block{{{0, 192}, {192, 384}}, {0, 1}, 1e-8, 1, 90, false};
    REQUIRE(approximate_all(Plane(x, 0.01), 192, {block})[0].second < 2e-8);
  }
}

TEST_CASE("the stop finds lone entries among lines that look alike") {
  // Two rows of points interlock like teeth, so that no entry is large but those of two pairs.
  for (Index pair = 0; pair < 30; ++pair) {
    CAPTURE(pair);
    Numbers x;
    for (Index i = 0; i < 60; ++i) x.insert(x.end(), {0, 30.0 * double(i)});
    for (Index j = 0; j < 60; ++j) {
      x.insert(x.end(), {3, 30.0 * double(j) + (j % 30 == pair ? 0 : 15)});
    }
    const FarBlock block{{{0, 60}, {60, 120}}, {0, 1}, 1e-8, 1, 30, false};
    const auto [crosses, error] = approximate_all(Plane(x), 60, {block})[0];
    REQUIRE(crosses.rank == 2);
    REQUIRE(error < 1e-8);
  }
}

}  // namespace
}  // namespace hmglib::HMGLIB_SPACE
