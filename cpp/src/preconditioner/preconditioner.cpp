#include "preconditioner/preconditioner.hpp"

#include <limits>

#include "geometry/host.hpp"
#include "hmglib/errors.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// A choice. Smaller leaves prune the searches better, and make the tree deeper.
constexpr Index kLeafSize = 24;
// A choice. Each monomial lengthens every row of the factor, so beyond this many a conditionally
// definite kernel is treated like one of unknown kind.
constexpr Index kMostMonomials = 128;

Tree make_tree(const PreparedKernel& kernel, ConstView points) {
  return host_tree(points, kernel.inverse_scales(), "x", kLeafSize, Split::prefix);
}

ShiftedKernel make_matrix(const Entries& entries, const Tree& tree,
                          const std::vector<double>& shift) {
  Definiteness kind = entries.kernel.definiteness();
  if (monomial_count(tree.dimension, kind.degree) > kMostMonomials) kind = {};
  // Where the signs of kernel and shift disagree, this stands for the absolute value of the sum.
  const double variance = entries.kernel.variance();
  const double scale = kind.known ? kind.sign * std::fabs(variance) : variance;
  ShiftedKernel matrix{entries, tree, kind, scale, {}, find_anchors(tree, kind.degree), {}};
  for (const Index i : tree.order) {
    matrix.shift.push_back(kind.known ? std::fabs(shift[i]) : shift[i]);
  }
  return matrix;
}

}  // namespace

Preconditioner::Preconditioner(const PreparedKernel& kernel, ConstView points,
                               const std::vector<double>& shift, Index breadth) {
  if (points.rows > std::numeric_limits<std::int32_t>::max()) {
    throw InvalidArgument("a preconditioner takes fewer than 2^31 points");
  }
  if (points.rows == 0) return;
  Job::phase("preconditioning");
  const Entries entries(kernel);
  const Tree tree = make_tree(kernel, points);
  ShiftedKernel matrix = make_matrix(entries, tree, shift);
  if (matrix.kind.positive()) pooling = Pooling(matrix);
  if (pooling.pools.empty()) {
    factor = InverseFactor(std::move(matrix), tree.count, breadth);
    return;
  }
  const Tree inducing =
      make_tree(kernel, view(pooling.coordinates.data(), length(pooling.shift), tree.dimension));
  ShiftedKernel pooled = make_matrix(entries, inducing, pooling.shift);
  pooled.couplings = pooling.couplings.data();
  factor = InverseFactor(std::move(pooled), tree.count, breadth);
  pooling.release_noise();
}

void Preconditioner::apply(ConstView v, View out, Part part) const {
  if (v.rows == 0 || v.cols == 0) return;
  if (pooling.pools.empty()) return factor.apply(v, out, part);
  pooling.apply(v, out, part, [&](View u) { factor.apply(u, u, part); });
}

}  // namespace hmglib
