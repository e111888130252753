#include "compression/spectral/planner.hpp"

#include <algorithm>

#include "compression/spectral/tables.hpp"
#include "hmglib/errors.hpp"

namespace hmglib::spectral {
namespace {

// How the tolerance is divided. These are choices; an order gains a factor 3 to 4, so they matter
// little. For the entries beyond the kernel's cutoff radius, and for the near field's polynomials:
constexpr double kCutoffFraction = 0.02, kNearFraction = 0.1;
// For the near field's rounding, which is relative to each entry and independent of all else:
constexpr double kRoundingFraction = 0.4;
// A level's waves get a fraction between these, by its part of the work, so that the few large
// boxes are accurate and the many small ones cheap. No level takes more than kMostOfRest of what is
// left.
constexpr double kLeastFraction = 0.03, kMostFraction = 0.5, kMostOfRest = 0.7, kRetryGrowth = 4;
// Of that, the Fourier series gets the first part, and each cut to a Chebyshev series the second:
// in the box, and in up to two cells. Each finer level with waves cuts again, to a falling part of
// that.
constexpr double kSeriesPart = 0.4, kCutPart = 0.2, kCuts = 3, kFurtherCut = 0.25;
// A level may resolve a kernel if its boxes are at most so many smooth diameters wide. Derived: a
// Gaussian's boxes are as wide as its cutoff radius, which is below that at any tolerance.
constexpr double kWidestLast = 2.4;

// Derived: splitting a box leaves its children this fraction of its pairs on a surface, less in a
// volume.
constexpr double kPairsLeft = 0.25;
// A box also takes memory, and time in the setup's check. Calibrated on 1/r in 3D clouds, where
// products take the same time from 1 to 2.2.
constexpr double kBoxPremium = 1.5;
// A level's tables are fitted only if some box's pairs cost this fraction of a box of the last
// level.
constexpr double kWorthFitting = 1.0 / 3;
// An order changes no further this many levels below the waves.
constexpr int kMostLevelsBelow = 8;
// One in so many sampled rows, the smallest, may miss the tolerance. Derived: among 48 rows, the
// chance that the median row is smaller still is 0.0004.
constexpr std::size_t kRowsPerSmallRow = 4;
// Crowded boxes that cannot be split are tolerated up to so many pairs, and so many more per point.
// A choice: about a second, and ten times the usual near field.
constexpr double kToleratedPairs = 1e9, kToleratedPairsPerPoint = 1e4;

[[noreturn]] void refuse(const std::string& obstacle) {
  throw ToleranceError("format \"spectral\" cannot compress this matrix: " + obstacle +
                       "; choose format \"auto\" or \"h2\"");
}

}  // namespace

Planner::Planner(const PreparedKernel& kernel, const Settings& settings, const Budget& budget,
                 const Extent& extent)
    : kernel_(kernel),
      settings_(settings),
      budget_(budget),
      extent_(extent),
      dimension_(kernel.dimension()),
      depth_(std::min(63 / dimension_, kMostLevels - 1)),
      residual_{&kernel, HUGE_VAL, {}, settings.rate.get()},
      unspent_(1 - kCutoffFraction - kNearFraction) {
  choose_typical_rows();
  // Beyond the cutoff radius, every column may count against a row.
  const auto rows = double(extent.rows), cols = double(extent.cols);
  const Census all{rows * cols, rows * cols * cols,
                   std::vector<double>(typical_rows_.size(), cols)};
  const double negligible = kCutoffFraction * entry_allowance(all);
  if (settings.rate) {
    // |φ'(r)| = r |ψ(r)|. From the points' diameter on, each pass gives a closer bound on r.
    constexpr int kPasses = 5;
    residual_.cutoff = box_diameter(extent.bounds, dimension_, kernel.inverse_scales().data());
    for (int pass = 0; pass < kPasses && residual_.cutoff < HUGE_VAL; ++pass) {
      residual_.cutoff = settings.rate->cutoff_radius(negligible / residual_.cutoff);
    }
    residual_.close_step();
  } else {
    residual_.cutoff = kernel.cutoff_radius(negligible);
  }
  root_ = choose_root(kernel, settings, budget, extent, residual_.cutoff);
  const double radians = kernel.wavenumber() * std::min(side(), residual_.cutoff);
  last_box_cost_ = first_tables_cost(radians, dimension_);
}

void Planner::choose_typical_rows() {
  const SampledRows& sampled = *budget_.sampled;
  std::vector<double> norms = sampled.norms;
  std::sort(norms.begin(), norms.end());
  const double least = norms[norms.size() / kRowsPerSmallRow];
  for (Index r = 0; r < length(norms); ++r) {
    if (sampled.norms[r] < least) continue;
    typical_rows_.push_back(sampled.indices[r]);
    typical_norms_.push_back(sampled.norms[r]);
  }
}

double Planner::norm_allowance(const Census& census) const {
  // e √N ≤ tol ‖a_i‖, in the mean over all rows and for each typical one
  double allowed = budget_.row_norm / std::sqrt(census.columns / double(extent_.rows));
  for (Index i = 0; i < length(typical_rows_); ++i) {
    allowed = std::min(allowed, typical_norms_[i] / std::sqrt(census.sampled_columns[i]));
  }
  return budget_.tol * allowed;
}

double Planner::entry_allowance(const Census& census) const {
  // e N ≤ tol max(|a_i · 1|, ‖a_i‖), in the mean
  const double sum = std::max(budget_.sampled->row_sum, budget_.row_norm);
  return std::min(norm_allowance(census),
                  budget_.tol * sum / std::sqrt(census.squared_columns / double(extent_.rows)));
}

double Planner::fraction_for(const Census& census) const {
  // A kernel that this level may resolve needs no later one.
  const bool may_be_last = kWidestLast * kernel_.smooth_diameter(budget_.tol) > side();
  // A box is split from about √(2 pairs / 3^d) points on, and typically has d times as many.
  const double per_box = std::sqrt(2 * crowded_above() / double(power(3, dimension_))) * dimension_;
  const double work = census.crowded * per_box / (double(extent_.rows + extent_.cols) / 2);
  const double wanted =
      may_be_last ? kMostFraction : std::clamp(kMostFraction * work, kLeastFraction, kMostFraction);
  return std::min(wanted, kMostOfRest * unspent_);
}

int Planner::order_for(int wave_level, int level) {
  std::vector<double> total(kMostOrder + 1);
  const int first_tabulated = std::clamp(level - kMostLevelsBelow, 0, wave_level);
  for (int own = 0; own <= wave_level; ++own) {
    if (!resolved_[own]) continue;
    Resolved& waves = *resolved_[own];
    const int below = std::min(level - own, kMostLevelsBelow);
    while (length(waves.errors) <= below) {
      const double side = std::ldexp(root_.cube.side, -own - static_cast<int>(waves.errors.size()));
      waves.errors.push_back(waves.series.truncation_errors(side, kMostOrder));
    }
    const double allowed = waves.allowed * std::pow(kFurtherCut, wave_level - own);
    // J_a(z) falls as z^a, so each further level halves the error once per order.
    const int further = std::max(first_tabulated - own, 0);
    for (int order = 0; order <= kMostOrder; ++order)
      total[order] += std::ldexp(waves.errors[below][order], -further * order) / allowed;
  }
  int order = 2;
  while (order <= kMostOrder && !(total[order] <= 1)) ++order;
  return order;
}

std::optional<Split> Planner::split_residual(const Census& census, double slack) {
  const double fraction = slack * fraction_for(census),
               allowed = fraction * entry_allowance(census);
  SplitRequest request{dimension_, side(), level_ == 0 ? root_.diameter : 0, kSeriesPart * allowed};
  const double least = slack * least_error(residual_, request);
  request.error = std::max(request.error, least);
  // Rounding errors have no common sign, so they need only fit the rows' norms.
  if (request.error > std::max(allowed, kMostFraction * norm_allowance(census))) {
    obstacle_ = "rounding of the kernel's largest values would exceed tol in most rows";
    return {};
  }
  std::optional<Split> found = split(residual_, request);
  if (found) {
    resolved_.back() = Resolved{found->series, kCutPart * std::max(allowed, least)};
    if (order_for(level_, level_) <= kMostOrder) {
      unspent_ -=
          fraction * (kCuts * kCutPart + std::min(found->series.error / allowed, kSeriesPart));
      return found;
    }
  }
  resolved_.back().reset();
  obstacle_ = "no short Fourier series gives the kernel to this tol";
  if (kernel_.wavenumber() * side() > 2 * kPi) obstacle_ += " across so many wavelengths";
  return {};
}

void Planner::add_waves(const Split& found, LevelTables& tables, Rule& rule) {
  const int order = order_for(level_, level_), cell_order = order_for(level_, level_ + 1);
  tables.waves = waves_of(found.series, tables.side, order);
  rule.is_last = !found.rest;
  rule.wave_count = length(tables.waves.weights);
  rule.wave_slices = length(tables.waves.slices);
  rule.box_cost = rule.wave_cost =
      wave_cost(order, tables.waves.maps[0].rows, rule.wave_count, dimension_);
  if (found.rest) {
    // About half of its children exist.
    const double children = (1 << dimension_) / 2;
    rule.box_cost += children * (transfer_cost(cell_order, order, dimension_) + kLeafStart);
    rule.box_cost *= kBoxPremium / (1 - kPairsLeft);
    residual_ = *found.rest;
  }
  if (level_ == 0 || !resolved_[level_ - 1]) rule.point_cost = point_cost(cell_order, dimension_);
}

void Planner::plan_interactions(const Census& census, LevelTables& tables, Rule& rule) {
  Residual near = residual_;
  // A root that is a leaf needs a finite cutoff, a little beyond its farthest pair.
  if (level_ == 0) near.cutoff = std::min(near.cutoff, 1.01 * root_.diameter);
  const std::optional<NearKernel> fitted = fit_near_kernel(
      near, side(), {kNearFraction * entry_allowance(census), kRoundingFraction * budget_.tol});
  tables.near = fitted.value_or(NearKernel());
  rule.pair_cost = pair_cost(tables.near, dimension_);

  if (level_ == depth_) {
    obstacle_ = "the points crowd into less than 2^-" + std::to_string(depth_) + " of their extent";
  } else if (residual_.cutoff <= side() / 2) {
    // The children's neighbours still hold all that the kernel reaches, so no waves are needed.
    rule.box_cost = (1 << dimension_) * kLeafStart;
  } else if (rule.most_points > 0 || !fitted ||
             census.most_pairs * rule.pair_cost > kWorthFitting * last_box_cost_) {
    std::optional<Split> found;
    // Near rounding, a level may find a series only with a larger part of the tolerance.
    const double most_slack = kMostOfRest * unspent_ / fraction_for(census);
    for (double slack = 1; !found && slack <= most_slack; slack *= kRetryGrowth) {
      found = split_residual(census, slack);
    }
    if (found) add_waves(*found, tables, rule);
  }
  if (rule.box_cost < HUGE_VAL) last_box_cost_ = rule.box_cost;
  last_pair_cost_ = rule.pair_cost;
  if (fitted) return;
  // Without a near kernel, every box that has a pair must be split.
  if (rule.box_cost == HUGE_VAL) refuse(obstacle_);
  rule.most_points = 0;
  rule.box_cost = rule.point_cost = 0;
}

Rule Planner::next_level(const Census* census, LevelTables& tables) {
  Rule rule{level_, dimension_, settings_.leaf_size};
  tables.side = side();
  resolved_.emplace_back();
  if (census && census->columns > 0) plan_interactions(*census, tables, rule);
  for (int l = 0; l <= level_; ++l) {
    if (!resolved_[l]) continue;
    rule.orders[l] = static_cast<std::uint8_t>(order_for(l, level_));
    rule.child_orders[l] =
        static_cast<std::uint8_t>(level_ < depth_ ? order_for(l, level_ + 1) : 0);
  }
  const Index order = *std::max_element(rule.orders, rule.orders + kMostLevels);
  for (int half = 0; half < 2 && order > 0; ++half)
    tables.from_child[half] = child_map(half, order);
  ++level_;
  return rule;
}

void Planner::judge(const Totals& totals) const {
  const auto points = double(extent_.rows + extent_.cols);
  if (!obstacle_.empty() &&
      totals.near_pairs > kToleratedPairs + kToleratedPairsPerPoint * points) {
    refuse(obstacle_);
  }
  const Rival rival = settings_.rival;
  if (product_cost(totals, points / 2, rival.vectors) > rival.cost) {
    throw ToleranceError("format \"spectral\" costs more than another");
  }
}

}  // namespace hmglib::spectral
