#include "krylov/checked_solve.hpp"

#include <cstdio>

#include "compression/budget.hpp"

namespace hmglib {
namespace {

// Choices that affect only the advice. The tol that it names aims the deviation at rtol divided by
// the margin, and is tighter at least by a factor, or by the second after an indefinite matrix.
constexpr double kMargin = 4, kTightening = 0.1, kTighteningIfIndefinite = 1e-2;
/// A tol that would have to be this far below the tightest is not worth trying.
constexpr double kOutOfReach = 100;

std::string number(double value) {
  char text[32];
  std::snprintf(text, sizeof text, "%.2g", value);
  return text;
}

std::string cause(const SolveTask& task, const SolveOutcome& outcome) {
  if (task.repeats > 0) {
    return std::to_string(task.repeats) +
           " repeated points with no shift make the matrix singular; merge them, or increase shift";
  }
  const bool spoilt = outcome.indefinite && task.semidefinite;
  if (spoilt || outcome.deviation > task.rtol / 2) {
    const std::string effect =
        spoilt ? "makes the matrix indefinite" : "alone causes " + number(outcome.deviation);
    if (task.tol == 0) return "the fixed rank " + effect + "; build the matrix with a tol instead";
    const double factor = std::min(task.rtol / outcome.deviation / kMargin,
                                   spoilt ? kTighteningIfIndefinite : kTightening);
    const double needed = std::pow(10, std::floor(std::log10(task.tol * factor)));
    if (task.tol < 2 * kSmallestTol || needed < kSmallestTol / kOutOfReach) {
      // The definite kernels are those whose length scale is a width, not a mere factor.
      return std::string(
                 "the matrix is too close to singular for float64 at any tol; increase shift") +
             (task.semidefinite ? ", shorten the length scale" : "") + " or loosen rtol";
    }
    return "tol=" + number(task.tol) + " is too loose, since the compression error " + effect +
           "; build the matrix with tol=" + number(std::max(needed, kSmallestTol)) +
           ", increase shift or loosen rtol";
  }
  if (outcome.iterations >= task.max_iterations) {
    return "the limit on iterations was reached; allow more, increase shift or loosen rtol";
  }
  return "the iteration stalled, so the matrix is singular or close to it; increase shift or "
         "loosen rtol";
}

}  // namespace

Scalars squared_deviation(const SampledErrors& sample) {
  Scalars squares(sample.cols);
  const Index entries = length(sample.values);
  if (entries == 0) return squares;
  for (Index e = 0; e < entries; ++e)
    squares[e % sample.cols] += sample.values[e] * sample.values[e];
  const double weight =
      static_cast<double>(sample.rows) / static_cast<double>(entries / sample.cols);
  for (double& square : squares) square *= weight;
  return squares;
}

void check_stopping_rule(double rtol, Index max_iterations) {
  if (!(rtol > 0 && rtol < 1)) throw InvalidArgument("rtol must lie between 0 and 1");
  if (max_iterations < 1) throw InvalidArgument("max_iterations must be at least 1");
}

std::string explain(const SolveTask& task, const SolveOutcome& outcome) {
  return "the residual against the exact matrix is " + number(outcome.residual) + " after " +
         std::to_string(outcome.iterations) + " iterations, above rtol=" + number(task.rtol) +
         ": " + cause(task, outcome);
}

}  // namespace hmglib
