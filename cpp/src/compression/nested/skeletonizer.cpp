#include "compression/nested/skeletonizer.hpp"

#include <algorithm>
#include <iterator>
#include <numeric>

#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// These are choices, except where a derivation is given. The first three trade rank against the
// chance of a second attempt, and the others concern only the time.

// The fraction of the tolerance that the bases together aim at.
constexpr double kSafety = 0.35;
// The overfit that is expected before any trial, and at most.
constexpr double kFirstOverfit = 1.5, kMostOverfit = 6;
// A chosen candidate still stands for itself, so its squared weight cannot fall. Its sketch is
// noisy, and may lower it to this fraction.
constexpr double kLeastGrowth = 0.7;
// One cluster of a level in so many is fitted on trial, within these numbers.
constexpr Index kClustersPerTrial = 24, kFewestTrials = 3, kMostTrials = 8;
// A first guess at the rank of a leaf across which the kernel is smooth. Other leaves are expected
// to keep half of their points, and a parent this many times its larger child's rank.
constexpr Index kSmoothRank = 24;
constexpr double kRankGrowth = 1.125;
// A fit of n candidates costs n³, and saves up to n entries per far point in each product. So it is
// made if n ≤ kFewCandidates, or if n² ≤ kPayback × the far points and n ≤ kMostCandidates.
constexpr Index kFewCandidates = 512, kMostCandidates = 4096, kPayback = 100;
// Derived: coefficients hold ratios of weights, which must stay well within the range of float32.
constexpr double kSingleWeightRange = 1e20;

/// Kept from fit to fit, so that few of them allocate.
FitWorkspace& fit_workspace() {
  thread_local FitWorkspace work;
  return work;
}

/// Per cluster, the fewest disjoint clusters of `sources` that make up its far field: the other
/// sides of its own far blocks and of its ancestors'.
std::vector<std::vector<Index>> far_fields(const Tree& targets, const Tree& sources,
                                           const std::vector<Block>& far, Side side) {
  std::vector<std::vector<Index>> fields(targets.clusters.size());
  for (const Block& block : far) {
    if (side != Side::cols && block.row_far) fields[block.row].push_back(block.col);
    const bool repeated = side == Side::both && block.row == block.col;
    if (side != Side::rows && block.col_far && !repeated) fields[block.col].push_back(block.row);
  }
  const auto parents_in = [](const Tree& tree) {
    std::vector<Index> parents(tree.clusters.size(), -1);
    for (Index c = 0; c < length(parents); ++c) {
      if (const Index child = tree.clusters[c].child) parents[child] = parents[child + 1] = c;
    }
    return parents;
  };
  const auto target_parents = parents_in(targets), source_parents = parents_in(sources);
  const auto earlier = [&](Index a, Index b) {
    return sources.clusters[a].points.begin < sources.clusters[b].points.begin;
  };
  for (const Range level : targets.levels) {
    parallel_ranges(level.size(), 64, [&](Index begin, Index end) {
      std::vector<Index> all;
      for (Index c = level.begin + begin; c < level.begin + end; ++c) {
        std::vector<Index>& far_field = fields[c];
        std::sort(far_field.begin(), far_field.end(), earlier);
        all.clear();
        if (c == 0) {
          all = far_field;
        } else {
          const auto& inherited = fields[target_parents[c]];
          std::merge(far_field.begin(), far_field.end(), inherited.begin(), inherited.end(),
                     std::back_inserter(all), earlier);
        }
        Index kept = 0;
        for (Index s : all) {
          for (; kept > 0 && source_parents[all[kept - 1]] == source_parents[s]; --kept) {
            s = source_parents[s];
          }
          all[kept++] = s;
        }
        far_field = std::vector<Index>(all.begin(), all.begin() + kept);
      }
    });
  }
  return fields;
}

/// The chosen candidates, which now count for the others too. The coefficients are unweighted.
Candidates choose(const Candidates& all, const Interpolation& fitted) {
  constexpr Index kSketchSize = Candidates::kSketchSize;
  const Index rank = fitted.rank, rest = length(all.positions) - rank;
  std::vector<double> sorted(all.sketch.size());
  for (Index j = 0; j < rank + rest; ++j) {
    std::copy_n(&all.sketch[fitted.order[j] * kSketchSize], kSketchSize, &sorted[j * kSketchSize]);
  }
  // sketch[J] += T sketch[others]
  simd().gemm(rank, kSketchSize, rest, fitted.coefficients.data(), simd().padded(rest), 1,
              &sorted[rank * kSketchSize], kSketchSize, sorted.data(), kSketchSize);
  Candidates result{{std::vector<Index>(rank), std::vector<double>(rank)},
                    {sorted.begin(), sorted.begin() + rank * kSketchSize}};
  for (Index l = 0; l < rank; ++l) {
    const double before = all.weights[fitted.order[l]], inverse = 1 / before;
    double growth = 0;
    for (Index k = 0; k < kSketchSize; ++k)
      growth += std::pow(sorted[l * kSketchSize + k] * inverse, 2);
    result.positions[l] = all.positions[fitted.order[l]];
    result.weights[l] = before * std::sqrt(std::max(growth / kSketchSize, kLeastGrowth));
  }
  return result;
}

/// The upper tercile of the overfits that are known, within reason, or `fallback`.
double typical_overfit(std::vector<double> overfits, double fallback) {
  overfits.erase(std::remove(overfits.begin(), overfits.end(), 0.0), overfits.end());
  if (length(overfits) < kFewestTrials) return fallback;
  std::sort(overfits.begin(), overfits.end());
  return std::min(overfits[overfits.size() * 2 / 3], kMostOverfit);
}

}  // namespace

Skeletonizer::Skeletonizer(const SkeletonProblem& problem, Side side)
    : problem_(problem),
      fitter_(problem, side),
      tree_(fitter_.tree()),
      sources_(fitter_.sources()),
      far_fields_(far_fields(tree_, sources_, problem.far, side)),
      chosen_(tree_.clusters.size()),
      overfit_(kFirstOverfit) {
  double sum = 0;
  for (Index c = 0; c < length(far_fields_); ++c) sum += awaits_fit(c) ? portion(c) : 0;
  error_per_portion_ = static_cast<double>(problem.rows.count) / (2 * sum);
}

std::vector<Transfer> Skeletonizer::fit_level(const std::vector<Index>& clusters,
                                              NestedBases& store, const MemoryPlan& memory) {
  std::vector<Transfer> transfers(clusters.size());
  calibrate(clusters);
  parallel_for(length(clusters), [&](Index a) {
    transfers[a] = compress(clusters[a], store, fit_workspace());
    memory.foresee(store.arena->bytes(), "its bases");
  });
  return transfers;
}

/// p_t.
double Skeletonizer::portion(Index c) const {
  return std::sqrt(static_cast<double>(tree_.clusters[c].size()));
}

/// Fits a few clusters of a level on trial, to learn what to expect of the others. Aiming lower
/// by the usual overfit costs far less than the samples that would remove it.
void Skeletonizer::calibrate(const std::vector<Index>& level) {
  const Index trials = std::min<Index>(length(level) / kClustersPerTrial, kMostTrials);
  if (trials < kFewestTrials) return;
  std::vector<double> overfits(trials);
  std::vector<Index> leaf_ranks(trials);
  parallel_for(trials, [&](Index t) {
    const Index c = level[(2 * t + 1) * length(level) / (2 * trials)];
    const Candidates all = candidates(c);
    if (!worth_fitting(c, length(all.positions))) return;
    const Fit trial = fit(c, all, fit_workspace());
    overfits[t] = trial.overfit;
    if (tree_.clusters[c].leaf()) leaf_ranks[t] = trial.interpolation.rank;
  });
  overfit_ = typical_overfit(overfits, overfit_);
  const Index leaf_rank = *std::max_element(leaf_ranks.begin(), leaf_ranks.end());
  if (leaf_rank > 0) leaf_rank_ = leaf_rank;
}

Index Skeletonizer::expected_rank(Index c) const {
  const Index child = tree_.clusters[c].child;
  if (child) {
    const auto larger =
        std::max(chosen_[child].positions.size(), chosen_[child + 1].positions.size());
    return static_cast<Index>(kRankGrowth * static_cast<double>(larger));
  }
  if (leaf_rank_ > 0) return leaf_rank_;
  const Index half = tree_.clusters[c].size() / 2;
  return fitter_.smooth_across(c) ? std::min(half, kSmoothRank) : half;
}

Candidates Skeletonizer::candidates(Index c) const {
  const Cluster& cluster = tree_.clusters[c];
  Candidates all;
  if (!cluster.leaf()) {
    all = chosen_[cluster.child];
    all.append(chosen_[cluster.child + 1]);
    return all;
  }
  const double weight = fitter_.weight(c);
  all.positions.resize(cluster.size());
  std::iota(all.positions.begin(), all.positions.end(), cluster.points.begin);
  all.weights.assign(cluster.size(), weight);
  all.sketch.resize(cluster.size() * Candidates::kSketchSize);
  Random random(static_cast<std::uint64_t>(c));
  std::uint64_t signs = 0;
  for (Index i = 0; i < length(all.sketch); ++i, signs >>= 1) {
    if (i % 64 == 0) signs = random.bits();
    all.sketch[i] = (static_cast<double>(signs & 1) * 2 - 1) * weight;
  }
  return all;
}

Fit Skeletonizer::fit(Index c, const WeightedPoints& all, FitWorkspace& work) const {
  const double error = kSafety * problem_.budget.tol * std::sqrt(error_per_portion_ * portion(c));
  return fitter_({c, far_fields_[c], all, error, expected_rank(c), overfit_}, work);
}

/// Whether the fit can pay for itself within a few dozen products.
bool Skeletonizer::worth_fitting(Index c, Index count) const {
  if (count == 0) return false;
  Index far_points = 0;
  for (const Index s : far_fields_[c]) far_points += sources_.clusters[s].size();
  return problem_.max_rank > 0 || count <= kFewCandidates || far_points < count ||
         (count <= kMostCandidates && count * count <= kPayback * far_points);
}

Transfer Skeletonizer::compress(Index c, NestedBases& store, FitWorkspace& work) {
  Candidates all = candidates(c);
  const Index count = length(all.positions);
  Interpolation fitted;
  fitted.rank = count;
  if (worth_fitting(c, count)) fitted = fit(c, all, work).interpolation;
  far_fields_[c] = std::vector<Index>();
  if (const Index child = tree_.clusters[c].child) chosen_[child] = chosen_[child + 1] = {};
  Transfer transfer{{0, count}, {0, fitted.rank}, nullptr, {}};
  if (fitted.rank == count) {
    chosen_[c] = std::move(all);
    return transfer;
  }

  // The fit was of A W_I, so T = W_J T_fitted W_others⁻¹.
  const Index rest = count - fitted.rank, stride = simd().padded(rest);
  std::vector<double> inverse_weights(stride);
  for (Index j = 0; j < rest; ++j)
    inverse_weights[j] = 1 / all.weights[fitted.order[fitted.rank + j]];
  for (Index l = 0; l < fitted.rank; ++l) {
    simd().scale(&fitted.coefficients[l * stride], rest, all.weights[fitted.order[l]],
                 inverse_weights.data());
  }
  chosen_[c] = choose(all, fitted);
  const double lightest = *std::min_element(all.weights.begin(), all.weights.end());
  const double heaviest = *std::max_element(all.weights.begin(), all.weights.end());
  const bool single = problem_.budget.allows_single() && heaviest < kSingleWeightRange * lightest;
  const std::vector<std::int32_t> order(fitted.order.begin(), fitted.order.end());
  transfer.order = order.data();
  transfer.coefficients = {fitted.coefficients.data(), false, stride};
  store.adopt(transfer, fitted.rank, single);
  return transfer;
}

}  // namespace hmglib
