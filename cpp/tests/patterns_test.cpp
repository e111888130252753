// Each pattern against a plain serial reference.
#include <doctest/doctest.h>

#include <algorithm>
#include <numeric>

#include "backends/batched/patterns/batch_keys.hpp"
#include "backends/batched/patterns/morton.hpp"
#include "backends/batched/patterns/output_queue.hpp"
#include "backends/batched/patterns/reduce_by_key.hpp"
#include "backends/batched/patterns/traversal.hpp"

namespace hmglib::HMGLIB_SPACE {
namespace {

using List = std::vector<Index>;

// The last one spans several of the host's threads.
constexpr Index kSizes[] = {0, 1, 2, 37, 30000};

const Scope scope(kHost, nullptr);

List random_list(Index count, Index bound) {
  Random random(count);
  List list(count);
  for (Index& item : list) item = random.below(bound);
  return list;
}

TEST_CASE("arrays start as zeros and keep their head") {
  Array<Index> array(List{4, 5, 6});
  array.resize(1);
  array.resize(3);
  CHECK(array.to_host() == List{4, 0, 0});
  append(array, sequence(2));
  CHECK(array.to_host() == List{4, 0, 0, 0, 1});
}

TEST_CASE("offsets are the exclusive scan and locate inverts them") {
  for (const Index count : kSizes) {
    const List sizes = random_list(count, 4);
    const Array<Index> array(sizes);
    const auto size = [at = array.data()](Index i) { return at[i]; };
    List want(count + 1);
    std::partial_sum(sizes.begin(), sizes.end(), want.begin() + 1);
    REQUIRE(offsets(count, size).to_host() == want);
    REQUIRE(total(count, size) == want.back());
    REQUIRE(maximum(count, size) == (count ? *std::max_element(sizes.begin(), sizes.end()) : 0));
    for (Index at = 0; at < want.back(); ++at) {
      const Index b = locate(want.data(), count, at);
      REQUIRE(want[b] <= at);
      REQUIRE(at < want[b + 1]);
    }
  }
}

TEST_CASE("select keeps the order") {
  for (const Index count : kSizes) {
    List want;
    for (Index i = 1; i < count; i += 3) want.push_back(i);
    REQUIRE(select(count, [](Index i) { return i % 3 == 1; }).to_host() == want);
  }
}

TEST_CASE("sort is stable and unique keeps the first") {
  for (const Index count : kSizes) {
    const List given = random_list(count, 20);
    List want(count);
    std::iota(want.begin(), want.end(), 0);
    std::stable_sort(want.begin(), want.end(),
                     [&](Index a, Index b) { return given[a] < given[b]; });
    Array<Index> keys(given);
    auto origins = sort(keys);
    REQUIRE(origins.to_host() == want);
    REQUIRE(keys.to_host() == gather(Array<Index>(given), origins).to_host());
    unique_by_key(keys, origins);
    const auto same = [&](Index a, Index b) { return given[a] == given[b]; };
    want.erase(std::unique(want.begin(), want.end(), same), want.end());
    REQUIRE(origins.to_host() == want);
  }
}

TEST_CASE("sort is stable on long arrays with crowded keys") {
  List given = random_list(200000, 5000);
  given[7] = Index{1} << 62;
  std::fill_n(given.begin() + 1000, 70000, 42);
  List want(given.size());
  std::iota(want.begin(), want.end(), 0);
  std::stable_sort(want.begin(), want.end(), [&](Index a, Index b) { return given[a] < given[b]; });
  Array<Index> keys(given);
  CHECK(sort(keys).to_host() == want);
}

TEST_CASE("batch keys mark batches with gaps of one element and at both ends") {
  for (Index seed = 0; seed < 200; ++seed) {
    Random random(seed);
    std::vector<Range> batches;
    List want;
    for (Index b = 0, count = random.below(6); b < count; ++b) {
      want.resize(want.size() + random.below(2));
      const Index begin = length(want);
      want.resize(begin + 1 + random.below(3), b + 1);
      batches.push_back({begin, length(want)});
    }
    want.resize(want.size() + random.below(2));
    REQUIRE(batch_keys(Array<Range>(batches), length(want)).to_host() == want);
  }
}

TEST_CASE("an index map serves reductions by batch") {
  const IndexMap map = index_map(Array<Index>(List{0, 1, 4, 6}));
  const auto view = map.view();
  CHECK(tabulate<Index>(6, [=](Index t) { return view.batch(t); }).to_host() ==
        List{0, 1, 1, 1, 2, 2});
  const auto within = tabulate<Index>(6, [=](Index t) { return view.within(t); });
  CHECK(within.to_host() == List{0, 0, 1, 2, 0, 1});
  const auto sums = reduce_by_key<Index>(map.keys, within.data(), 5, std::plus<Index>());
  CHECK(sums.keys.to_host() == List{1, 2, 3});
  CHECK(sums.values.to_host() == List{0, 3, 1});
}

TEST_CASE("the output queue loses and repeats nothing") {
  OutputQueue<Index> queue;
  List want;
  for (const Index count : kSizes) {
    const auto writer = queue.reserve(count);
    const Index first = length(want);
    launch(count, [=](Index i) {
      if (i % 2 == 0) writer.put(first + i / 2);
    });
    for (Index i = 0; i < count; i += 2) want.push_back(length(want));
  }
  List got = std::move(queue).finish().to_host();
  std::sort(got.begin(), got.end());
  CHECK(got == want);
}

TEST_CASE("traversal visits a tree level by level") {
  // Node n has the children 0, ..., n - 1.
  List want{9}, got;
  for (Index at = 0; at < length(want); ++at) {
    for (Index child = 0; child < want[at]; ++child) want.push_back(child);
  }
  traverse(Index{9}, [&](const Array<Index>& level) {
    for (const Index node : level.to_host()) got.push_back(node);
    return next_level(
        level, [](Index node) { return node; },
        [](Index, Index, Index* children, Index at, Index count) {
          std::iota(children + at, children + at + count, 0);
        });
  });
  CHECK(got == want);
  CHECK(length(got) == 512);
}

TEST_CASE("Morton codes interleave the axes' bits") {
  Random random(0);
  for (int dimension = 1; dimension <= 70; ++dimension) {
    const int axes = std::min(dimension, 63), bits = std::min(63 / axes, 52);
    std::vector<double> x(dimension);
    for (double& coordinate : x) coordinate = random.uniform();
    const Index code = morton_code(dimension, [&](int axis) { return x[axis]; });
    Index want = 0;
    for (int bit = 0; bit < bits * axes; ++bit) {
      double& rest = x[bit % axes];
      want = 2 * want + (rest >= 0.5);
      rest = 2 * rest - (rest >= 0.5);
    }
    REQUIRE(code == want);
    const auto ones = static_cast<Index>((std::uint64_t{1} << bits * axes) - 1);
    REQUIRE(morton_code(dimension, [](int) { return 1.0; }) == ones);
  }
}

TEST_CASE("the prefix split is at the highest differing bit") {
  const List codes{0b0100, 0b1000, 0b1000, 0b1001, 0b1011, 0b1100, Index{1} << 62};
  CHECK(prefix_split(codes.data(), {0, 7}) == 6);
  CHECK(prefix_split(codes.data(), {0, 6}) == 1);
  CHECK(prefix_split(codes.data(), {1, 6}) == 5);
  CHECK(prefix_split(codes.data(), {1, 5}) == 4);
  CHECK(prefix_split(codes.data(), {1, 4}) == 3);
}

}  // namespace
}  // namespace hmglib::HMGLIB_SPACE
