#include "compression/gradient/gradient.hpp"

#include "kernels/composition.hpp"

namespace hmglib {
namespace {

class ExactGradient : public Gradient {
 public:
  using Gradient::Gradient;

  void compress(const Budget&, const Context&) override {}

  void multiply(ConstView v, View out, bool transposed, const Context& context) const override {
    Problem own = problem_;
    if (transposed && own.y) std::swap(own.x, *own.y);
    for (int a = 0; a < components; ++a) {
      own.kernel = axes_[a];
      backend.direct(own, v, columns_of(out, a, v.cols, components), context);
    }
  }
};

class SpectralGradient : public Gradient {
 public:
  SpectralGradient(const Backend& owner, const Problem& problem, const Settings& chosen,
                   const Context& context)
      : Gradient(owner, problem, chosen), plan_(owner.create(problem, chosen, context)) {}

  /// The plan bounds the error of each derivative per length scale. If that is e, then an entry of
  /// G errs by e ‖w‖, with w the inverse length scales.
  void compress(const Budget& given, const Context& context) override {
    double unit = 0;
    for (const double weight : kernel.inverse_scales()) unit = std::hypot(unit, weight);
    SampledRows sampled = *given.sampled;
    for (double& norm : sampled.norms) norm /= unit;
    sampled.row_sum /= unit;
    Budget budget = given;
    budget.row_norm /= unit;
    budget.sampled = &sampled;
    plan_->compress(budget, context);
  }

  void multiply(ConstView v, View out, bool transposed, const Context& context) const override {
    plan_->multiply(v, out, transposed, context);
  }
  HeldView tabulate(const Probes& probes, const Context& context) const override {
    return plan_->tabulate(probes, context);
  }
  std::vector<double> product_rows(const std::vector<Index>& which, ConstView v,
                                   const Context& context) const override {
    return plan_->product_rows(which, v, context);
  }

 private:
  const std::unique_ptr<Operator> plan_;
};

}  // namespace

Gradient::Gradient(const Backend& owner, Problem problem, const Settings& chosen)
    : Approximation(owner, problem.kernel, chosen, problem.rows(), problem.cols(), true),
      problem_(std::move(problem)) {
  for (int a = 0; a < components; ++a) axes_.emplace_back(kernel, Derivative{{}, a});
}

void Gradient::apply(ConstView v, View out, bool transposed, const Context& context) const {
  const std::vector<double>& rotation = problem_.rotation;
  if (v.cols == 0) return;
  if (rotation.empty() && v.cols == 1) return multiply(v, out, transposed, context);
  const HeldView turned = backend.make_array(out.device, out.rows, out.cols, context);
  multiply(v, turned.writable(), transposed, context);
  // x' = (x − c) R, so ∇ = R ∇'.
  std::vector<MixingTerm> terms;
  for (Index c = 0; c < out.cols; ++c) {
    const Index a = c / v.cols, first = c % v.cols * components;
    if (rotation.empty()) terms.push_back({c, first + a});
    for (Index b = 0; !rotation.empty() && b < components; ++b) {
      terms.push_back({c, first + b, rotation[a * components + b]});
    }
  }
  backend.mix(terms, {}, turned.view, out, context);
}

ExactRows Gradient::exact_rows(const std::vector<Index>& which, ConstView v,
                               const Context& context) const {
  const std::vector<ExactRows> parts = backend.exact_rows(problem_, axes_, which, v, context);
  ExactRows result{std::vector<double>(which.size() * v.cols * components),
                   std::vector<double>(which.size())};
  for (int a = 0; a < components; ++a) {
    for (Index i = 0; i < length(parts[a].products); ++i)
      result.products[i * components + a] = parts[a].products[i];
    for (Index r = 0; r < length(which); ++r)
      result.norms[r] = std::hypot(result.norms[r], parts[a].norms[r]);
  }
  return result;
}

std::unique_ptr<Gradient> exact_gradient(const Backend& backend, const Problem& problem,
                                         const Settings& settings) {
  return std::make_unique<ExactGradient>(backend, problem, settings);
}

std::unique_ptr<Gradient> spectral_gradient(const Backend& backend, const Problem& problem,
                                            Settings settings, const Context& context) {
  if (settings.format != Format::spectral) settings.leaf_size = 0;
  settings.format = Format::spectral;
  settings.rate = std::make_shared<PreparedKernel>(problem.kernel, Derivative{});
  return std::make_unique<SpectralGradient>(backend, problem, settings, context);
}

std::vector<MixingTerm> identity_terms(Index cols) {
  std::vector<MixingTerm> terms;
  for (Index c = 0; c < cols; ++c) terms.push_back({c, c});
  return terms;
}

Problem with_own_points(const Backend& backend, Problem problem, const Context& context) {
  if (problem.copies) return problem;
  const HeldView copy =
      backend.make_array(problem.device(), problem.points(), problem.dimension(), context);
  const std::vector<MixingTerm> terms = identity_terms(problem.dimension());
  backend.mix(terms, {}, problem.x, rows_of(copy.writable(), 0, problem.rows()), context);
  if (problem.y)
    backend.mix(terms, {}, *problem.y, rows_of(copy.writable(), problem.rows(), problem.cols()),
                context);
  return problem_on(problem.kernel, copy, problem.rows(), !problem.y, problem.rotation);
}

}  // namespace hmglib
