// Matrix entries inside launches, from a built-in formula or from the caller's device code.
#pragma once

#include <string>

#include "backends/batched/patterns/algorithms.hpp"
#include "geometry/tree.hpp"
#include "hmglib/device_kernel.cuh"
#include "kernels/composition.hpp"
#include "kernels/prepared.hpp"

namespace hmglib::HMGLIB_SPACE {

using DeviceTree = BasicTree<Array>;

inline PointBatch points_of(const DeviceTree& tree) {
  return {tree.coordinates.data(), tree.stride(), tree.order.data(), tree.count, tree.dimension};
}

/// Points copied together from a tree.
struct PointCopy {
  int dimension = 0;
  Array<double> coordinates;
  Array<Index> indices;

  PointBatch view() const {
    return {coordinates.data(), indices.size(), indices.data(), indices.size(), dimension};
  }
};

inline PointCopy copy_points(const DeviceTree& tree, const Array<Index>& positions) {
  const PointBatch from = points_of(tree);
  const Index count = positions.size();
  const Index* const position = positions.data();
  return {tree.dimension,
          tabulate<double>(tree.dimension * count,
                           [=] HMGLIB_HD(Index t) {
                             return from.coordinates[t / count * from.stride + position[t % count]];
                           }),
          gather(tree.order, positions)};
}

/// The entries between two sets of points, without the kernel's variance.
struct Entries {
  Formula formula;
  const double* weights;  ///< inverse length scales
  PointBatch sides[2];    ///< the rows, then the columns
  /// If it is set, only for_entries can evaluate. It is a host object.
  const DeviceEntrySource* source;
  const Factor* envelope = nullptr;  ///< of a composite kernel
  int envelope_count = 0;

  /// Whether `at` gives the entries.
  HMGLIB_HD bool is_radial() const { return !source && formula.is_radial; }

  /// Any built-in kernel, between point i of `a` and point j of `b`.
  HMGLIB_HD double between(const PointBatch& a, Index i, const PointBatch& b, Index j) const {
    const double r2 = squared_distance(a, i, b, j);
    return formula.is_radial ? at(r2) : from_points(a, i, b, j, r2);
  }

  /// The same for a composite kernel alone, given their squared distance.
  HMGLIB_HD double from_points(const PointBatch& a, Index i, const PointBatch& b, Index j,
                               double r2) const {
    const PointPair pair{a.coordinates + i, b.coordinates + j, a.stride, b.stride, a.dimension};
    return formula.parameter + composite_value(formula.factors, formula.factor_count, r2, &pair);
  }

  /// PreparedKernel::envelope at a squared distance, for a kernel that decays.
  HMGLIB_HD double bound(double r2) const {
    return envelope ? composite_value(envelope, envelope_count, r2, nullptr) : at(r2);
  }

  /// A radial kernel at a squared distance. All threads of a launch take the same branch.
  HMGLIB_HD double at(double r2) const { return radial_value(formula, r2); }

  /// Between point i of `a` and point j of `b`. The axes before `first_axis` come to `sum`.
  HMGLIB_HD double squared_distance(const PointBatch& a, Index i, const PointBatch& b, Index j,
                                    int first_axis = 0, double sum = 0) const {
    for (int axis = first_axis; axis < a.dimension; ++axis) {
      const double difference =
          (a.coordinates[axis * a.stride + i] - b.coordinates[axis * b.stride + j]) * weights[axis];
      sum += difference * difference;
    }
    return sum;
  }
};

/// The squared distance from point i to a box.
HMGLIB_INLINE double squared_gap(const PointBatch& points, Index i, const Interval* box,
                                 const double* weights) {
  return squared_box_distance(PointBox{points.coordinates + i, points.stride}, box,
                              points.dimension, weights);
}

/// A kernel with its tables in this space.
class DeviceKernel {
 public:
  DeviceKernel() = default;
  explicit DeviceKernel(const PreparedKernel& kernel)
      : formula_(kernel.formula()),
        weights_(kernel.inverse_scales()),
        source_(dynamic_cast<const DeviceEntrySource*>(kernel.source())) {
    if (kernel.composition()) {
      copy(*kernel.composition());
      return;
    }
    const double* const first = formula_.table.coefficients;
    numbers_ = Array<double>(
        std::vector<double>(first, first + formula_.table.pieces * MaternTable::kTerms));
    formula_.table.coefficients = numbers_.data();
  }

  Entries between(const PointBatch& rows, const PointBatch& cols) const {
    const int count = static_cast<int>(envelope_.size());
    return {formula_, weights_.data(), {rows, cols}, source_, count ? envelope_.data() : nullptr,
            count};
  }

  /// Its pointers are to this space.
  const Formula& formula() const { return formula_; }
  Features features() const { return {features_.data(), static_cast<int>(features_.size())}; }

 private:
  void copy(const Composition& composition) {
    numbers_ = Array<double>(composition.numbers);
    const auto move = [&](const double*& pointer) {
      if (pointer) pointer = numbers_.data() + (pointer - composition.numbers.data());
    };
    const auto copy_factors = [&](std::vector<Factor> factors) {
      for (Factor& factor : factors) {
        move(factor.formula.table.coefficients);
        move(factor.distance.matrix);
      }
      return Array<Factor>(std::move(factors));
    };
    factors_ = copy_factors(composition.factors);
    envelope_ = copy_factors(composition.envelope_factors);
    formula_.factors = factors_.data();
    std::vector<Feature> features = composition.features;
    for (Feature& feature : features) move(feature.distance.matrix);
    features_ = Array<Feature>(std::move(features));
  }

  Formula formula_;
  Array<double> weights_, numbers_;
  Array<Factor> factors_, envelope_;
  Array<Feature> features_;
  const DeviceEntrySource* source_ = nullptr;
};

/// The caller's values for a list of pairs, checked.
inline Array<double> ask_source(const Entries& entries, const Array<EntryPair>& pairs) {
  Array<double> values(pairs.size());
  double* const value = values.data();
  const EntryPair* const pair = pairs.data();
  const PointBatch rows = entries.sides[0], cols = entries.sides[1];
  run_foreign([&](int device, void* stream) {
    entries.source->evaluate_pairs({rows, cols, pair, pairs.size(), device, stream}, value);
  });
  const Index bad = maximum(
      pairs.size(), [=] HMGLIB_HD(Index t) { return value[t] - value[t] == 0 ? 0 : t + 1; });
  if (bad == 0) return values;
  const auto where = tabulate<EntryPair>(1, [=] HMGLIB_HD(Index) {
    return EntryPair{rows.indices[pair[bad - 1].row], cols.indices[pair[bad - 1].col]};
  });
  throw InvalidArgument("the kernel returned NaN or infinity for row " +
                        std::to_string(where.get(0).row) + ", column " +
                        std::to_string(where.get(0).col));
}

/// Launches consume(t, entry) for each t whose pair_of(t) has a row that is not negative.
template <class PairOf, class Consume>
void for_entries(const Entries& entries, Index count, PairOf pair_of, Consume consume) {
  if (count == 0) return;
  Array<double> values;
  if (entries.source) values = ask_source(entries, tabulate<EntryPair>(count, pair_of));
  const double* const given = values.data();
  launch(count, 16, [=] HMGLIB_HD(Index t) {
    const EntryPair pair = pair_of(t);
    if (pair.row < 0) return;
    consume(t, given ? given[t]
                     : entries.between(entries.sides[0], pair.row, entries.sides[1], pair.col));
  });
}

}  // namespace hmglib::HMGLIB_SPACE
