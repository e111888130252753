#include "cpu/skeletonize.hpp"

#include <algorithm>

#include "cpu/interpolation.hpp"
#include "cpu/sampler.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// The share of the tolerance that the fits aim at. Points outside a sample err more than it does.
constexpr double kSafety = 0.4;
// Samples per skeleton point that are drawn, and below which a fit is repeated with more.
constexpr double kOversampling = 3, kLeastOversampling = 2.2;
constexpr double kExtraSamples = 24;
constexpr Index kMostCandidates = 4096;

/// Per cluster, the fewest disjoint clusters of `sources` that make up its far field: the other
/// sides of its own far blocks and of its ancestors'.
std::vector<std::vector<Index>> far_fields(const Tree& targets, const Tree& sources,
                                           const std::vector<Block>& far, Side side) {
  std::vector<std::vector<Index>> covers(targets.clusters.size());
  for (const Block& block : far) {
    if (side != Side::cols && block.row_far) covers[block.row].push_back(block.col);
    const bool repeated = side == Side::both && block.row == block.col;
    if (side != Side::rows && block.col_far && !repeated) covers[block.col].push_back(block.row);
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
        std::vector<Index>& cover = covers[c];
        std::sort(cover.begin(), cover.end(), earlier);
        all.clear();
        if (c == 0) {
          all = cover;
        } else {
          const auto& inherited = covers[target_parents[c]];
          std::merge(cover.begin(), cover.end(), inherited.begin(), inherited.end(),
                     std::back_inserter(all), earlier);
        }
        Index kept = 0;
        for (Index s : all) {
          for (; kept > 0 && source_parents[all[kept - 1]] == source_parents[s]; --kept) {
            s = source_parents[s];
          }
          all[kept++] = s;
        }
        cover = std::vector<Index>(all.begin(), all.begin() + kept);
      }
    });
  }
  return covers;
}

/// Points of a cluster, each weighted by how much its error counts in the rows it stands for.
struct WeightedPoints {
  std::vector<Index> positions;
  std::vector<double> weights;
};

class Skeletonizer {
 public:
  Skeletonizer(const SkeletonProblem& problem, Side side)
      : problem_(problem),
        side_(side),
        tree_(side == Side::cols ? problem.cols : problem.rows),
        sources_(side == Side::cols ? problem.rows : problem.cols),
        sampler_(problem.entries.kernel, tree_, sources_,
                 problem.entries.kernel.smooth_diameter(problem.budget.tol)),
        covers_(far_fields(tree_, sources_, problem.far, side)),
        chosen_(tree_.clusters.size()) {
    // All bases cost about the same per unit of rank, whatever their cluster's size, so small
    // clusters, which are many, get more of the error than their share of the points.
    double shares = 0;
    for (Index c = 0; c < length(covers_); ++c) shares += covers_[c].empty() ? 0 : share(c);
    // The bases of the rows and of the columns each get half of the squared error.
    error_per_share_ = static_cast<double>(problem.rows.count) / (2 * shares);
    bases_.skeletons.assign(tree_.clusters.size(), {0, 0});
  }

  NestedBases build(const MemoryPlan& memory) && {
    expected_leaf_rank_ = pilot_rank();
    std::vector<Index>& positions = bases_.positions;
    for (auto level = tree_.levels.rbegin(); level != tree_.levels.rend(); ++level) {
      std::vector<Index> active;
      for (Index c = level->begin; c < level->end; ++c) {
        if (!covers_[c].empty()) active.push_back(c);
      }
      if (active.empty()) continue;
      std::vector<Transfer> transfers(active.size());
      parallel_for(length(active), [&](Index a) {
        transfers[a] = compress(active[a]);
        memory.foresee(bases_.arena->bytes(), "its bases");
      });
      for (Index a = 0; a < length(active); ++a) {
        const auto& own = chosen_[active[a]].positions;
        const Index begin = tree_.count + length(positions);
        bases_.skeletons[active[a]] = transfers[a].skeleton = {begin, begin + length(own)};
        positions.insert(positions.end(), own.begin(), own.end());
      }
      bases_.levels.push_back(std::move(transfers));
    }
    bases_.locate(tree_);
    return std::move(bases_);
  }

 private:
  double share(Index c) const { return std::sqrt(static_cast<double>(tree_.clusters[c].size())); }

  /// What makes an error in a row of this cluster relative.
  double row_weight(Index row_cluster) const { return 1 / problem_.row_norms[row_cluster]; }

  /// The rank of a few typical leaves, which tells how many samples the others will need.
  Index pilot_rank() const {
    std::vector<Index> leaves;
    for (Index c = 0; c < length(covers_); ++c) {
      if (tree_.clusters[c].leaf() && !covers_[c].empty()) leaves.push_back(c);
    }
    std::vector<Index> ranks(std::min<Index>(length(leaves) / 16, 6));
    parallel_for(length(ranks), [&](Index p) {
      const Index leaf = leaves[(2 * p + 1) * length(leaves) / (2 * length(ranks))];
      ranks[p] = fit(leaf, candidates(leaf), tree_.clusters[leaf].size() / 3).rank;
    });
    return ranks.empty() ? 32 : *std::max_element(ranks.begin(), ranks.end());
  }

  WeightedPoints candidates(Index c) const {
    const Cluster& cluster = tree_.clusters[c];
    WeightedPoints all;
    if (cluster.leaf()) {
      all.positions.resize(cluster.size());
      for (Index i = 0; i < cluster.size(); ++i) all.positions[i] = cluster.points.begin + i;
      all.weights.assign(cluster.size(), side_ == Side::cols ? 1 : row_weight(c));
      return all;
    }
    all = chosen_[cluster.child];
    const WeightedPoints& second = chosen_[cluster.child + 1];
    all.positions.insert(all.positions.end(), second.positions.begin(), second.positions.end());
    all.weights.insert(all.weights.end(), second.weights.begin(), second.weights.end());
    return all;
  }

  /// A sample's weight, with the norm of its row where it is one.
  double sample_weight(Index c, const Sample& sample) const {
    if (side_ == Side::rows) return sample.weight;
    if (side_ == Side::cols) return sample.weight * row_weight(sample.leaf);
    return sample.weight * std::max(1.0, row_weight(sample.leaf) / row_weight(c));
  }

  /// Interpolates the weighted candidates, with more samples until there are enough for the rank.
  Interpolation fit(Index c, const WeightedPoints& all, Index expected_rank) const {
    thread_local std::vector<Sample> samples;
    thread_local PointList own, far;
    thread_local Buffer buffer;
    const Entries& entries = problem_.entries;
    const Index count = length(all.positions), stride = entries.routines.padded(count);
    own.reset(tree_.dimension, count);
    for (const Index position : all.positions) own.add(points_of(tree_), position);
    own.finish();
    const double error = kSafety * problem_.budget.tol * std::sqrt(error_per_share_ * share(c));
    const Index max_rank = problem_.max_rank > 0 ? problem_.max_rank : count;

    for (expected_rank = std::min({expected_rank, count, max_rank});;) {
      const auto wanted =
          static_cast<Index>(problem_.budget.effort *
                             (kOversampling * static_cast<double>(expected_rank) + kExtraSamples));
      const bool complete = sampler_.draw(c, covers_[c], wanted, samples);
      far.reset(tree_.dimension, length(samples));
      for (const Sample& sample : samples) far.add(points_of(sources_), sample.position);
      double* const matrix = buffer.reserve<double>(length(samples) * stride);
      if (side_ == Side::rows) {
        entries.evaluate_transposed(own.points(), far.finish(), matrix, stride);
      } else {
        entries.evaluate(far.finish(), own.points(), matrix, stride);
      }
      for (Index s = 0; s < length(samples); ++s) {
        const double weight = sample_weight(c, samples[s]);
        double* const row = matrix + s * stride;
        for (Index j = 0; j < count; ++j) row[j] = row[j] * weight * all.weights[j];
      }
      Interpolation result =
          interpolate_columns(matrix, length(samples), count, error, max_rank, expected_rank);
      const double needed =
          kLeastOversampling * static_cast<double>(result.rank) + kExtraSamples / 2;
      if (complete || result.rank == count || static_cast<double>(samples.size()) >= needed) {
        return result;
      }
      expected_rank = std::max(result.rank, expected_rank + 1) * 5 / 4;
    }
  }

  /// Whether the fit, whose cost is cubic, can pay for itself within a few dozen products.
  bool worth_fitting(Index c, Index count) const {
    Index far_points = 0;
    for (const Index s : covers_[c]) far_points += sources_.clusters[s].size();
    return problem_.max_rank > 0 || count <= 512 || far_points < count ||
           (count <= kMostCandidates && count * count <= 100 * far_points);
  }

  Transfer compress(Index c) {
    const Cluster& cluster = tree_.clusters[c];
    WeightedPoints all = candidates(c);
    const Index count = length(all.positions);
    Transfer transfer{cluster.points, {}, nullptr, {}};
    Index expected_rank = expected_leaf_rank_;
    if (!cluster.leaf()) {
      const Range first = bases_.skeletons[cluster.child],
                  second = bases_.skeletons[cluster.child + 1];
      transfer.candidates = {first.begin, second.end};
      expected_rank = std::max(first.size(), second.size()) * 9 / 8;
      chosen_[cluster.child] = chosen_[cluster.child + 1] = {};
    }
    Interpolation fitted;
    fitted.rank = count;
    if (count > 0 && worth_fitting(c, count)) fitted = fit(c, all, expected_rank);
    covers_[c] = {};
    if (fitted.rank == count) {
      chosen_[c] = std::move(all);
      return transfer;
    }

    // Take the weights out of the coefficients. A chosen point now also counts for the others.
    const Index rest = count - fitted.rank, stride = simd().padded(rest);
    std::vector<double> inverse_weights(rest);
    for (Index j = 0; j < rest; ++j)
      inverse_weights[j] = 1 / all.weights[fitted.order[fitted.rank + j]];
    for (Index l = 0; l < fitted.rank; ++l) {
      double* const row = &fitted.coefficients[l * stride];
      const double weight = all.weights[fitted.order[l]];
      chosen_[c].positions.push_back(all.positions[fitted.order[l]]);
      chosen_[c].weights.push_back(weight * std::sqrt(1 + simd().peak(row, rest).squares));
      for (Index j = 0; j < rest; ++j) row[j] *= weight * inverse_weights[j];
    }
    const double lightest = *std::min_element(all.weights.begin(), all.weights.end());
    const double heaviest = *std::max_element(all.weights.begin(), all.weights.end());
    const bool single = problem_.budget.allows_single() && heaviest < 1e20 * lightest;
    const std::vector<std::int32_t> order(fitted.order.begin(), fitted.order.end());
    transfer.order = order.data();
    transfer.coefficients = {fitted.coefficients.data(), false, stride};
    bases_.adopt(transfer, fitted.rank, single);
    return transfer;
  }

  const SkeletonProblem& problem_;
  const Side side_;
  const Tree &tree_, &sources_;
  const Sampler sampler_;
  std::vector<std::vector<Index>> covers_;
  std::vector<WeightedPoints> chosen_;
  double error_per_share_ = 0;
  Index expected_leaf_rank_ = 0;
  NestedBases bases_;
};

}  // namespace

NestedBases skeletonize(const SkeletonProblem& problem, Side side, const MemoryPlan& memory) {
  return Skeletonizer(problem, side).build(memory);
}

}  // namespace hmglib
