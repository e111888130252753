// Decides, level by level, how accurate the tables must be and which boxes are worth splitting.
//
// If the entries of level l err by at most e_l, and row i meets N_il columns there, then the row
// errs by at most Σ_l e_l √N_il, and its sum by at most Σ_l e_l N_il. The tree gives N_il, and a
// few exact rows give the norms that these must stay below. So the three errors of the promise are
// known before any product. e_l holds wherever two points lie. But the errors are waves, which peak
// at few offsets, so N_il counts all columns in the neighbouring boxes only if they form clumps.
#pragma once

#include <string>

#include "compression/spectral/costs.hpp"
#include "compression/spectral/root.hpp"
#include "compression/spectral/splitting.hpp"

namespace hmglib::spectral {

/// Columns are a clump if they share a box so many levels down, which spans about a shortest wave.
inline constexpr int kClumpLevels = 2;

/// N_il, from the columns around a row and the most that any clump among them has.
HMGLIB_INLINE double coherent_columns(double columns, double clump, int dimension) {
  // Calibrated: among even points, errors are 30 or more times below the bound with all columns, so
  // that a factor √25 leaves a margin of 6. A clump may straddle 2^d boxes.
  constexpr double kMostDiscount = 25;
  return greater(lesser(columns, clump * double(1 << dimension)), columns / kMostDiscount);
}

/// The neighbourhoods of one level's boxes.
struct Census {
  double columns = 0, squared_columns = 0;  ///< Σ_i N_il and Σ_i N_il²
  std::vector<double> sampled_columns;      ///< N_il for Planner::typical_rows
  double most_pairs = 0;                    ///< that a box would take over as a leaf
  double crowded = 0;                       ///< boxes with more than Planner::crowded_above
};

/// How the boxes of one level choose their roles and orders. It is passed to a device by value.
struct Rule {
  int level, dimension;
  Index most_points;  ///< a box with more is split; if this is 0, the costs decide
  /// It is split if its pairs cost more than the box and its points would.
  double pair_cost = 0, box_cost = HUGE_VAL, point_cost = 0;
  Index wave_count = 0, wave_slices = 0;  ///< per box that is split
  double wave_cost = 0;
  bool is_last = false;  ///< its waves leave no residual
  /// By a box's wave level, the order that it needs here, and that its children would.
  std::uint8_t orders[kMostLevels] = {}, child_orders[kMostLevels] = {};
};

class Planner {
 public:
  Planner(const PreparedKernel& kernel, const Settings& settings, const Budget& budget,
          const Extent& extent);

  const Cube& root() const { return root_.cube; }
  /// The deepest level that Morton codes resolve.
  int depth() const { return depth_; }
  /// Sampled rows, in the user's order, that stand for well over half of all.
  const std::vector<Index>& typical_rows() const { return typical_rows_; }
  /// About the pairs above which a box of the next level will be split.
  double crowded_above() const { return last_box_cost_ / last_pair_cost_; }

  /// Fills the tables of the next level. `census` is null if all its boxes are cells.
  Rule next_level(const Census* census, LevelTables& tables);
  /// Throws ToleranceError if the finished plan costs too much to serve.
  void judge(const Totals& totals) const;

 private:
  struct Resolved {
    FourierSeries series;
    double allowed;  ///< for each step that cuts its waves to a Chebyshev series
    /// By the levels below its own, the errors of such a step, per order.
    std::vector<std::vector<double>> errors = {};
  };

  double side() const { return std::ldexp(root_.cube.side, -level_); }
  void choose_typical_rows();
  /// The error in each entry of a level that would use up the tolerance: on the rows' norms, and on
  /// their sums too.
  double norm_allowance(const Census& census) const;
  double entry_allowance(const Census& census) const;
  /// Of the tolerance, for this level's waves.
  double fraction_for(const Census& census) const;
  /// Of the moments of a box on `level`, for the waves down to `wave_level`. Above kMostOrder if
  /// none.
  int order_for(int wave_level, int level);
  /// With `slack` times the level's usual fraction.
  std::optional<Split> split_residual(const Census& census, double slack);
  void add_waves(const Split& found, LevelTables& tables, Rule& rule);
  void plan_interactions(const Census& census, LevelTables& tables, Rule& rule);

  const PreparedKernel& kernel_;
  const Settings& settings_;
  const Budget& budget_;
  const Extent extent_;
  std::vector<Index> typical_rows_;
  std::vector<double> typical_norms_;
  const int dimension_, depth_;
  Root root_{};
  Residual residual_;
  int level_ = 0;
  double unspent_;  ///< the fraction of the tolerance that is left
  double last_box_cost_, last_pair_cost_ = 1;
  std::vector<std::optional<Resolved>> resolved_;  ///< per level
  std::string obstacle_;  ///< why crowded boxes were left as leaves, if any were
};

}  // namespace hmglib::spectral
