// Sorts the points and builds the boxes of a spectral plan, a level at a time.
//
// It uses only the batched patterns, so it runs wherever the points live. Per level, the host sees
// a census of fixed size and answers with a Rule.
#pragma once

#include "backends/batched/patterns/traversal.hpp"
#include "compression/spectral/planner.hpp"
#include "geometry/box_sort.hpp"
#include "geometry/points.hpp"

namespace hmglib::HMGLIB_SPACE {

class BoxTreeBuilder {
 public:
  /// `cols` is null if the matrix is square. Both trees get sorted.
  BoxTreeBuilder(spectral::Planner& planner, BasicTree<Array>& rows, BasicTree<Array>* cols)
      : planner_(planner),
        dimension_(rows.dimension),
        row_codes_(sort_into_boxes(rows, planner.root(), planner.depth())),
        col_codes_(cols ? sort_into_boxes(*cols, planner.root(), planner.depth()) : Array<Index>()),
        square_(!cols),
        sampled_(positions_in(rows, planner.typical_rows())) {}

  spectral::BasicPlan<Array> build() && {
    using spectral::Box;
    plan_.root = planner_.root();
    const Range rows{0, row_codes_.size()}, cols{0, (square_ ? row_codes_ : col_codes_).size()};
    Array<Box> boxes(
        std::vector<Box>{{rows, cols, {}, 0, 0, 0, spectral::Role::leaf, -1, 0, -1, -1}});
    for (bool interacts = true; boxes.size() > 0;) {
      auto& level = plan_.levels.emplace_back();
      level.boxes = std::move(boxes);
      Array<Neighbourhood> around(level.boxes.size());
      std::optional<spectral::Census> census;
      if (interacts) {
        find_neighbours(around);
        census = take_census(around);
      }
      const spectral::Rule rule = planner_.next_level(census ? &*census : nullptr, level.tables);
      choose_roles(rule, around);
      boxes = make_children(rule);
      allot_workspace(rule);
      interacts = add_costs(rule, around) && !rule.is_last;
    }
    planner_.judge(plan_.totals);
    return std::move(plan_);
  }

  // The steps are public, as nvcc allows no device lambda in a private function.

  /// The points in a box's neighbours, and the pairs that it would take over as a leaf.
  struct Neighbourhood {
    Index rows, cols;
    double coherent;  ///< N_il of planner.hpp
    double pairs;
  };

  /// A box's neighbours are children of its parent's.
  void find_neighbours(Array<Neighbourhood>& around) {
    using namespace spectral;
    auto& level = plan_.levels.back();
    const int dimension = dimension_, count = static_cast<int>(power(3, dimension));
    level.neighbours = Array<std::int32_t>(level.boxes.size() * count);
    const auto* const above = plan_.levels.size() > 1 ? &level - 1 : nullptr;
    const Box *const box = level.boxes.data(), *const parent =
                                                   above ? above->boxes.data() : nullptr;
    const std::int32_t* const beside_parent = above ? above->neighbours.data() : nullptr;
    std::int32_t* const neighbours = level.neighbours.data();
    Neighbourhood* const sums = around.data();
    const Index* const code = (square_ ? row_codes_ : col_codes_).data();
    const int below = planner_.depth() - static_cast<int>(length(plan_.levels) - 1);
    const int shift = greater(below - kClumpLevels, 0) * dimension;
    const auto clumps = tabulate<Index>(level.boxes.size(), [=] HMGLIB_HD(Index b) {
      return box[b].role == Role::cell ? 0 : largest_run(code, box[b].cols, shift);
    });
    const Index* const largest_clump = clumps.data();
    // Each pair has two boxes, and a symmetric matrix evaluates it once for both its entries.
    const double per_pair = square_ ? 0.25 : 0.5;
    launch(level.boxes.size(), 16 * count, [=] HMGLIB_HD(Index b) {
      const Box& own = box[b];
      if (own.role == Role::cell) return;
      Neighbourhood sum{0, 0, 0, 0};
      Index clump = 0;
      int steps[kMostAxes] = {};  // 0, 1 or 2 for the neighbour below, level with, or above
      for (int slot = 0; slot < count; ++slot) {
        int parent_slot = 0, octant = 0;
        for (int axis = 0; axis < dimension; ++axis) {
          const int place = (own.place[axis] & 1) + steps[axis] + 1;
          parent_slot = 3 * parent_slot + place / 2;
          octant = 2 * octant + place % 2;
        }
        for (int axis = dimension - 1; axis >= 0 && ++steps[axis] == 3; --axis) steps[axis] = 0;
        const std::int32_t uncle =
            parent ? beside_parent[Index{own.parent} * count + parent_slot] : -1;
        std::int32_t found = !parent && slot == count / 2 ? 0 : -1;
        if (uncle >= 0 && parent[uncle].role == Role::split) found = parent[uncle].child_in(octant);
        neighbours[b * count + slot] = found;
        if (found < 0) continue;
        sum.rows += box[found].rows.size();
        sum.cols += box[found].cols.size();
        clump = greater(clump, largest_clump[found]);
      }
      sum.coherent = coherent_columns(double(sum.cols), double(clump), dimension);
      sum.pairs = per_pair * (double(own.rows.size()) * double(sum.cols) +
                              double(own.cols.size()) * double(sum.rows));
      sums[b] = sum;
    });
  }

  struct Counts {
    double columns, squared_columns, most_pairs, crowded;
  };

  spectral::Census take_census(const Array<Neighbourhood>& around) const {
    const spectral::Box* const box = plan_.levels.back().boxes.data();
    const Neighbourhood* const near = around.data();
    const double crowded_above = planner_.crowded_above();
    const auto add = [=] HMGLIB_HD(Counts& sum, Index b) {
      const double entries = double(box[b].rows.size()) * near[b].coherent;
      sum.columns += entries;
      sum.squared_columns += entries * near[b].coherent;
      sum.most_pairs = greater(sum.most_pairs, near[b].pairs);
      sum.crowded += near[b].pairs > crowded_above;
    };
    const auto merge = [] HMGLIB_HD(Counts& sum, const Counts& part) {
      sum = {sum.columns + part.columns, sum.squared_columns + part.squared_columns,
             greater(sum.most_pairs, part.most_pairs), sum.crowded + part.crowded};
    };
    const Counts all = fold(around.size(), Counts{}, add, merge);
    spectral::Census census{all.columns, all.squared_columns, {}, all.most_pairs, all.crowded};
    const Index *const position = sampled_.data(), count = around.size();
    census.sampled_columns =
        tabulate<double>(sampled_.size(), [=] HMGLIB_HD(Index s) {
          const Index low =
              partition_point({0, count}, [=](Index b) { return box[b].rows.end <= position[s]; });
          return low < count && box[low].rows.begin <= position[s] ? near[low].coherent : 0.0;
        }).to_host();
    return census;
  }

  /// Whether so many points are worth moments of their own beside their parent's.
  HMGLIB_INLINE static bool deserves_moments(double points, int order, int parent_order,
                                             int dimension) {
    using namespace spectral;
    // Larger runs of points would leave too few tasks for the threads.
    constexpr double kLargestRun = 2048;
    const double saved = point_cost(parent_order, dimension) - point_cost(order, dimension);
    return points > kLargestRun || points * saved > transfer_cost(order, parent_order, dimension);
  }

  /// Sets each box's role, wave level and order, and gives those that will have children an octant.
  void choose_roles(const spectral::Rule rule, const Array<Neighbourhood>& around) {
    using namespace spectral;
    auto& level = plan_.levels.back();
    Box* const box = level.boxes.data();
    const Box* const parent = rule.level > 0 ? (&level - 1)->boxes.data() : nullptr;
    const Neighbourhood* const near = around.data();
    launch(level.boxes.size(), 64, [=] HMGLIB_HD(Index b) {
      Box& own = box[b];
      const double points = double(own.rows.size() + own.cols.size()) / 2;
      const bool crowded = greater(own.rows.size(), own.cols.size()) > rule.most_points;
      if (rule.most_points
              ? crowded && near[b].pairs > 0 && rule.box_cost < HUGE_VAL
              : near[b].pairs * rule.pair_cost > rule.box_cost + points * rule.point_cost) {
        own.role = Role::split;
        if (rule.wave_count > 0) own.wave_level = static_cast<std::int8_t>(rule.level);
      }
      own.octants = own.role == Role::split && !rule.is_last;
      if (own.wave_level < 0) return;
      own.order = rule.orders[own.wave_level];
      if (own.role != Role::split) {
        const int parent_order = parent[own.parent].order;
        own.order = static_cast<std::uint8_t>(lesser<int>(own.order, parent_order));
        if (!deserves_moments(points, own.order, parent_order, rule.dimension)) own.order = 0;
      }
      const int child_order = rule.child_orders[own.wave_level];
      if (own.order && child_order &&
          deserves_moments(points / (1 << rule.dimension), child_order, own.order,
                           rule.dimension)) {
        own.octants = 1;
      }
    });
  }

  Array<spectral::Box> make_children(const spectral::Rule rule) {
    using namespace spectral;
    Array<Box>& boxes = plan_.levels.back().boxes;
    Box* const box = boxes.data();
    const Index *const row_code = row_codes_.data(), *const col_code = col_codes_.data();
    const int octants = 1 << dimension_, shift = (planner_.depth() - rule.level - 1) * dimension_;
    const bool square = square_;
    const auto part = [=] HMGLIB_HD(const Box& own, int octant) {
      Box child = own;
      child.cols = child.rows = in_octant(row_code, own.rows, shift, octants - 1, octant);
      if (!square) child.cols = in_octant(col_code, own.cols, shift, octants - 1, octant);
      return child;
    };
    launch(boxes.size(), 512, [=] HMGLIB_HD(Index b) {
      if (!box[b].octants) return;
      unsigned filled = 0;
      for (int octant = 0; octant < octants; ++octant) {
        const Box child = part(box[b], octant);
        filled |= unsigned{child.rows.size() + child.cols.size() > 0} << octant;
      }
      box[b].octants = static_cast<std::uint8_t>(filled);
    });
    return next_level(
        boxes, [] HMGLIB_HD(const Box& own) { return own.children(); },
        [=] HMGLIB_HD(Index b, Box own, Box* children, Index at, Index) {
          box[b].child = static_cast<std::int32_t>(at);
          for (int octant = 0; octant < octants; ++octant) {
            if (!(own.octants >> octant & 1)) continue;
            Box& child = children[at++] = part(own, octant);
            for (int axis = 0; axis < rule.dimension; ++axis) {
              child.place[axis] = 2 * own.place[axis] + (octant >> (rule.dimension - 1 - axis) & 1);
            }
            child.parent = static_cast<std::int32_t>(b);
            child.role = own.role == Role::split && !rule.is_last ? Role::leaf : Role::cell;
            child.octants = child.order = 0;
          }
        });
  }

  /// On the host, boxes without children or waves need no room: their parent's task makes their
  /// moments. A device has a launch for each step, so it keeps all moments, and after a box's waves
  /// a plane of its series for each slice of them.
  void allot_workspace(const spectral::Rule rule) {
    using namespace spectral;
    Array<Box>& boxes = plan_.levels.back().boxes;
    Box* const box = boxes.data();
    const auto waves = [=] HMGLIB_HD(Index b) {
      if (box[b].role != Role::split) return Index{0};
      const Index planes = kSeparateMemory ? rule.wave_slices : 0;
      return rule.wave_count + planes * plane_size(box[b].order, rule.dimension);
    };
    const auto moments = [=] HMGLIB_HD(Index b) {
      const bool kept = box[b].order && (kSeparateMemory || box[b].octants || waves(b));
      return kept ? round_up(tensor_size(box[b].order, rule.dimension) + kRowStep, 8) : 0;
    };
    const auto starts =
        offsets(boxes.size(), [=] HMGLIB_HD(Index b) { return moments(b) + waves(b); });
    const Index *const start = starts.data(), used = plan_.totals.workspace;
    launch(boxes.size(), [=] HMGLIB_HD(Index b) {
      box[b].moments = moments(b) ? used + start[b] : -1;
      box[b].waves = waves(b) ? used + start[b] + moments(b) : -1;
    });
    plan_.totals.workspace += starts.get(boxes.size());
  }

  struct Costs {
    double far, pairs, leaves, splits;
  };

  /// Returns whether any box of the level is split.
  bool add_costs(const spectral::Rule rule, const Array<Neighbourhood>& around) {
    using namespace spectral;
    const auto& level = plan_.levels.back();
    const Box *const box = level.boxes.data(), *const parent = rule.level > 0
                                                                   ? (&level - 1)->boxes.data()
                                                                   : nullptr;
    const Neighbourhood* const near = around.data();
    const auto add = [=] HMGLIB_HD(Costs& sum, Index b) {
      const Box& own = box[b];
      const int parent_order = parent ? parent[own.parent].order : 0;
      const double points = double(own.rows.size() + own.cols.size()) / 2;
      if (own.order && parent_order)
        sum.far += transfer_cost(own.order, parent_order, rule.dimension);
      if (!own.octants)
        sum.far += points * point_cost(own.order ? own.order : parent_order, rule.dimension);
      if (own.role == Role::split) sum.far += rule.wave_cost, sum.splits += 1;
      if (own.role == Role::leaf) sum.pairs += near[b].pairs, sum.leaves += 1;
    };
    const auto merge = [] HMGLIB_HD(Costs& sum, const Costs& part) {
      sum = {sum.far + part.far, sum.pairs + part.pairs, sum.leaves + part.leaves,
             sum.splits + part.splits};
    };
    const Costs all = fold(level.boxes.size(), Costs{}, add, merge);
    plan_.totals.far_cost += all.far;
    plan_.totals.near_cost += all.pairs * rule.pair_cost + all.leaves * kLeafStart;
    plan_.totals.near_pairs += all.pairs;
    return all.splits > 0;
  }

 private:
  spectral::Planner& planner_;
  const int dimension_;
  const Array<Index> row_codes_, col_codes_;
  const bool square_;
  const Array<Index> sampled_;  ///< the positions of Planner::typical_rows
  spectral::BasicPlan<Array> plan_;
};

/// Sorts the points into the order of the plan. `cols` is null if the matrix is square. Throws
/// ToleranceError if the format cannot serve, or loses to the settings' rival.
inline spectral::BasicPlan<Array> make_plan(const PreparedKernel& kernel, const Settings& settings,
                                            const Budget& budget, BasicTree<Array>& rows,
                                            BasicTree<Array>* cols) {
  spectral::Extent extent{rows.count, cols ? cols->count : rows.count, {}};
  for (Interval& side : extent.bounds) side = {HUGE_VAL, -HUGE_VAL};
  widen_bounds(rows, extent.bounds);
  if (cols) widen_bounds(*cols, extent.bounds);
  spectral::Planner planner(kernel, settings, budget, extent);
  return BoxTreeBuilder(planner, rows, cols).build();
}

/// Copies a constant plan, and may move from any other.
template <class Source>
spectral::Plan plan_to_host(Source& plan) {
  spectral::Plan result{plan.root, {}, plan.totals};
  for (auto& level : plan.levels) {
    result.levels.push_back({std::move(level.boxes).to_host(),
                             std::move(level.neighbours).to_host(), std::move(level.tables)});
  }
  return result;
}

}  // namespace hmglib::HMGLIB_SPACE
