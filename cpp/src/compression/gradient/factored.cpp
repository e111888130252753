// The gradient from ordinary matrices. A group's part of it is Ψ(x − y) Mᵀ (u(x) − u(y)), where Ψ
// is a symmetric kernel and u = M x; see Derivative. So with Ψ the compressed matrix,
//
//   g = Mᵀ (u ∘ Ψ v − Ψ (u ∘ v)),
//
// which is one product with d + 1 vectors. For a periodic factor, u(x) − u(y) gives way to
// (sin 2πu(x) cos 2πu(y) − cos 2πu(x) sin 2πu(y)) / 2π, and there are 2 d vectors.
//
// The two terms nearly cancel, but the error E of the matrix cancels too: G errs by just
// E ∘ (x − y). Only rounding does not, and that is tested where Ψ is singular.
#include <algorithm>
#include <numeric>

#include "compression/choice.hpp"
#include "compression/gradient/gradient.hpp"
#include "hmglib/errors.hpp"
#include "kernels/composition.hpp"

namespace hmglib {
namespace {

// Row i errs by about ‖e_i‖ times the distance that the kernel reaches, over this. Calibrated on
// Gaussian and Matérn kernels in four dimensions; the check mends a miss.
constexpr double kReachPerTypicalDistance = 2.5;
// A choice: the fraction of the tolerance that rounding may take.
constexpr double kRoundingFraction = 0.3;

/// The groups' factors, and their M in full.
struct Group {
  PreparedKernel rate;
  std::vector<double> map;  ///< d × d, row by row
  bool periodic;
  Index first;  ///< its first column of the table, which has u, or cos 2πu and then sin 2πu
  std::unique_ptr<Operator> matrix = nullptr;
};

std::vector<double> map_of(const PreparedKernel& kernel, int group) {
  const Index d = kernel.dimension();
  const Distance own = group == Derivative::kRadial ? Distance{kernel.inverse_scales().data()}
                                                    : kernel.composition()->parts[group].distance;
  if (own.rotated) return {own.matrix, own.matrix + d * d};
  std::vector<double> map(d * d);
  for (Index a = 0; a < d; ++a) map[a * d + a] = own.matrix[a];
  return map;
}

class FactoredGradient : public Gradient {
 public:
  FactoredGradient(const Backend& owner, const Problem& problem, const Options& options,
                   const Context& context)
      : Gradient(owner, problem, owner.resolve(problem, options, context)), options_(options) {
    Index width = 0;
    for (const int g : gradient_groups(kernel)) {
      const bool periodic = g != Derivative::kRadial &&
                            kernel.composition()->parts[g].distance.wrap == Wrap::per_axis;
      groups_.push_back(
          {PreparedKernel(kernel, Derivative{g}), map_of(kernel, g), periodic, width});
      width += periodic ? 2 * components : components;
    }
    make_table(width, context);
  }

  void compress(const Budget& budget, const Context& context) override {
    std::vector<PreparedKernel> rates;
    for (Group& group : groups_) rates.push_back(group.rate), group.matrix = nullptr;
    const HeldView ones = tabulate({0, 0, true}, context);
    const auto exact =
        backend.exact_rows(problem_, rates, budget.sampled->indices, ones.view, context);
    Options options = options_;
    if (settings.max_memory)
      options.max_memory = *settings.max_memory / std::max<Index>(length(groups_), 1);
    for (Index g = 0; g < length(groups_); ++g) {
      options.tol = std::max(budget.tol * tightening(groups_[g], *budget.sampled, exact[g].norms),
                             kSmallestTol);
      groups_[g].matrix =
          build_matrix(backend, {rates[g], problem_.x, problem_.y}, options, context);
    }
    const auto is_singular = [](const PreparedKernel& rate) { return rate.steepness() > 1; };
    if (std::any_of(rates.begin(), rates.end(), is_singular)) check_rounding(context);
  }

  void multiply(ConstView v, View out, bool transposed, const Context& context) const override {
    const ConstView on_rows = rows_of(table_.view, 0, rows),
                    on_cols = rows_of(table_.view, settings.square ? 0 : rows, cols);
    Index width = 0;
    for (const Group& group : groups_) width += v.cols * vectors_of(group);
    const int device = table_.view.device;
    const HeldView in = backend.make_array(device, v.rows, width, context),
                   products = backend.make_array(device, out.rows, width, context);

    std::vector<MixingTerm> before, after;
    for (const Group& group : groups_) {
      for (Index k = 0; k < v.cols; ++k) add_terms(group, k, before, after);
    }
    std::stable_sort(after.begin(), after.end(),
                     [](const auto& a, const auto& b) { return a.to < b.to; });

    backend.mix(before, transposed ? on_rows : on_cols, v, in.writable(), context);
    Index first = 0;
    for (const Group& group : groups_) {
      const Index count = v.cols * vectors_of(group);
      group.matrix->multiply(columns_of(in.view, first, count),
                             columns_of(products.writable(), first, count), transposed, context);
      first += count;
    }
    backend.mix(after, transposed ? on_cols : on_rows, products.view, out, context);
  }

 private:
  Index vectors_of(const Group& group) const {
    return group.periodic ? 2 * components : components + 1;
  }

  /// Appends a group's vectors for column k of v to `before`, and what becomes of their products to
  /// `after`.
  void add_terms(const Group& group, Index k, std::vector<MixingTerm>& before,
                 std::vector<MixingTerm>& after) const {
    const Index d = components, first = length(before);
    for (Index c = 0; c < (group.periodic ? 2 * d : d); ++c)
      before.push_back({first + c, k, 1, group.first + c});
    if (!group.periodic) before.push_back({first + d, k});
    for (Index at = 0; at < d * d; ++at) {
      const Index c = at / d, to = k * d + at % d;
      const double m = group.map[at];
      if (m == 0) continue;
      if (group.periodic) {
        after.push_back({to, first + c, m / (2 * kPi), group.first + d + c});
        after.push_back({to, first + d + c, -m / (2 * kPi), group.first + c});
      } else {
        after.push_back({to, first + d, m, group.first + c});
        after.push_back({to, first + c, -m});
      }
    }
  }

  /// With the origin at the median of the points, so that u is small for most, outliers or not.
  void make_table(Index width, const Context& context) {
    const Index d = components, count = problem_.points();
    std::vector<double> points;
    for (const auto& side : {std::optional(problem_.x), problem_.y}) {
      if (!side) continue;
      std::vector<Index> all(side->rows);
      std::iota(all.begin(), all.end(), 0);
      const std::vector<double> copy = backend.copy_rows(*side, all, context);
      points.insert(points.end(), copy.begin(), copy.end());
    }
    std::vector<Interval> box(d, {HUGE_VAL, -HUGE_VAL});
    for (Index t = 0; t < count * d; ++t) box[t % d] = hull(box[t % d], points[t]);
    std::vector<double> axis(count);
    for (Index a = 0; a < d && count > 0; ++a) {
      for (Index i = 0; i < count; ++i) axis[i] = points[i * d + a];
      std::nth_element(axis.begin(), axis.begin() + count / 2, axis.end());
      for (Index i = 0; i < count; ++i) points[i * d + a] -= axis[count / 2];
    }
    diameter_ = box_diameter(box.data(), components, kernel.inverse_scales().data());

    std::vector<double> table(count * width);
    for (const Group& group : groups_) {
      for (Index t = 0; t < count * d; ++t) {
        const double* const row = &group.map[t % d * d];
        const double u = std::inner_product(row, row + d, &points[t / d * d], 0.0);
        double* const entry = &table[t / d * width + group.first + t % d];
        entry[0] = group.periodic ? std::cos(2 * kPi * std::remainder(u, 1)) : u;
        if (group.periodic) entry[d] = std::sin(2 * kPi * std::remainder(u, 1));
      }
    }
    table_ = backend.make_array(problem_.device(), count, width, context);
    backend.mix(identity_terms(width), {}, view(table.data(), count, width), table_.writable(),
                context);
  }

  /// The fraction of the gradient's tolerance that a group's matrix gets, from the median row:
  ///
  ///   tol_Ψ ‖Ψ_i‖ (the size of an offset) ≈ tol ‖G_i‖.
  double tightening(const Group& group, const SampledRows& sampled,
                    const std::vector<double>& norms) const {
    const Index d = components;
    double largest = 0, stretch = 0;
    for (Index at = 0; at < d * d; ++at) {
      largest = std::max(largest, std::fabs(group.map[at]));
      stretch = std::max(stretch, std::fabs(group.map[at]) / kernel.inverse_scales()[at % d]);
    }
    const double reach = std::min(diameter_, group.rate.cutoff_radius(settings.tol));
    const double offset = largest * (group.periodic ? std::sqrt(double(d)) / (2 * kPi)
                                                    : stretch * reach / kReachPerTypicalDistance);
    std::vector<double> ratios;
    for (Index r = 0; r < length(norms); ++r) {
      const double ratio = sampled.norms[r] * std::fabs(kernel.variance()) / (norms[r] * offset);
      ratios.push_back(ratio < 1 ? ratio : 1);
    }
    std::sort(ratios.begin(), ratios.end());
    return ratios[ratios.size() / 2];
  }

  /// Two points that nearly meet could spoil their own rows, which no sample would see. So all rows
  /// are compared for z and 3 z, which round differently.
  void check_rounding(const Context& context) const {
    std::vector<double> z(2 * cols), g(2 * rows * components);
    for (Index j = 0; j < cols; ++j) {
      Probes{0, 1, false}.write(j, &z[2 * j]);
      z[2 * j + 1] = 3 * z[2 * j];
    }
    multiply(view(z.data(), cols, 2), view(g.data(), rows, 2 * components), false, context);
    double error = 0, size = 0;
    for (Index t = 0; t < rows * components; ++t) {
      const double* const entry = &g[t + t / components * components];
      error = std::hypot(error, entry[0] - entry[components] / 3);
      size = std::hypot(size, entry[0]);
    }
    if (error <= kRoundingFraction * settings.tol * size) return;
    throw ToleranceError(
        "rounding would exceed tol in the gradient, since points nearly meet where the kernel has "
        "no derivative; merge such points, or loosen tol");
  }

  const Options options_;
  std::vector<Group> groups_;
  HeldView table_;       ///< a row per point
  double diameter_ = 0;  ///< of the points, in length scales
};

}  // namespace

std::vector<int> gradient_groups(const PreparedKernel& kernel) {
  if (!kernel.composition()) return {Derivative::kRadial};
  std::vector<int> groups;
  for (const Composition::Part& part : kernel.composition()->parts) {
    if (std::find(groups.begin(), groups.end(), part.group) == groups.end())
      groups.push_back(part.group);
  }
  return groups;
}

std::unique_ptr<Gradient> factored_gradient(const Backend& backend, const Problem& problem,
                                            const Options& options, const Context& context) {
  return std::make_unique<FactoredGradient>(backend, problem, options, context);
}

}  // namespace hmglib
