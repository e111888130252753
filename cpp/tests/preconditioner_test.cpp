// The preconditioner's steps, against their defining equations on small dense matrices.
#include "preconditioner/preconditioner.hpp"

#include <doctest/doctest.h>

#include <algorithm>
#include <tuple>

#include "geometry/host.hpp"
#include "numbers.hpp"
#include "preconditioner/pivoted_cholesky.hpp"
#include "preconditioner/supernodes.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

Numbers random_numbers(Index count) {
  Random random(count);
  Numbers numbers(count);
  for (double& number : numbers) number = random.uniform();
  return numbers;
}

Tree tree_of(const Numbers& x, int dimension) {
  return host_tree(view(x.data(), length(x) / dimension, dimension), Numbers(dimension, 1.0), "x",
                   24, Split::prefix);
}

double squared_distance(const Tree& tree, Index a, Index b) {
  return squared_box_distance(tree.point(a), tree.point(b), tree.dimension,
                              tree.inverse_scales.data());
}

Numbers applied(const Preconditioner& inverse, const Numbers& v, Index width, Part part) {
  Numbers out(v.size());
  const Index n = length(v) / width;
  inverse.apply(view(v.data(), n, width), view(out.data(), n, width), part);
  return out;
}

/// A kernel on random points of the unit square, with shifts between `least` and twice that.
struct System {
  System(const Kernel& description, Index count, double least)
      : n(count), kernel(description, 2), x(random_numbers(2 * n)), shift(random_numbers(n)) {
    for (double& entry : shift) entry = least * (1 + entry);
  }
  Preconditioner inverse() const { return {kernel, view(x.data(), n, 2), shift}; }
  Dense matrix() const {
    const Tree points = host_points(view(x.data(), n, 2), kernel.inverse_scales(), "x");
    Dense a(n, n);
    Entries(kernel).evaluate(points_of(points), points_of(points), a[0], a.stride);
    for (Index i = 0; i < n; ++i) a[i][i] += shift[i];
    return a;
  }
  /// The columns of Cᵀ.
  Numbers transposed_factor() const {
    Numbers identity(n * n);
    for (Index i = 0; i < n; ++i) identity[i * n + i] = 1;
    return applied(inverse(), identity, n, Part::transposed_factor);
  }
  /// C A Cᵀ
  Numbers whitened() const {
    const Numbers transposed = transposed_factor();
    Numbers product(n * n);
    multiply(matrix(), {0, n}, false, transposed.data(), product.data(), n);
    return applied(inverse(), product, n, Part::factor);
  }
  double log_determinant() const {
    Dense a = matrix();
    REQUIRE(cholesky(a, Numbers(n, 1e-30), n));
    double sum = 0;
    for (Index i = 0; i < n; ++i) sum += 2 * std::log(a[i][i]);
    return sum;
  }

  Index n;
  PreparedKernel kernel;
  Numbers x, shift;
};

/// The root mean square of the eigenvalues of a - I.
double distance_from_identity(const Numbers& a, Index n) {
  Numbers identity(n * n);
  for (Index i = 0; i < n; ++i) identity[i * n + i] = 1;
  return relative_error(a, identity);
}

TEST_CASE("Cholesky leaves out or raises a dependent row and notices an indefinite one") {
  // Rows 1 and 4 repeat row 0, so that one pivot vanishes within a panel and one after it.
  const auto repeated = [](double last) {
    Dense a(6, 6);
    for (const Index i : {0, 1, 4}) {
      for (const Index j : {0, 1, 4}) a[i][j] = 4;
    }
    a[2][2] = a[3][3] = 9;
    a[5][5] = last;
    return a;
  };
  const Numbers floors(6, 0x1p-40);
  Dense u = repeated(1), b(6, 1);
  CHECK(cholesky(u, floors, 4));
  CHECK(Numbers(u[0], u[0] + 6) == Numbers{2, 2, 0, 0, 2, 0});
  CHECK(Numbers(u[1] + 1, u[1] + 6) == Numbers(5));
  CHECK(u[4][4] == 0x1p-20);
  b[4][0] = 1;
  solve_upper(u, b);
  CHECK(Numbers{b[0][0], b[1][0], b[4][0]} == Numbers{-0x1p20, 0, 0x1p20});
  u = repeated(-1);
  CHECK_FALSE(cholesky(u, floors, 4));
}

TEST_CASE("Cholesky in tiles solves a system, and treats dependent rows alike") {
  constexpr Index kCount = 531, kLeftOut = 7, kRaised = 300;
  System system({Family::matern, {0.1}, 1, 0.5}, kCount, 0);
  for (const Index i : {kLeftOut, kRaised}) std::copy_n(&system.x[0], 2, &system.x[2 * i]);
  const Dense a = system.matrix();
  Dense u = a, x(kCount, 5), b(kCount, 5);
  CHECK(cholesky(u, Numbers(kCount, 0x1p-40), kRaised));
  CHECK(u[kLeftOut][kLeftOut] == 0);
  CHECK(u[kRaised][kRaised] == 0x1p-20);
  CHECK(Numbers(u[kRaised] + kRaised + 1, u[kRaised] + kCount) == Numbers(kCount - kRaised - 1));
  u[kRaised][kRaised] = 0;
  for (Index i = 0; i < kCount; ++i) x[i][i % 5] = i != kLeftOut && i != kRaised;
  add_product(a, x, b);
  solve_transposed_upper(u, b);
  solve_upper(u, b);
  CHECK(relative_error(Numbers(b[0], b[kCount]), Numbers(x[0], x[kCount])) < 1e-9);
}

TEST_CASE("more neighbours whiten a smooth kernel under a tiny shift better") {
  constexpr Index kCount = 800;
  const System system({Family::gaussian, {0.04}, 1, 0}, kCount, 1e-9);
  const auto excess = [&](Index breadth) {
    const Preconditioner inverse(system.kernel, view(system.x.data(), kCount, 2), system.shift,
                                 breadth);
    return inverse.log_determinant() - system.log_determinant();
  };
  // The excess is twice the Kullback-Leibler divergence, which vanishes with all points.
  CHECK(excess(4) < excess(1) / 10);
  CHECK(std::fabs(excess(12)) < 0.01);
}

TEST_CASE("pivoted Cholesky reproduces its pivots' rows and knows its remainder") {
  constexpr Index kCount = 301, kRank = 150;  // far enough to use the shortlist
  const System system({Family::matern, {0.3}, 1, 1.5}, kCount, 0);
  const Tree points = host_points(view(system.x.data(), kCount, 2), {1, 1}, "x");
  const Entries entries(system.kernel);
  const Numbers diagonal = random_numbers(kCount);
  PivotedCholesky factor(entries);
  factor.start(points_of(points), diagonal.data(), kRank);
  while (length(factor.pivots) < kRank) factor.add_pivot();
  const Dense k = system.matrix();
  const auto left = [&](Index i, Index j) {
    double entry = std::sqrt(diagonal[i] * diagonal[j]) * k[i][j];
    for (Index l = 0; l < kRank; ++l) entry -= factor.rows[l][i] * factor.rows[l][j];
    return entry;
  };
  double trace = 0;
  for (Index i = 0; i < kCount; ++i) {
    trace += left(i, i);
    for (const Index pivot : factor.pivots) REQUIRE(std::fabs(left(pivot, i)) < 1e-12);
  }
  CHECK(factor.remainder() == doctest::Approx(trace));
}

TEST_CASE("the head of the maximin ordering is spread evenly") {
  const Tree tree = tree_of(random_numbers(2 * 2000), 2);
  const std::vector<Index> head = MaximinOrdering(tree, {7}).head(200);
  CHECK(head[0] == 7);
  double separation = HUGE_VAL, fill = 0;
  for (Index i = 0; i < tree.count; ++i) {
    double nearest = HUGE_VAL;
    for (const Index j : head) {
      if (j != i) nearest = std::min(nearest, squared_distance(tree, i, j));
    }
    if (std::count(head.begin(), head.end(), i)) {
      separation = std::min(separation, nearest);
    } else {
      fill = std::max(fill, nearest);
    }
  }
  // The strict order has fill <= separation. A sweep may be behind by its own factor, twice.
  CHECK(0.8 * 0.8 * fill <= separation);
}

TEST_CASE("supernodes hold each point once and find their nearest earlier points") {
  for (const int dimension : {1, 2, 3, 7}) {
    CAPTURE(dimension);
    Numbers x = random_numbers(700 * dimension);
    for (Index t = 0; t < 200 * dimension; ++t) x[t] *= 1e-3;      // a clump
    std::fill_n(x.end() - 100 * dimension, 100 * dimension, 0.5);  // and a repeated point
    const Tree tree = tree_of(x, dimension);
    const Supernodes supernodes(tree, MaximinOrdering(tree, {3}));
    NeighbourSearch search(tree, supernodes);
    std::vector<int> seen(tree.count);
    ++seen[3];
    for (const Range group : supernodes.groups) {
      const Index turn = supernodes.turns[supernodes.points[group.begin]];
      Numbers distances(tree.count, HUGE_VAL), want, got;
      for (Index p = group.begin; p < group.end; ++p) {
        ++seen[supernodes.points[p]];
        for (Index i = 0; i < tree.count; ++i) {
          distances[i] = std::min(distances[i], squared_distance(tree, i, supernodes.points[p]));
        }
      }
      for (Index i = 0; i < tree.count; ++i) {
        if (supernodes.turns[i] < turn) want.push_back(distances[i]);
      }
      REQUIRE(length(want) == turn);
      std::vector<Index> found;
      search.find(group, std::min<Index>(turn, 30), found);
      REQUIRE(length(found) == std::min<Index>(turn, 30));
      for (const Index i : found) {
        REQUIRE(supernodes.turns[i] < turn);
        got.push_back(distances[i]);
      }
      std::sort(want.begin(), want.end());
      std::sort(got.begin(), got.end());
      for (Index j = 0; j < length(got); ++j)
        REQUIRE(std::fabs(got[j] - want[j]) <= 1e-14 * want[j]);
    }
    CHECK(seen == std::vector<int>(tree.count, 1));
  }
}

TEST_CASE("the factor is exact where every earlier point is a neighbour") {
  const System system({Family::matern, {0.1}, 1, 0.5}, 100, 1e-4);
  CHECK(distance_from_identity(system.whitened(), system.n) < 1e-10);
  CHECK(system.inverse().log_determinant() == doctest::Approx(system.log_determinant()));
}

TEST_CASE("pools and a low-rank part whiten the matrix and keep its determinant") {
  const std::tuple<Kernel, double, bool, bool> cases[] = {
      {{Family::matern, {1.0}, 1, 1.5}, 1e-1, true, false},
      {{Family::gaussian, {0.3}}, 1e-2, true, true},
      {{Family::gaussian, {0.15}}, 1e-8, false, true}};
  for (const auto& [kernel, shift, pooled, low_rank] : cases) {
    const System system(kernel, 600, shift);
    CAPTURE(system.shift[0]);
    const Preconditioner inverse = system.inverse();
    REQUIRE(inverse.pooling.pools.empty() != pooled);
    REQUIRE((inverse.factor.root.w.cols > 0) == low_rank);
    CHECK(distance_from_identity(system.whitened(), system.n) < 0.05);
    CHECK(std::fabs(inverse.log_determinant() - system.log_determinant()) < 0.005 * system.n);
  }
}

TEST_CASE("a spline's rows annihilate polynomials and have an energy of 1") {
  const System system({Family::thin_plate_spline, {1.0}}, 400, 0);
  const Index n = system.n;
  const Numbers transposed = system.transposed_factor(), whitened = system.whitened();
  Index anchors = 0;
  for (Index row = 0; row < n; ++row) {
    double moments[3] = {}, size = 0;
    for (Index j = 0; j < n; ++j) {
      const double weight = transposed[j * n + row];
      size += std::fabs(weight);
      moments[2] += weight;
      for (const int axis : {0, 1}) moments[axis] += weight * system.x[2 * j + axis];
    }
    if (size == transposed[row * n + row]) {
      ++anchors;
      continue;
    }
    for (const double moment : moments) REQUIRE(std::fabs(moment) < 1e-13 * size);
    REQUIRE(whitened[row * n + row] == doctest::Approx(1));
  }
  CHECK(anchors == 3);
}

TEST_CASE("the parts compose for any number of vectors and threads") {
  // Enough points for several bands, and for the ordering to part.
  for (const double shift : {1e-9, 1e-2}) {
    const System system({Family::matern, {0.2}, 1, 1.5}, 9000, shift);
    const Preconditioner inverse = system.inverse();
    for (const Index width : {1, 3, 17}) {
      CAPTURE(width);
      const Numbers v = random_numbers(system.n * width);
      const Numbers whole = applied(inverse, v, width, Part::whole);
      const Numbers half = applied(inverse, v, width, Part::factor);
      CHECK(relative_error(applied(inverse, half, width, Part::transposed_factor), whole) < 1e-11);
      const Job alone(1, nullptr);
      CHECK(applied(system.inverse(), v, width, Part::whole) == whole);
    }
  }
}

TEST_CASE("only repeated points with no shift on either are counted") {
  System system({Family::matern, {0.2}, 1, 0.5}, 300, 0);
  for (const Index i : {10, 20, 30}) std::copy_n(&system.x[0], 2, &system.x[2 * i]);
  CHECK(system.inverse().factor.repeats == 3);
  system.shift[0] = system.shift[20] = 0.1;
  CHECK(system.inverse().factor.repeats == 1);
}

}  // namespace
}  // namespace hmglib
