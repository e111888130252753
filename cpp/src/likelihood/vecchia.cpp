#include "likelihood/vecchia.hpp"

#include <algorithm>
#include <atomic>
#include <functional>

#include "geometry/host.hpp"
#include "kernels/entries.hpp"
#include "linalg/dense.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// A pivot below this share of its diagonal entry is rounding alone. Derived: about 4 eps.
constexpr double kLeastPivot = 1e-15;
// The rows that are evaluated at once, from their diagonal on. Derived: the widest padding.
constexpr Index kTermStripRows = 16;
// Each task keeps sums of its own. Choices: the most tasks, and the fewest sets in one.
constexpr Index kMostTasks = 256, kFewestSets = 8;

VecchiaSums zero_sums(const VecchiaProblem& problem) {
  const Index count = length(problem.kernels);
  return {std::vector<double>(count),
          std::vector<double>(count * (problem.trend_terms + 1) * problem.data.cols),
          std::vector<double>((count - 1) * (count - 1))};
}

void add(const std::vector<double>& part, std::vector<double>& total) {
  std::transform(part.begin(), part.end(), total.begin(), total.begin(), std::plus<>());
}

/// The workspace of one task.
class SetSums {
 public:
  SetSums(const VecchiaProblem& problem, const Tree& points, VecchiaSums& sums)
      : problem_(problem), all_(points), sums_(sums), phis_(problem.kernels.size() - 1) {}

  /// Returns false if the covariance is not positive definite on the set.
  bool add_set(const ConditioningSet& set) {
    own_ = {length(set.points) - set.own, length(set.points)};
    points_.gather(all_, set.points);
    if (!factorise()) return false;
    // W = U⁻ᵀ Z[S,:]
    whitened_.reset(own_.end, problem_.data.cols);
    for (Index i = 0; i < own_.end; ++i) {
      for (Index c = 0; c < whitened_.cols; ++c) {
        whitened_[i][c] = read(problem_.data, set.points[i], c);
      }
    }
    solve_transposed_upper(factor_, whitened_);
    add_products(0, 0.5, whitened_[own_.begin]);
    if (phis_.empty()) return true;
    // G = U⁻¹[:,O]
    inverse_.reset(own_.end, own_.size());
    for (Index i = 0; i < own_.size(); ++i) inverse_[own_.begin + i][i] = 1;
    solve_upper(factor_, inverse_);
    for (Index j = 1; j <= length(phis_); ++j) add_derivative(j);
    add_information();
    return true;
  }

 private:
  /// Calls use(first) while `strip_` holds rows of a matrix on S, from their diagonal block on.
  template <class Use>
  void for_strips(Index matrix, Use use) {
    const std::vector<WeightedKernel>& terms = problem_.kernels[matrix];
    const Points<double> points = points_.points();
    // A call of the caller's code can cost more than the entries that it would save.
    const auto calls = [](const WeightedKernel& term) { return term.kernel.source() != nullptr; };
    const Index height =
        std::any_of(terms.begin(), terms.end(), calls) ? points.count : kTermStripRows;
    for (Index first = 0; first < points.count; first += height) {
      strip_.reset(std::min(height, points.count - first), points.count - first);
      term_.reshape(strip_.rows, strip_.cols);
      for (const auto& [weight, kernel] : terms) {
        Entries(kernel).evaluate(points.part(first, strip_.rows), points.part(first, strip_.cols),
                                 term_[0], term_.stride);
        const double scale = weight * kernel.variance();
        std::transform(term_[0], term_[term_.rows], strip_[0], strip_[0],
                       [=](double value, double sum) { return sum + scale * value; });
      }
      for (Index i = 0; i < strip_.rows; ++i) strip_[i][i] += diagonal(matrix, first + i);
      use(first);
    }
  }

  double diagonal(Index matrix, Index i) const {
    return read(problem_.diagonals, points_.points().ids[i], matrix);
  }

  /// C[S,S] = Uᵀ U
  bool factorise() {
    factor_.reshape(own_.end, own_.end);
    floors_.resize(own_.end);
    for_strips(0, [&](Index first) {
      for (Index i = 0; i < strip_.rows; ++i) {
        std::copy(strip_[i], strip_[i + 1], factor_[first + i] + first);
        floors_[first + i] = kLeastPivot * std::fabs(strip_[i][i]);
      }
    });
    cholesky(factor_, floors_, own_.end);
    for (Index i = 0; i < own_.end; ++i) {
      if (!(factor_[i][i] > 0)) return false;
      if (i >= own_.begin) sums_.log_determinant[0] += 2 * std::log(factor_[i][i]);
    }
    return true;
  }

  /// Adds scale (Tᵀ W[O] + W[O]ᵀ T) to a matrix's products. T has the shape of W[O].
  void add_products(Index matrix, double scale, const double* t) {
    const Index terms = problem_.trend_terms, cols = whitened_.cols;
    double* const rows = &sums_.products[matrix * (terms + 1) * cols];
    for (Index i = own_.begin; i < own_.end; ++i, t += whitened_.stride) {
      const double* const w = whitened_[i];
      for (Index c = 0; c < cols; ++c) {
        for (Index a = 0; a < terms; ++a) rows[a * cols + c] += scale * (t[a] * w[c] + w[a] * t[c]);
        rows[terms * cols + c] += 2 * scale * t[c] * w[c];
      }
    }
  }

  void add_derivative(Index j) {
    Dense& phi = phis_[j - 1];
    const Index width = round_up(own_.size(), 4), stride = inverse_.stride;
    // Φ = U⁻ᵀ C_j G. The part of a strip beyond its diagonal block also stands for its mirror.
    phi.reset(own_.end, own_.size());
    if (problem_.kernels[j].empty()) {
      for (Index i = 0; i < own_.end; ++i) {
        const double scale = diagonal(j, i);
        std::transform(inverse_[i], inverse_[i + 1], phi[i], [=](double g) { return scale * g; });
      }
    } else {
      for_strips(j, [&](Index first) {
        const Index rows = strip_.rows, cols = strip_.cols;
        simd().gemm(rows, width, cols, strip_[0], strip_.stride, 1, inverse_[first], stride,
                    phi[first], stride);
        simd().gemm(cols - rows, width, rows, strip_[0] + rows, 1, strip_.stride, inverse_[first],
                    stride, phi[first + rows], stride);
      });
    }
    solve_transposed_upper(factor_, phi);
    for (Index i = 0; i < own_.size(); ++i) sums_.log_determinant[j] += phi[own_.begin + i][i];
    // 2 T = Φᵀ W + Φ[N]ᵀ W[N]
    term_.reset(own_.size(), whitened_.cols);
    for (const Index depth : {own_.end, own_.begin}) {
      simd().gemm(own_.size(), round_up(whitened_.cols, 4), depth, phi[0], 1, stride, whitened_[0],
                  whitened_.stride, term_[0], term_.stride);
    }
    add_products(j, -0.5, term_[0]);
  }

  void add_information() {
    const Index count = length(phis_);
    for (Index j = 0; j < count; ++j) {
      for (Index k = 0; k <= j; ++k) {
        const Dense &a = phis_[j], &b = phis_[k];
        const auto inner = [&](Index begin, Index end) {
          double sum = 0;
          simd().float64.gemv(a[begin], 0, 1, (end - begin) * a.stride, b[begin], &sum, nullptr,
                              nullptr);
          return sum;
        };
        const double entry = inner(0, own_.begin) + inner(own_.begin, own_.end) / 2;
        sums_.information[j * count + k] += entry;
        if (k < j) sums_.information[k * count + j] += entry;
      }
    }
  }

  const VecchiaProblem& problem_;
  const Tree& all_;
  VecchiaSums& sums_;
  Range own_{0, 0};  ///< O, within S
  PointList points_;
  Dense factor_, whitened_, inverse_, strip_, term_;
  std::vector<Dense> phis_;
  std::vector<double> floors_;
};

}  // namespace

VecchiaSums vecchia_sums(const std::vector<ConditioningSet>& sets, const VecchiaProblem& problem) {
  const std::vector<WeightedKernel>& terms = problem.kernels[0];
  const Tree points = host_points(problem.points, terms.at(0).kernel.inverse_scales(), "x");
  const Index grain = std::max(kFewestSets, divide_up(length(sets), kMostTasks));
  VecchiaSums total = zero_sums(problem);
  std::vector<VecchiaSums> parts(divide_up(length(sets), grain), total);
  std::atomic<bool> definite{true};
  parallel_ranges(length(sets), grain, [&](Index begin, Index end) {
    SetSums task(problem, points, parts[begin / grain]);
    for (Index s = begin; s < end && definite; ++s) {
      poll();
      if (!task.add_set(sets[s])) definite = false;
    }
  });
  for (const VecchiaSums& part : parts) {
    add(part.log_determinant, total.log_determinant);
    add(part.products, total.products);
    add(part.information, total.information);
  }
  if (!definite) total.log_determinant[0] = std::nan("");
  return total;
}

}  // namespace hmglib
