// Solves (A + D) x = b by Krylov methods on a compressed K, and judges x by exact rows of A.
//
// The residual is r - (A - K) x, where r = b - (K + D) x is known on all rows. The norm of the
// second term, the deviation, is estimated from a stratified sample S of the n rows:
//
//     deviation² = (n / |S|) Σ_{i in S} ((A - K) x)_i²,    residual² = ‖r‖² + deviation².
//
// That takes the two terms to be orthogonal. Conjugate gradients run first if K is symmetric, and
// hand over to GMRES if it turns out indefinite. Either restarts from r while that still helps.
//
// Beyond what krylov.hpp lists, a System has:
//
//   sizes(v)           the sum of each column's absolute values
//   sampled_errors()   the exact product less the last apply, on the sampled rows here
//   total(scalars)     their sums over all processes
#pragma once

#include <optional>
#include <string>

#include "hmglib/errors.hpp"
#include "krylov/krylov.hpp"

namespace hmglib {

struct SolveTask {
  Index size;
  bool symmetric;
  bool semidefinite;  ///< known of the exact matrix with its shift
  double tol;         ///< of the compression; 0 if its rank is fixed
  Index repeats;      ///< points that repeat others and have no shift
  double rtol;
  Index max_iterations;
};

/// Norms are relative to the right-hand side's, and of the worst column.
struct SolveOutcome {
  Index iterations = 0;
  double residual = 0;   ///< against the exact matrix
  double deviation = 0;  ///< the part of it that compression and rounding cause
  bool indefinite = false;
  bool converged = false;
};

struct SampledErrors {
  Index rows;  ///< of this process, which the sample stands for
  Index cols;
  std::vector<double> values;  ///< a row for each sampled one
};

/// This process's part of each column's squared deviation.
Scalars squared_deviation(const SampledErrors& sample);

/// Per column, an estimate of the norm by which the system's last apply missed the exact product.
template <class System>
Scalars deviation(System& system) {
  const Scalars squares = system.total(squared_deviation(system.sampled_errors()));
  return per_column(squares, [&](Index k) { return std::sqrt(squares[k]); });
}

void check_stopping_rule(double rtol, Index max_iterations);

/// Why a solve did not converge, and what would help.
std::string explain(const SolveTask& task, const SolveOutcome& outcome);

/// If the Field is complex, the task must not be symmetric, and an error counts by its modulus.
template <class System, class Field = double>
class CheckedSolve {
 public:
  using Vectors = typename System::Vectors;

  CheckedSolve(System& system, const SolveTask& task, const Vectors& b)
      : system_(system), task_(task), sizes_(system.sizes(b)) {
    for (double& size : sizes_) {
      if (!std::isfinite(size)) throw InvalidArgument("b has a NaN or infinite value");
      size = std::max(size, 1e-300);
    }
    b_ = r_ = normalised(b);
    x_ = scaled(system_, Scalars(sizes_.size(), 0.0), b_);
    b_norms_ = norms(system_, b_);
  }

  /// Starts from `guess`, in the columns where that is better than zero.
  void start_from(const Vectors& guess) {
    x_ = normalised(guess);
    for (const double size : system_.sizes(x_)) {
      if (!std::isfinite(size)) throw InvalidArgument("x0 has a NaN or infinite value");
    }
    r_ = residual();
    drop_setbacks();
  }

  SolveOutcome run() {
    bool use_cg = task_.symmetric;
    for (double best = HUGE_VAL;;) {
      const KrylovRun cycle = iterate(use_cg);
      outcome_.iterations += cycle.iterations;
      outcome_.indefinite = outcome_.indefinite || cycle.indefinite;
      r_ = judge();
      if (outcome_.converged || outcome_.iterations >= task_.max_iterations) break;
      if (cycle.indefinite && !task_.semidefinite) {
        use_cg = false;
        drop_setbacks();
        continue;
      }
      if (cycle.indefinite && compressed_residual_ > 1) {
        // Such an iterate's r is mostly its deviation, so the two are far from orthogonal and its
        // residual is not known. That of zero is. The advice still needs the deviation.
        const double seen = outcome_.deviation;
        drop_setbacks();
        judge();
        outcome_.deviation = seen;
      }
      if (cycle.indefinite || hopeless() || !(compressed_residual_ < kProgress * best)) break;
      best = compressed_residual_;
      share_ = kLaterShare;
    }
    return outcome_;
  }

  Vectors solution() { return scaled(system_, sizes_, x_); }

 private:
  // The shares of rtol that the iteration may use. The first is derived: about 1/√2, it leaves as
  // much to the deviation. The second is a choice for when that was too little, and costs
  // iterations.
  static constexpr double kFirstShare = 0.7, kLaterShare = 0.3;
  // The rest are choices, not calibrations. They trade time and memory.
  /// A restart that does not cut the residual by this factor is the last.
  static constexpr double kProgress = 0.99;
  /// From here on, exact rows are looked at after each power of 2 of iterations, to give up early.
  static constexpr Index kFirstInspection = 64;
  /// GMRES restarts when its basis takes 1 GiB, but within these numbers of vectors.
  static constexpr Index kBasisBytes = Index{1} << 30, kShortestCycle = 30, kLongestCycle = 500;

  KrylovRun iterate(bool use_cg) {
    const Scalars goals =
        per_column(sizes_, [&](Index k) { return share_ * task_.rtol * b_norms_[k]; });
    const Index left = task_.max_iterations - outcome_.iterations;
    if (!use_cg) {
      const Index restart =
          std::clamp<Index>(kBasisBytes / Index{sizeof(Field)} / task_.size / length(goals),
                            kShortestCycle, kLongestCycle);
      return gmres<Field>(system_, x_, r_, goals, std::min({left, restart, task_.size}));
    }
    return conjugate_gradients(system_, x_, r_, goals, [&](Index done) {
      if (done >= left) return true;
      if (done < kFirstInspection || (done & (done - 1)) != 0) return false;
      judge();
      return hopeless();
    });
  }

  Vectors normalised(const Vectors& v) {
    return scaled(system_, per_column(sizes_, [&](Index k) { return 1 / sizes_[k]; }), v);
  }

  Vectors residual() {
    return add(system_, b_, -1, Scalars(sizes_.size(), 1.0), system_.apply(x_));
  }

  void drop_setbacks() {
    const Scalars now = norms(system_, r_);
    const Scalars keep = per_column(now, [&](Index k) { return now[k] < b_norms_[k]; });
    x_ = scaled(system_, keep, x_);
    r_ = system_.combine(keep, r_, per_column(keep, [&](Index k) { return 1 - keep[k]; }), b_);
  }

  /// Updates the outcome, and returns the residual against the compressed matrix.
  Vectors judge() {
    const Vectors r = residual();
    const Scalars deviations = deviation(system_), now = norms(system_, r);
    const auto worst = [&](auto norm) {
      double result = 0;
      for (Index k = 0; k < length(now); ++k) {
        const double ratio = norm(k) == 0 ? 0 : norm(k) / b_norms_[k];
        result = std::isnan(ratio) ? HUGE_VAL : std::max(result, ratio);
      }
      return result;
    };
    compressed_residual_ = worst([&](Index k) { return now[k]; });
    outcome_.deviation = worst([&](Index k) { return deviations[k]; });
    outcome_.residual = worst([&](Index k) { return std::hypot(now[k], deviations[k]); });
    outcome_.converged = outcome_.residual <= task_.rtol;
    return r;
  }

  /// Whether further iterations would only fit the compression's error.
  bool hopeless() const { return outcome_.deviation > std::max(task_.rtol, compressed_residual_); }

  System& system_;
  const SolveTask& task_;
  Scalars sizes_, b_norms_;
  Vectors b_, x_, r_;  ///< divided by the sizes, so that squares neither overflow nor vanish
  double share_ = kFirstShare, compressed_residual_ = 1;
  SolveOutcome outcome_;
};

}  // namespace hmglib
