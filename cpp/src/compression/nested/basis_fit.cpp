#include "compression/nested/basis_fit.hpp"

#include <algorithm>
#include <numeric>

namespace hmglib {
namespace {

// None of these is derived. They trade the cost of samples against that of refits and the chance of
// a miss. They were set by trial, on cases that are not recorded; tests/test_accuracy.py guards
// them.

// After so many fits, a cluster keeps all its candidates.
constexpr int kMostRounds = 7;
// A fit takes max(kSamplesPerDigit × digits, kLeastSamplesPerRank) × rank + kExtraSamples samples.
// The more digits are wanted, the more the residual varies between neighbouring points.
constexpr double kSamplesPerDigit = 0.45, kLeastSamplesPerRank = 2, kExtraSamples = 14;
// Nothing is known of where an irregular kernel varies, so it gets so many times the samples.
constexpr double kIrregularSamples = 2;
// Coarse strata may multiply the number by kCoarseGrowth, and add kSpareStrata.
constexpr Index kCoarseGrowth = 2, kSpareStrata = 400;
// A fit is repeated untested if its rank calls for over so many times the samples that it had.
constexpr double kUndersampled = 1.5;
// A first fit is tested on a random point from one in so many strata, and from a few more.
constexpr Index kStrataPerTest = 5, kExtraTests = 6;
// A fit stands if its errors on fresh random samples, and on the strata's extreme points, are
// within these multiples of what is allowed. Most are well below; these catch the ones that fail.
constexpr double kRandomLimit = 1.8, kExtremeLimit = 2.6;
// What is allowed is at least this multiple of the decomposition's rounding errors.
constexpr double kRoundingMargin = 4;
// After a failure, a sample joins the next fit if it alone has this fraction of the allowed error.
// If it has all of it, its stratum is split too.
constexpr double kRefitFraction = 0.5;
// The samples grow by these factors, after a failure in the first round and in a later one.
constexpr double kFirstGrowth = 1.5, kLaterGrowth = 2;
// Below this tolerance, rounding may exceed the allowed error in proportion.
constexpr double kRoundingTol = 1e-10;
// A cluster's least norm stands for each of its rows if its greatest is within this factor.
constexpr double kEvenNorms = 2;
// A sample whose norm is this much below those of the fitted cluster lies in the kernel's tail.
constexpr double kTailRatio = 16;

}  // namespace

BasisFitter::BasisFitter(const SkeletonProblem& problem, Side side)
    : problem_(problem),
      side_(side),
      sampling_{problem.entries.kernel, side == Side::cols ? problem.cols : problem.rows,
                side == Side::cols ? problem.rows : problem.cols},
      extremes_(find_extremes(sources())),
      ancestries_(find_ancestries(sources())) {
  sampling_.smooth_diameter = problem.entries.kernel.smooth_diameter(problem.budget.tol);
  if (side != Side::cols) sampling_.target_cutoffs = problem.row_norms.cutoffs.data();
  if (side != Side::rows) sampling_.source_cutoffs = problem.row_norms.cutoffs.data();
  sampling_.extremes = extremes_.data();
  sampling_.ancestries = ancestries_.data();
}

/// The sample's element of W_S. Where the sample is a row of the matrix, that makes its error
/// relative to its norm. `entries` are some of that row's.
double BasisFitter::sample_weight(Index cluster, const Sample& sample, const double* entries,
                                  Index count) const {
  if (side_ == Side::rows) return sample.weight;
  const RowNorms& norms = problem_.row_norms;
  Index holder = sample.cluster;
  while (norms.greatest[holder] > kEvenNorms * norms.least[holder] &&
         !sources().clusters[holder].leaf()) {
    const Index child = sources().clusters[holder].child;
    holder = child + (sample.position >= sources().clusters[child].points.end);
  }
  // In a kernel's tail an estimated norm can be too low by any factor, and the row would then drown
  // all others in its rounding errors.
  double norm = norms.least[holder];
  if (problem_.budget.tol > 0 &&
      (side_ == Side::cols || norm < norms.greatest[cluster] / kTailRatio)) {
    norm = std::max(norm, std::fabs(entries[simd().peak(entries, count).at]));
  }
  if (side_ == Side::cols) return sample.weight / norm;
  return sample.weight * std::max(1.0, norms.greatest[cluster] / norm);
}

/// Returns A[S, I] for the workspace's samples, and sets W_S.
double* BasisFitter::evaluate(Index cluster, FitWorkspace& work) const {
  const Entries& entries = problem_.entries;
  const Points<double> own = work.candidates.points();
  const Index samples = length(work.samples), stride = entries.routines.padded(own.count);
  work.far.reset(tree().dimension, samples);
  for (const Sample& sample : work.samples) work.far.add(points_of(sources()), sample.position);
  double* const matrix = work.entries.reserve<double>(samples * stride);
  if (side_ == Side::rows) {
    entries.evaluate_transposed(own, work.far.finish(), matrix, stride);
  } else {
    entries.evaluate(work.far.finish(), own, matrix, stride);
  }
  work.sample_weights.resize(samples);
  for (Index s = 0; s < samples; ++s) {
    work.sample_weights[s] =
        sample_weight(cluster, work.samples[s], matrix + s * stride, own.count);
  }
  return matrix;
}

Index BasisFitter::samples_for(Index rank) const {
  // A fixed rank is sampled as for the smallest tolerance.
  const double digits = -std::log10(std::max(problem_.budget.tol, kSmallestTol));
  const double per_rank = std::max(kSamplesPerDigit * digits, kLeastSamplesPerRank);
  // A periodic one gets a longer test instead, and more strata around narrow peaks. Waves raise the
  // rank, and the samples with it.
  const PreparedKernel& kernel = problem_.entries.kernel;
  const bool more = !kernel.is_radial() && (kernel.source() || !kernel.is_periodic());
  const double effort = problem_.budget.effort * (more ? kIrregularSamples : 1);
  return static_cast<Index>(effort * (per_rank * static_cast<double>(rank) + kExtraSamples));
}

/// Rounding may exceed the allowed error only where the tolerance itself comes close to it.
bool BasisFitter::drowns_in_rounding(const Interpolation& fitted, double error) const {
  const double tol = problem_.budget.tol;
  return tol > 0 && fitted.floor > error * std::max(kRoundingTol / tol, 1.0);
}

/// Sets I and W_I, and makes each cluster of the far field a stratum.
void BasisFitter::start(const FitRequest& request, FitWorkspace& work) const {
  const WeightedPoints& given = request.candidates;
  work.candidates.gather(tree(), given.positions);
  work.candidate_weights = given.weights;
  work.candidate_weights.resize(simd().padded(length(given.positions)));
  work.sampler.reset(sampling_, request.cluster, request.far_field);
  work.failed.clear();
}

/// ‖W_S (A[S, I] − A[S, J] T) W_I‖_F ≤ aim, where S is the drawn samples and the failed ones.
Interpolation BasisFitter::decompose(Index cluster, double aim, Index max_rank, Index expected_rank,
                                     FitWorkspace& work) const {
  work.samples.insert(work.samples.end(), work.failed.begin(), work.failed.end());
  double* const matrix = evaluate(cluster, work);
  const Index count = work.candidates.points().count, stride = length(work.candidate_weights);
  for (Index s = 0; s < length(work.samples); ++s) {
    simd().scale(matrix + s * stride, count, work.sample_weights[s], work.candidate_weights.data());
  }
  return interpolate_columns(matrix, length(work.samples), count, aim, max_rank, expected_rank,
                             work.decomposition);
}

/// Estimates the same norm on fresh samples, after a fit to `drawn` strata.
BasisFitter::Test BasisFitter::test(Index cluster, const Interpolation& fitted, Index drawn,
                                    FitWorkspace& work) const {
  work.samples.clear();
  // Extreme points that failed are in the fit by now, so only random ones can test a refit.
  // Nor need a periodic kernel fit worst at the extreme points.
  const bool few = work.failed.empty() && !problem_.entries.kernel.is_periodic();
  work.sampler.draw_others(few ? drawn / kStrataPerTest + kExtraTests : drawn, work.samples);
  const Index random = length(work.samples);
  work.sampler.draw_extremes(work.samples);
  work.sampler.draw_from_clumps(work.samples);
  const double* const matrix = evaluate(cluster, work);
  estimate_residuals(fitted, matrix, work.sample_weights, work.candidate_weights, work.squares,
                     work.decomposition);
  const auto middle = work.squares.begin() + random;
  return {random, std::sqrt(std::accumulate(work.squares.begin(), middle, 0.0)),
          std::sqrt(std::accumulate(middle, work.squares.end(), 0.0))};
}

/// Steers the next fit to the samples of a test that it has failed.
void BasisFitter::note_failures(const Test& test, double allowed, FitWorkspace& work) {
  std::vector<Sample> worst;
  for (Index s = 0; s < length(work.samples); ++s) {
    Sample sample = work.samples[s];
    // In a fit, the others of its stratum are already stood for.
    if (s < test.random) sample.weight = 1;
    const double error = std::sqrt(work.squares[s]);
    if (error > kRefitFraction * allowed) work.failed.push_back(sample);
    if (error > allowed) worst.push_back(sample);
  }
  // Once in the fit, a point no longer shows how its neighbours fare. Smaller strata bring new
  // samples and new extreme points to the place.
  work.sampler.promote(worst);
}

Fit BasisFitter::operator()(const FitRequest& request, FitWorkspace& work) const {
  start(request, work);
  const Index count = length(request.candidates.positions);
  const Index max_rank = problem_.max_rank > 0 ? problem_.max_rank : count;
  Index rank = std::min({request.expected_rank, count, max_rank}), wanted = samples_for(rank);
  Fit fit;
  for (int round = 0; round < kMostRounds; ++round) {
    // Sample. A fit does better on its own samples than on others, unless they are all there are.
    const bool complete = work.sampler.refine(wanted, kCoarseGrowth * wanted + kSpareStrata);
    const double aim = request.error / (complete ? 1 : request.expected_overfit);
    work.sampler.draw(work.samples);
    const Index drawn = length(work.samples);
    const auto times_drawn = [=](double factor) {
      return static_cast<Index>(factor * static_cast<double>(drawn));
    };

    // Fit.
    fit.interpolation = decompose(request.cluster, aim, max_rank, rank, work);
    rank = fit.interpolation.rank;
    if (drowns_in_rounding(fit.interpolation, request.error)) break;
    if (complete || rank == count) return fit;
    wanted = samples_for(rank);
    if (wanted > times_drawn(kUndersampled)) continue;
    if (problem_.max_rank > 0) return fit;

    // Test.
    const Test found = test(request.cluster, fit.interpolation, drawn, work);
    if (fit.overfit == 0) {
      fit.overfit =
          std::max({found.typical / aim, kRandomLimit / kExtremeLimit * found.extreme / aim, 1.0});
    }
    const double allowed = std::max(request.error, kRoundingMargin * fit.interpolation.floor);
    if (found.typical <= kRandomLimit * allowed && found.extreme <= kExtremeLimit * allowed) {
      return fit;
    }
    note_failures(found, allowed, work);
    wanted = std::max(wanted, times_drawn(round == 0 ? kFirstGrowth : kLaterGrowth));
  }
  fit.interpolation.rank = count;
  return fit;
}

}  // namespace hmglib
