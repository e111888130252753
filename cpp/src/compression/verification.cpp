#include "compression/verification.hpp"

#include <algorithm>
#include <cstdio>
#include <limits>
#include <set>

#include "hmglib/errors.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// All of these are choices, which trade the time of the setup against the chance of a miss.
// docs/theory/accuracy.md says how they fared on random cases.

// At least so many rows are checked, and more while they hold no more than so many entries.
constexpr Index kCheckedRows = 48;
constexpr Index kMostCheckedRows = 4096;
constexpr Index kCheckedEntries = Index{1} << 22, kConfirmedEntries = Index{1} << 20;
// An error of low rank can hide from few random vectors. It is likeliest in a small matrix, which
// has few bases, and there more vectors cost little.
constexpr Index kFewProbes = 3, kManyProbes = 7, kSmallMatrix = Index{1} << 15;
constexpr int kMostAttempts = 4;
// The fraction of the tolerance that a sample may show, which leaves room for its own noise.
constexpr double kAccepted = 0.7;
// Above this fraction, a second sample with so many times the rows must pass too.
constexpr double kDoubted = 0.5;
constexpr Index kSecondSample = 4;
constexpr std::uint64_t kFirstSeed = 1, kSecondSeeds = 10;
// A retry aims at this fraction of the tolerance, and scales the budget by a factor in this range.
constexpr double kRetryAim = 0.35, kStrongestCut = 0.02, kMildestCut = 0.5;
// A first miss by less than this factor keeps float32.
constexpr double kNarrowMiss = 3;
// A sample may hit a rare huge row, so one in so many of its rows is cut down to the next.
constexpr Index kRowsPerOutlier = 32;
// Where the constant part of the matrix dominates, a vector that happens to sum to nearly 0 has a
// small product. Keeping the error small beside that too costs little, as the ranks are low. So if
// that part holds the fraction c of ‖A‖_F², then ρ² is lowered by the factor 1 − kConstantDiscount
// c³. The cube leaves other matrices alone, and the discount keeps ρ above a fifth of its value.
constexpr double kConstantDiscount = 0.95;

std::vector<Index> choose_rows(Index rows, Index count, Random& random) {
  std::set<Index> taken;
  // Floyd's sampling without replacement.
  for (Index top = rows - std::min(count, rows); top < rows; ++top) {
    if (!taken.insert(random.below(top + 1)).second) taken.insert(top);
  }
  return {taken.begin(), taken.end()};
}

/// The root mean square of sizes from some of `rows` rows, with the largest few cut down to the
/// next.
double trimmed_mean(std::vector<double> sizes, Index rows) {
  std::sort(sizes.rbegin(), sizes.rend());
  const double top = sizes[length(sizes) < rows ? length(sizes) / kRowsPerOutlier : 0];
  if (top == 0) return 0;
  double sum = 0;
  for (const double size : sizes) sum += std::pow(std::min(size, top) / top, 2);
  return top * std::sqrt(sum / static_cast<double>(sizes.size()));
}

double size_of(const double* components, int count) {
  double size = 0;
  for (int a = 0; a < count; ++a) size = std::hypot(size, components[a]);
  return size;
}

}  // namespace

double Errors::worst() const {
  const bool finite = std::isfinite(frobenius + on_ones + median_row);
  return finite ? std::max({frobenius, on_ones, median_row})
                : std::numeric_limits<double>::infinity();
}

RowSample::RowSample(const Approximation& matrix, Index count, Index probes, std::uint64_t seed,
                     const Context& context)
    : matrix_(matrix),
      seed_(seed),
      vectors_(probes + 1),
      probes_(matrix.tabulate({seed, probes, true}, context)) {
  Random random(seed);
  which_ = choose_rows(matrix.rows, count, random);
  exact_ = matrix.exact_rows(which_, probes_.view, context);
  for (const double norm : exact_.norms) {
    if (!std::isfinite(norm)) {
      throw InvalidArgument("the kernel's values overflow on these points; rescale the points");
    }
  }
}

double RowSample::sum_of(Index row) const {
  return size_of(exact(row, vectors_ - 1), matrix_.components);
}

double RowSample::row_norm() const {
  const double mean = trimmed_mean(exact_.norms, matrix_.rows);
  if (mean == 0) return kSmallestNorm;
  const double c = constant_fraction();
  return std::max(
      mean * std::sqrt(1 - kConstantDiscount * c * c * c) / std::fabs(matrix_.kernel.variance()),
      kSmallestNorm);
}

SampledRows RowSample::summary() const {
  const double variance = std::fabs(matrix_.kernel.variance());
  std::vector<double> norms, sums;
  for (Index r = 0; r < length(which_); ++r) {
    norms.push_back(std::max(exact_.norms[r] / variance, kSmallestNorm));
    sums.push_back(sum_of(r) / variance);
  }
  return {which_, norms, trimmed_mean(sums, matrix_.rows)};
}

/// ‖A 1‖² / (N ‖A‖_F²) on the sampled rows, which is 1 if each row is constant.
double RowSample::constant_fraction() const {
  const double unit = *std::max_element(exact_.norms.begin(), exact_.norms.end());
  double along = 0, all = 0;
  for (Index r = 0; r < length(which_); ++r) {
    along += std::pow(sum_of(r) / unit, 2);
    all += std::pow(exact_.norms[r] / unit, 2);
  }
  return std::min(along / all / static_cast<double>(matrix_.cols), 1.0);
}

Errors RowSample::errors(const Context& context) const {
  auto errors = matrix_.product_rows(which_, probes_.view, context);
  for (Index i = 0; i < length(errors); ++i) errors[i] -= exact_.products[i];
  return summarise(errors, vectors_ - 1);
}

Errors RowSample::mixed_errors(const Context& context) const {
  const double norm = row_norm(), multiple = norm / std::max(summary().row_sum, norm);
  const HeldView mixed = matrix_.tabulate({seed_, 1, false, multiple}, context);
  const auto product = matrix_.product_rows(which_, mixed.view, context);
  std::vector<double> errors;
  for (Index r = 0; r < length(which_); ++r) {
    for (int a = 0; a < matrix_.components; ++a) {
      errors.push_back(product[r * matrix_.components + a] - exact(r, 0)[a] -
                       multiple * exact(r, vectors_ - 1)[a]);
    }
    errors.insert(errors.end(), matrix_.components, 0);
  }
  Errors result = summarise(errors, 1);
  // One vector shows a row's error times the size of a normal number, whose median is this.
  constexpr double kMedianSize = 0.6745;
  result.median_row /= kMedianSize;
  return result;
}

Errors RowSample::summarise(const std::vector<double>& errors, Index probes) const {
  const double floor = std::max(kSmallestNorm * std::fabs(matrix_.kernel.variance()),
                                std::numeric_limits<double>::min());
  const double unit = std::max(*std::max_element(exact_.norms.begin(), exact_.norms.end()), floor);
  double error = 0, norm = 0, ones_error = 0, ones_norm = 0;
  std::vector<double> relative;
  for (Index r = 0; r < length(which_); ++r) {
    const auto error_on = [&](Index k) {
      return size_of(&errors[(r * (probes + 1) + k) * matrix_.components], matrix_.components);
    };
    const double own = std::max(exact_.norms[r], floor);
    // ‖a_i − k_i‖² / ‖a_i‖² ≈ the mean of ((a_i − k_i) · z / ‖a_i‖)²
    double row_error = 0;
    for (Index k = 0; k < probes; ++k) row_error += std::pow(error_on(k) / own, 2);
    row_error /= static_cast<double>(probes);
    relative.push_back(std::isnan(row_error) ? HUGE_VAL : std::sqrt(row_error));
    error += row_error * std::pow(own / unit, 2);
    norm += std::pow(own / unit, 2);
    ones_error += std::pow(error_on(probes) / unit, 2);
    ones_norm += std::pow(sum_of(r) / unit, 2);
  }
  std::sort(relative.begin(), relative.end());
  return {std::sqrt(error / norm), std::sqrt(ones_error / std::max(ones_norm, norm)),
          relative[relative.size() / 2]};
}

void compress_verified(Approximation& matrix, const Context& context) {
  const double tol = matrix.settings.tol;
  matrix.attempts = 1;
  if (tol == 0 || matrix.rows == 0 || matrix.cols == 0) return matrix.compress({}, context);

  Job::phase("sampling rows");
  // A spectral matrix has a bound on its error, which its first check only has to confirm.
  const bool bounded = matrix.settings.format == Format::spectral;
  const Index rows = std::clamp((bounded ? kConfirmedEntries : kCheckedEntries) / matrix.cols,
                                kCheckedRows, kMostCheckedRows);
  const Index probes =
      std::max(matrix.rows, matrix.cols) <= kSmallMatrix ? kManyProbes : kFewProbes;
  const RowSample sample(matrix, rows, bounded ? 1 : probes, kFirstSeed, context);
  const SampledRows summary = sample.summary();
  Budget budget{tol, sample.row_norm()};
  budget.sampled = &summary;
  double error = 0;
  for (;; ++matrix.attempts) {
    matrix.compress(budget, context);
    Job::phase("checking");
    error = (bounded ? sample.mixed_errors(context) : sample.errors(context)).worst();
    // After a failure, the rows that prompted the cure are no fair test of it.
    if (error <= kAccepted * tol && (matrix.attempts > 1 || error > kDoubted * tol)) {
      const auto seed = kSecondSeeds + static_cast<std::uint64_t>(matrix.attempts);
      error =
          RowSample(matrix, kSecondSample * rows, probes, seed, context).errors(context).worst();
    }
    if (error <= kAccepted * tol) return;
    if (matrix.attempts == kMostAttempts) break;
    budget.keeps_single =
        matrix.attempts == 1 && budget.allows_single() && error < kNarrowMiss * tol;
    budget.tol *= std::clamp(kRetryAim * tol / error, kStrongestCut, kMildestCut);
    budget.effort *= 2;
  }
  char message[200];
  std::snprintf(message, sizeof message,
                "cannot guarantee tol=%.3g: exact rows show an error of %.2g after %d attempts; "
                "loosen tol, or check that the kernel is smooth away from the diagonal",
                tol, error, kMostAttempts);
  throw ToleranceError(message);
}

}  // namespace hmglib
