#include "compression/sampler.hpp"

#include <algorithm>
#include <cstring>
#include <numeric>
#include <tuple>

#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// None of these is derived. They trade the cost of samples against that of refits. They were set by
// trial, on cases that are not recorded; tests/test_accuracy.py guards them.

// The bias towards the far field's edge, per axis up to so many.
constexpr double kEdgeBias = 0.15;
constexpr int kMostBiasedAxes = 3;
// Depth is counted from this many of the target's diameters before the edge.
constexpr double kEdgeWidth = 0.2;
// A stratum lies at the edge if its depth is within so many of these widths.
constexpr double kEdgeDepth = 2;
// The width of a target that is one point, which keeps the depth's logarithm finite.
constexpr double kSmallestWidth = 1e-150;
// A stratum is coarse if it is so many times as wide as it is distant, counted with the edge's
// depth.
constexpr double kCoarseWidth = 2;
// It is also coarse if over kCoarseLeft e-folds are left, and across it the kernel loses half of
// them and kCoarseLoss more.
constexpr double kCoarseLeft = 4, kCoarseLoss = 2;
// And it is coarse if it spans so many length scales of a periodic factor with narrow peaks, which
// are as high far away as nearby.
constexpr double kCoarseChord = 1;
// A decaying kernel adds kDecayBias log₂(left + kLeastDecay) to the priority, where `left`, at most
// kMostDecay, is the number of e-folds until its entries are negligible.
constexpr double kDecayBias = 2.5, kLeastDecay = 0.1, kMostDecay = 25;
// An extreme point stands for those around it, of which there may be few or many. It gets this
// fraction of its stratum's weight, or that weight's square root if that is more.
constexpr double kExtremeWeight = 1.0 / 3;

// These were calibrated on Gaussian clumps of widths 1e-5 to 0.1 in the unit cube, in one to three
// dimensions, by comparing each accepted fit with its error over the whole far field.

// A stratum is a clump if it has so many points, and its extent exceeds its diameter.
constexpr Index kSmallestClump = 4;
// The random points that test a clump, beside its extreme one. A slope that is R times too steep
// escapes each with a chance of about 1 / R, and it takes R in the hundreds to spoil a matrix.
constexpr Index kClumpTests = 2;
// A promoted stratum leads all others by this much priority, and its halves by one less.
constexpr double kPromotion = 2;

/// Within 0.06 of log2(x), which is enough to rank strata.
double rough_log2(double x) {
  std::int64_t bits;
  std::memcpy(&bits, &x, sizeof bits);
  return static_cast<double>(bits) * 0x1p-52 - 1023;
}

/// Whether a box may straddle one of the narrow peaks of a periodic factor.
bool spans_a_peak(Features features, const Interval* box, const Tree& tree) {
  return std::any_of(features.list, features.list + features.count, [&](Feature feature) {
    if (feature.distance.wrap == Wrap::none) return false;
    feature.shows_in_a_period = false;
    const BlockSpan span = span_of(feature, box, box, tree.dimension, tree.inverse_scales.data());
    return span.rows > kCoarseChord * kCoarseChord;
  });
}

}  // namespace

std::vector<Index> find_extremes(const Tree& tree) {
  const Index sides = 2 * tree.dimension;
  std::vector<Index> extremes(length(tree.clusters) * sides);
  for (auto level = tree.levels.rbegin(); level != tree.levels.rend(); ++level) {
    parallel_ranges(level->size(), 256, [&](Index begin, Index end) {
      for (Index c = level->begin + begin; c < level->begin + end; ++c) {
        const Cluster& cluster = tree.clusters[c];
        for (Index side = 0; side < sides; ++side) {
          const double* const x = &tree.coordinates[side / 2 * tree.stride()];
          const Interval bounds = tree.view().box(c)[side / 2];
          const double bound = side % 2 ? bounds.high : bounds.low;
          if (cluster.leaf()) {
            extremes[c * sides + side] =
                std::find(x + cluster.points.begin, x + cluster.points.end - 1, bound) - x;
          } else {
            const Index first = extremes[cluster.child * sides + side];
            extremes[c * sides + side] =
                x[first] == bound ? first : extremes[(cluster.child + 1) * sides + side];
          }
        }
      }
    });
  }
  return extremes;
}

std::vector<Ancestry> find_ancestries(const Tree& tree) {
  std::vector<Ancestry> ancestries(tree.clusters.size());
  for (Index c = 0; c < length(ancestries); ++c) {
    if (const Index child = tree.clusters[c].child) {
      ancestries[child] = ancestries[child + 1] = ancestries[c].of_child(tree.diameters[c]);
    }
  }
  return ancestries;
}

void Sampler::reset(const Sampling& sampling, Index target, const std::vector<Index>& far_field) {
  sampling_ = &sampling;
  sources_ = &sampling.sources;
  const TreeView targets = sampling.targets.view();
  target_ = targets.box(target);
  nearest_ = HUGE_VAL;
  for (const Index cluster : far_field) {
    nearest_ = std::min(nearest_, box_distance(targets, target, sources_->view(), cluster));
  }
  // Only a far field that touches its target relies on the kernel being smooth at r = 0.
  const double detail = nearest_ > 0 ? 0 : sampling.smooth_diameter;
  scale_ = std::max({targets.diameters[target] * kEdgeWidth, detail, kSmallestWidth});
  cutoff_ = sampling.target_cutoffs   ? sampling.target_cutoffs[target]
            : sampling.source_cutoffs ? 0
                                      : HUGE_VAL;
  random_ = Random(static_cast<std::uint64_t>(target));
  strata_.clear();
  queue_.clear();
  members_.clear();
  boxes_.clear();
  for (const Index cluster : far_field) {
    strata_.push_back({cluster, {0, 0}, 0, 0});
    if (sampling.ancestries) strata_.back().ancestry = sampling.ancestries[cluster];
    enqueue(length(strata_) - 1);
  }
}

Index Sampler::size(const Stratum& stratum) const {
  return stratum.members.size() ? stratum.members.size()
                                : sources_->clusters[stratum.cluster].size();
}

const Interval* Sampler::box(const Stratum& stratum) const {
  return stratum.members.size() ? &boxes_[stratum.box] : sources_->view().box(stratum.cluster);
}

Sampler::Entry Sampler::rank_stratum(Index index, double distance, double cutoff) const {
  const Stratum& stratum = strata_[index];
  const double depth = std::max(distance - nearest_, 0.0) + scale_;
  const double bias = kEdgeBias * std::min(sources_->dimension, kMostBiasedAxes);
  // log₂ extent − (1 + bias) log₂ depth
  double priority =
      rough_log2(stratum.ancestry.extent(stratum.diameter)) - (1 + bias) * rough_log2(depth);
  bool coarse = stratum.diameter > kCoarseWidth * (distance + kEdgeDepth * scale_);

  const PreparedKernel& kernel = sampling_->kernel;
  coarse |= spans_a_peak(kernel.features(), box(stratum), *sources_);
  if (const double limit = kernel.decay_exponent(cutoff); limit > 0) {
    const double decay = kernel.decay_exponent(distance);
    const double left = std::min(limit - decay, kMostDecay);
    priority += kDecayBias * rough_log2(left + kLeastDecay);
    coarse |= left > kCoarseLeft &&
              kernel.decay_exponent(distance + stratum.diameter) - decay > kCoarseLoss + left / 2;
  }
  return {priority, index, coarse, nearest_ > 0 && depth < kEdgeDepth * scale_};
}

/// Queues a stratum, unless it is one place or lies beyond the cutoff radius.
void Sampler::enqueue(Index index) {
  Stratum& stratum = strata_[index];
  const Interval* const sides = box(stratum);
  const int dimension = sources_->dimension;
  const bool extended =
      std::any_of(sides, sides + dimension, [](Interval side) { return side.high > side.low; });
  // A caller's source may tell apart points that lie in one place.
  if (!extended && !(sampling_->kernel.source() && size(stratum) > 1)) return;
  const double* const weights = sources_->inverse_scales.data();
  const double distance = std::sqrt(squared_box_distance(sides, target_, dimension, weights));
  const double* const cutoffs = sampling_->source_cutoffs;
  const double cutoff = std::max(cutoff_, cutoffs ? cutoffs[stratum.cluster] : 0);
  if (distance > cutoff) return;
  stratum.diameter = box_diameter(sides, dimension, weights);
  queue_.push_back(rank_stratum(index, distance, cutoff));
}

Sampler::Stratum Sampler::part(Index leaf, Range members) {
  const Index first = length(boxes_);
  for (int axis = 0; axis < sources_->dimension; ++axis) {
    const double* const x = axis_of(axis);
    Interval side{HUGE_VAL, -HUGE_VAL};
    for (Index m = members.begin; m < members.end; ++m) {
      side = hull(side, x[members_[m]]);
    }
    boxes_.push_back(side);
  }
  return {leaf, members, first, 0};
}

void Sampler::split(Index index) {
  const Stratum whole = strata_[index];
  const Cluster& cluster = sources_->clusters[whole.cluster];
  if (!cluster.leaf()) {
    strata_[index].cluster = cluster.child;
    strata_.push_back({cluster.child + 1, {0, 0}, 0, 0});
    return;
  }
  Range members = whole.members;
  if (members.size() == 0) {
    members = {length(members_), length(members_) + cluster.size()};
    members_.resize(members.end);
    std::iota(&members_[members.begin], members_.data() + members.end, cluster.points.begin);
  }
  const Interval* const sides = box(whole);
  const auto width = [&](int a) {
    return (sides[a].high - sides[a].low) * sources_->inverse_scales[a];
  };
  int axis = 0;
  for (int a = 1; a < sources_->dimension; ++a) axis = width(a) > width(axis) ? a : axis;
  const double* const x = axis_of(axis);
  const double cut = sides[axis].low + (sides[axis].high - sides[axis].low) / 2;
  Index middle = members.begin;
  for (Index m = members.begin; m < members.end; ++m) {
    const bool left = x[members_[m]] <= cut;
    std::swap(members_[m], members_[middle]);
    middle += left;
  }
  if (middle == members.end) middle -= members.size() / 2;
  strata_[index] = part(whole.cluster, {members.begin, middle});
  strata_.push_back(part(whole.cluster, {middle, members.end}));
}

template <class Less, class Wanted>
void Sampler::split_while(Less less, Wanted wanted) {
  std::make_heap(queue_.begin(), queue_.end(), less);
  while (!queue_.empty() && wanted(queue_.front())) {
    std::pop_heap(queue_.begin(), queue_.end(), less);
    const Index index = queue_.back().stratum;
    queue_.pop_back();
    const Ancestry ancestry = strata_[index].ancestry.of_child(strata_[index].diameter);
    split(index);
    for (const Index half : {index, length(strata_) - 1}) {
      if (sampling_->ancestries) strata_[half].ancestry = ancestry;
      const Index before = length(queue_);
      enqueue(half);
      if (length(queue_) > before) std::push_heap(queue_.begin(), queue_.end(), less);
    }
  }
}

void Sampler::promote(const std::vector<Sample>& failed) {
  double lead = -HUGE_VAL;
  for (const Entry& entry : queue_) lead = std::max(lead, entry.priority + kPromotion);
  for (Entry& entry : queue_) {
    const auto from_here = [&](const Sample& sample) { return sample.stratum == entry.stratum; };
    if (std::none_of(failed.begin(), failed.end(), from_here)) continue;
    // As though its grandparent had been that much larger, which its halves inherit too.
    Stratum& stratum = strata_[entry.stratum];
    stratum.ancestry.diameters[1] =
        stratum.ancestry.extent(stratum.diameter) * std::exp2(lead - entry.priority);
    entry.priority = lead;
  }
}

bool Sampler::refine(Index count, Index most) {
  // The coarse strata come last. In a kernel's tail they are many, and would leave none of `count`
  // for the places that matter most.
  split_while([](const Entry& a, const Entry& b) { return a.priority < b.priority; },
              [&](const Entry&) { return length(strata_) < count; });
  if (std::any_of(queue_.begin(), queue_.end(), [](const Entry& entry) { return entry.coarse; })) {
    split_while(
        [](const Entry& a, const Entry& b) {
          return std::tie(a.coarse, a.priority) < std::tie(b.coarse, b.priority);
        },
        [&](const Entry& first) { return first.coarse && length(strata_) < most; });
  }
  return queue_.empty();
}

Index Sampler::position(const Stratum& stratum, Index which) const {
  return stratum.members.size() ? members_[stratum.members.begin + which]
                                : sources_->clusters[stratum.cluster].points.begin + which;
}

void Sampler::draw(std::vector<Sample>& samples) {
  samples.clear();
  for (Stratum& stratum : strata_) {
    stratum.drawn = random_.below(size(stratum));
    samples.push_back({position(stratum, stratum.drawn), stratum.cluster,
                       std::sqrt(static_cast<double>(size(stratum))), length(samples)});
  }
}

/// Any point of a stratum but the one drawn. `draws` is how many such are taken, on average.
Sample Sampler::draw_another(Index index, double draws) {
  const Stratum& stratum = strata_[index];
  const Index rest = size(stratum) - 1, which = random_.below(rest);
  return {position(stratum, which + (which >= stratum.drawn)), stratum.cluster,
          std::sqrt(static_cast<double>(rest) / draws), index};
}

void Sampler::draw_others(Index count, std::vector<Sample>& samples) {
  others_.clear();
  for (const Entry& entry : queue_) others_.push_back(entry.stratum);
  count = std::min(count, length(others_));
  const double draws = static_cast<double>(count) / static_cast<double>(others_.size());
  for (Index s = 0; s < count; ++s) {
    std::swap(others_[s], others_[s + random_.below(length(others_) - s)]);
    samples.push_back(draw_another(others_[s], draws));
  }
}

void Sampler::draw_from_clumps(std::vector<Sample>& samples) {
  for (const Entry& entry : queue_) {
    const Stratum& stratum = strata_[entry.stratum];
    const bool isolated = stratum.ancestry.extent(stratum.diameter) > stratum.diameter;
    if (!isolated || size(stratum) < kSmallestClump) continue;
    for (Index k = 0; k < kClumpTests; ++k) {
      samples.push_back(draw_another(entry.stratum, kClumpTests));
    }
  }
}

Index Sampler::nearest_point(const Stratum& stratum) const {
  const Index sides = 2 * sources_->dimension;
  const bool whole = stratum.members.size() == 0;
  const Index* const points =
      whole ? sampling_->extremes + stratum.cluster * sides : &members_[stratum.members.begin];
  Index best = points[0];
  double least = HUGE_VAL;
  for (Index p = 0; p < (whole ? sides : stratum.members.size()); ++p) {
    const double distance2 = squared_box_distance(
        sources_->point(points[p]), target_, sources_->dimension, sources_->inverse_scales.data());
    if (distance2 < least) least = distance2, best = points[p];
  }
  return best;
}

Index Sampler::opposite_point(const Stratum& stratum, Index drawn) const {
  const Interval* const sides = box(stratum);
  int side = 0;
  double farthest = 0;
  for (int axis = 0; axis < sources_->dimension; ++axis) {
    const double x = axis_of(axis)[drawn], below = x - sides[axis].low,
                 above = sides[axis].high - x;
    const double distance = greater(below, above) * sources_->inverse_scales[axis];
    if (distance > farthest) farthest = distance, side = 2 * axis + (above > below);
  }
  const double bound = side % 2 ? sides[side / 2].high : sides[side / 2].low;
  for (Index m = stratum.members.begin; m < stratum.members.end; ++m) {
    if (axis_of(side / 2)[members_[m]] == bound) return members_[m];
  }
  return sampling_->extremes[stratum.cluster * 2 * sources_->dimension + side];
}

void Sampler::draw_extremes(std::vector<Sample>& samples) const {
  for (const Entry& entry : queue_) {
    const Stratum& stratum = strata_[entry.stratum];
    const double all = std::sqrt(static_cast<double>(size(stratum)));
    const double weight = std::max(std::sqrt(all), kExtremeWeight * all);
    const Index drawn = position(stratum, stratum.drawn), opposite = opposite_point(stratum, drawn);
    samples.push_back({opposite, stratum.cluster, weight, entry.stratum});
    const Index nearest = entry.at_edge ? nearest_point(stratum) : drawn;
    if (nearest != drawn && nearest != opposite) {
      samples.push_back({nearest, stratum.cluster, 1, entry.stratum});
    }
  }
}

}  // namespace hmglib
