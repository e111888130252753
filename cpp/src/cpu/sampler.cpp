#include "cpu/sampler.hpp"

#include <algorithm>
#include <limits>

namespace hmglib {
namespace {

constexpr double kSpent = -std::numeric_limits<double>::infinity();

}  // namespace

Sampler::Sampler(const PreparedKernel& kernel, const Tree& targets, const Tree& sources,
                 double smooth_diameter)
    : kernel_(kernel),
      sources_(sources),
      target_view_(targets.view()),
      source_view_(sources.view()),
      smooth_diameter_(smooth_diameter) {}

double Sampler::scale(Index target) const {
  return std::max({target_view_.diameters[target], smooth_diameter_, 1e-150}) / 4;
}

Sampler::Stratum Sampler::stratum(Index target, Index cluster) const {
  if (sources_.clusters[cluster].size() == 1) return {kSpent, cluster, 1};
  // The logarithm of the cluster's apparent size, discounted for distance and for decay.
  const double distance = box_distance(target_view_, target, source_view_, cluster);
  const double dimension = std::min(sources_.dimension, 3);
  const double nearness = 1 + 0.15 * dimension;
  return {std::log(sources_.diameters[cluster] + 1e-300) -
              nearness * std::log(distance + scale(target)) -
              0.25 / dimension * kernel_.decay_exponent(distance),
          cluster, 1};
}

bool Sampler::draw(Index target, const std::vector<Index>& cover, Index count,
                   std::vector<Sample>& samples) const {
  thread_local std::vector<Stratum> strata;
  strata.clear();
  for (const Index cluster : cover) strata.push_back(stratum(target, cluster));
  std::make_heap(strata.begin(), strata.end());
  const double dimension = std::min(sources_.dimension, 3);
  for (Index planned = length(strata); planned < count && strata.front().priority > kSpent;) {
    std::pop_heap(strata.begin(), strata.end());
    Stratum& top = strata.back();
    const Cluster& cluster = sources_.clusters[top.cluster];
    if (cluster.leaf()) {
      const Index quota = std::min(top.quota + 1 + top.quota / 4, cluster.size());
      top.priority -=
          std::log(static_cast<double>(quota) / static_cast<double>(top.quota)) / dimension;
      if (quota == cluster.size()) top.priority = kSpent;
      planned += quota - top.quota;
      top.quota = quota;
    } else {
      top = stratum(target, cluster.child);
      std::push_heap(strata.begin(), strata.end());
      strata.push_back(stratum(target, cluster.child + 1));
      ++planned;
    }
    std::push_heap(strata.begin(), strata.end());
  }

  samples.clear();
  Random random(static_cast<std::uint64_t>(target * 65537 + count));
  for (const Stratum& each : strata) draw_from(target, each, random, samples);
  return strata.front().priority == kSpent;
}

void Sampler::draw_from(Index target, const Stratum& stratum, Random& random,
                        std::vector<Sample>& samples) const {
  const Range points = sources_.clusters[stratum.cluster].points;
  if (stratum.quota == 1) {
    const Index position = points.begin + random.below(points.size());
    Index leaf = stratum.cluster;
    while (const Index child = sources_.clusters[leaf].child) {
      leaf = child + (position >= sources_.clusters[child].points.end);
    }
    return samples.push_back({position, leaf, std::sqrt(static_cast<double>(points.size()))});
  }
  if (stratum.quota == points.size()) {
    for (Index i = points.begin; i < points.end; ++i) samples.push_back({i, stratum.cluster, 1});
    return;
  }

  // Within a leaf: evenly along the Morton curve, with nearer points more likely.
  thread_local std::vector<double> odds;
  odds.assign(points.size(), 0);
  for (int axis = 0; axis < sources_.dimension; ++axis) {
    const double* const x = &sources_.coordinates[axis * sources_.stride() + points.begin];
    const Interval side = target_view_.box(target)[axis];
    const double weight = sources_.inverse_scales[axis];
    for (Index i = 0; i < points.size(); ++i) {
      const double gap = greater(greater(side.low - x[i], x[i] - side.high), 0.0) * weight;
      odds[i] += gap * gap;
    }
  }
  const double offset = scale(target) * scale(target);
  const double nearest = *std::min_element(odds.begin(), odds.end()) + offset;
  double total = 0;
  for (double& chance : odds) {
    const double ratio = nearest / (chance + offset);
    total += chance = ratio * ratio + 0.02;
  }
  const double spacing = total / static_cast<double>(stratum.quota);
  double next = random.uniform() * spacing;
  for (Index i = 0; i < points.size(); ++i) {
    if ((next -= odds[i]) >= 0) continue;
    samples.push_back(
        {points.begin + i, stratum.cluster, std::sqrt(std::max(spacing / odds[i], 1.0))});
    while (next < 0) next += spacing;
  }
}

}  // namespace hmglib
