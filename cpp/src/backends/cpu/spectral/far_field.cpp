#include <utility>

#include "backends/cpu/spectral/passes.hpp"
#include "kernels/entries.hpp"

namespace hmglib::spectral {
namespace {

/// A corner of an AxisMap, or of its transpose.
struct Map {
  Map(const AxisMap& map, Index row_count, Index col_count)
      : rows(row_count),
        cols(col_count),
        entries(map.entries.data()),
        transposed(map.transposed.data()),
        stride(round_up(map.cols, kRowStep)),
        transposed_stride(round_up(map.rows, kRowStep)) {}

  Map transpose() const {
    Map result = *this;
    std::swap(result.rows, result.cols);
    std::swap(result.entries, result.transposed);
    std::swap(result.stride, result.transposed_stride);
    return result;
  }

  /// Along the last axis of a tensor, of which there are `outer` rows.
  void along_last(Index outer, const double* in, double* out, bool add) const {
    const Index padded = round_up(rows, kRowStep);
    routines().multiply({outer, padded, cols, in, round_up(cols, kRowStep), transposed,
                         transposed_stride, out, padded, add});
  }

  /// Along the middle axis of a tensor of outer x cols x inner.
  void along_middle(Index outer, Index inner, const double* in, double* out, bool add) const {
    for (Index o = 0; o < outer; ++o) {
      routines().multiply({rows, inner, cols, entries, stride, in + o * cols * inner, inner,
                           out + o * rows * inner, inner, add});
    }
  }

  Index rows, cols;
  const double *entries, *transposed;
  Index stride, transposed_stride;
};

/// The most that any box needs of each kind of scratch space, rounded to cache lines.
struct Sizes {
  explicit Sizes(const Plan& plan) {
    const int dimension = plan.root.dimension;
    for (const Level& level : plan.levels) {
      const AxisMap& map = level.tables.waves.maps[0];
      const Index side = std::max(map.rows, map.cols);
      tensor = std::max(tensor, round_up(tensor_size(map.cols, dimension) + kRowStep, 8));
      halfway = std::max(
          halfway,
          round_up(side * tensor_size(map.cols, std::max(dimension - 1, 1)) + kRowStep, 8));
      waves = std::max(waves, length(level.tables.waves.weights));
    }
  }

  Index tensor = 0, halfway = 0, waves = 0;
};

/// One vector's way through the boxes, for one task.
class Walk {
 public:
  Walk(const Pass& pass, const Sizes& sizes, Index vector, double* workspace, int level,
       double* scratch)
      : pass_(pass),
        plan_(pass.plan),
        dimension_(plan_.root.dimension),
        level_(level),
        boxes_(plan_.levels[level].boxes.data()),
        waves_(plan_.levels[level].tables.waves),
        x_(pass.x + vector),
        y_(pass.y + vector),
        workspace_(workspace),
        points_scratch_(scratch),
        tensors_(scratch + Expansion::kScratch),
        halfway_(tensors_ + kMostAxes * sizes.tensor),
        sums_(halfway_ + 2 * sizes.halfway),
        sizes_(sizes) {}

  static Index scratch_size(const Sizes& sizes, int dimension) {
    return Expansion::kScratch + kMostAxes * sizes.tensor + 2 * sizes.halfway +
           (sizes.waves << dimension) + 8;
  }

  /// A box's moments and waves, once its children have theirs.
  void up(Index b) {
    const Box& box = boxes_[b];
    if (box.moments < 0 || sources(box).size() == 0) return;
    double* const moments = workspace_ + box.moments;
    bool filled = false;
    for_each_order(box, true, [&](const Box* const* children, int order) {
      collect(children, order, box.order, 0, moments, std::exchange(filled, true));
    });
    if (!filled) std::fill_n(moments, tensor_size(box.order, dimension_), 0.0);
    for_each_run(box, true, [&](Range run) {
      routines().add_moments(expansion(level_, box, run, true), x_ + run.begin * pass_.width,
                             moments);
    });
    if (box.waves >= 0) to_waves(box, moments, workspace_ + box.waves);
  }

  /// Adds its neighbours' waves to the series of each box of a family.
  void across(Range family) {
    const int sides = static_cast<int>(power(3, dimension_));
    // The workspace ends with zeros, which stand for the boxes that have no waves.
    const double* around[power(4, kMostAxes)];
    std::fill_n(around, power(4, dimension_), workspace_ + plan_.totals.workspace);
    const auto takes_part = [&](Index b) { return boxes_[b].waves >= 0 && is_needed(boxes_[b]); };
    bool any = false;
    for (Index b = family.begin; b < family.end; ++b) {
      if (!takes_part(b)) continue;
      any = true;
      const std::int32_t* const neighbours = &plan_.levels[level_].neighbours[b * sides];
      for (int slot = 0; slot < sides; ++slot) {
        if (neighbours[slot] < 0) continue;
        const Box& other = boxes_[neighbours[slot]];
        if (other.waves < 0 || sources(other).size() == 0) continue;
        int at = 0;
        for (int axis = 0; axis < dimension_; ++axis) {
          at = 4 * at + other.place[axis] - (boxes_[b].place[axis] & ~1) + 1;
        }
        around[at] = workspace_ + other.waves;
      }
    }
    if (!any) return;
    const Index count = length(waves_.weights);
    routines().sum_neighbours(dimension_, around, waves_.weights.data(), count, sums_);
    for (Index b = family.begin; b < family.end; ++b) {
      if (!takes_part(b)) continue;
      const Box& box = boxes_[b];
      const bool inherits = level_ > 0 && plan_.levels[level_ - 1].boxes[box.parent].order > 0;
      from_waves(box, sums_ + octant_of(box) * count, workspace_ + box.moments, inherits);
    }
  }

  /// Hands a box's series to its points and its children.
  void down(Index b) {
    const Box& box = boxes_[b];
    if (box.moments < 0 || !is_needed(box)) return;
    const double* const series = workspace_ + box.moments;
    for_each_run(box, false, [&](Range run) { evaluate(level_, box, run, series); });
    for_each_order(box, false, [&](const Box* const* children, int order) {
      distribute(children, order, box.order, 0, series);
    });
  }

 private:
  Range sources(const Box& box) const { return pass_.transposed ? box.rows : box.cols; }
  Range targets(const Box& box) const { return pass_.transposed ? box.cols : box.rows; }
  bool is_needed(const Box& box) const {
    return (pass_.wanted ? pass_.wanted_in(box.rows) : targets(box)).size() > 0;
  }

  int octant_of(const Box& box) const {
    int octant = 0;
    for (int axis = 0; axis < dimension_; ++axis) octant = 2 * octant + (box.place[axis] & 1);
    return octant;
  }

  Expansion expansion(int level, const Box& box, Range run, bool of_sources) const {
    const Tree& tree = of_sources != pass_.transposed ? pass_.cols : pass_.rows;
    return {dimension_,  box.order,      plan_.root.frame(level, box, 2), points_of(tree).part(run),
            pass_.width, points_scratch_};
  }

  /// Adds a box's series, or its gradient, to some of its targets.
  void evaluate(int level, const Box& box, Range run, const double* series) const {
    const Expansion targets = expansion(level, box, run, false);
    double* const y = y_ + run.begin * pass_.width;
    if (pass_.axis_stride == 0) return routines().add_values(targets, series, y);
    routines().add_gradients(targets, series, 2 / plan_.levels[level].tables.side, y,
                             pass_.axis_stride);
  }

  const Box* children_of(const Box& box) const {
    return box.octants ? &plan_.levels[level_ + 1].boxes[box.child] : nullptr;
  }

  /// Calls visit(run) for the sources or the targets that no child has moments for.
  template <class Visit>
  void for_each_run(const Box& box, bool of_sources, Visit visit) const {
    Range rest = of_sources ? sources(box) : targets(box);
    const Box* const children = children_of(box);
    for (int c = 0; c < box.children(); ++c) {
      if (!children[c].order) continue;
      const Range own = of_sources ? sources(children[c]) : targets(children[c]);
      if (own.begin > rest.begin) visit(Range{rest.begin, own.begin});
      rest.begin = own.end;
    }
    if (rest.size() > 0) visit(rest);
  }

  /// Calls visit(children by octant, order) for the children with moments, by their order.
  template <class Visit>
  void for_each_order(const Box& box, bool of_sources, Visit visit) const {
    const Box* const children = children_of(box);
    unsigned left = 0;
    for (int c = 0; c < box.children(); ++c) {
      const Box& child = children[c];
      if (child.order && (of_sources ? sources(child).size() > 0 : is_needed(child)))
        left |= 1u << c;
    }
    while (left) {
      const Box* by_octant[1 << kMostAxes] = {};
      const int order = children[__builtin_ctz(left)].order;
      for (int c = 0; c < box.children(); ++c) {
        if (!(left >> c & 1) || children[c].order != order) continue;
        by_octant[octant_of(children[c])] = &children[c];
        left ^= 1u << c;
      }
      visit(by_octant, order);
    }
  }

  /// Calls visit(half, its children, map) for the halves along an axis that have any of the
  /// children.
  template <class Visit>
  void for_each_half(const Box* const* children, int child_order, int order, int axis,
                     Visit visit) const {
    const int count = 1 << (dimension_ - 1 - axis);
    for (int half = 0; half < 2; ++half, children += count) {
      if (std::any_of(children, children + count, [](const Box* child) { return child; })) {
        visit(children, Map(plan_.levels[level_].tables.from_child[half], order, child_order));
      }
    }
  }

  /// A tensor has the children's order on the axes before `axis`, and the parent's on those after.
  void along(int axis, const Map& map, int child_order, int order, const double* in, double* out,
             bool add) const {
    const Index outer = power(child_order, axis);
    if (axis == dimension_ - 1) return map.along_last(outer, in, out, add);
    map.along_middle(outer, tensor_size(order, dimension_ - 1 - axis), in, out, add);
  }

  /// The moments of children that agree on the axes before `axis`, moved up along the others.
  void collect(const Box* const* children, int child_order, int order, int axis, double* out,
               bool add) {
    for_each_half(children, child_order, order, axis, [&](const Box* const* half, const Map& map) {
      double* in = tensors_ + axis * sizes_.tensor;
      if (axis + 1 < dimension_) {
        collect(half, child_order, order, axis + 1, in, false);
      } else if (const Box& child = **half; child.moments >= 0) {
        in = workspace_ + child.moments;
      } else {
        std::fill_n(in, tensor_size(child_order, dimension_), 0.0);
        const Range run = sources(child);
        routines().add_moments(expansion(level_ + 1, child, run, true),
                               x_ + run.begin * pass_.width, in);
      }
      along(axis, map, child_order, order, in, out, std::exchange(add, true));
    });
  }

  /// The transpose of `collect`.
  void distribute(const Box* const* children, int child_order, int order, int axis,
                  const double* in) {
    for_each_half(children, child_order, order, axis, [&](const Box* const* half, const Map& map) {
      const bool last = axis + 1 == dimension_, kept = last && (*half)->moments >= 0;
      double* const out = kept ? workspace_ + (*half)->moments : tensors_ + axis * sizes_.tensor;
      along(axis, map.transpose(), child_order, order, in, out, false);
      if (!last) return distribute(half, child_order, order, axis + 1, out);
      if (!kept) evaluate(level_ + 1, **half, targets(**half), out);
    });
  }

  /// E along an axis of a box, for its first `count` waves.
  Map wave_map(const Box& box, int axis, Index count) const {
    return {waves_.maps[box.place[axis] % 3], count, box.order};
  }

  void to_waves(const Box& box, const double* moments, double* waves) {
    const Index plane = tensor_size(box.order, std::max(dimension_ - 1, 1)),
                row = tensor_size(box.order, 1);
    double* const rows = halfway_ + sizes_.halfway;
    if (dimension_ == 3) {
      wave_map(box, 0, waves_.maps[0].rows).along_middle(1, plane, moments, halfway_, false);
      moments = halfway_;
    }
    double* end = waves;
    for (const Waves::Slice& slice : waves_.slices) {
      const Index outer = dimension_ > 1 ? slice.side : 1;
      if (dimension_ > 1)
        wave_map(box, dimension_ - 2, slice.side).along_middle(1, row, moments, rows, false);
      wave_map(box, dimension_ - 1, slice.side)
          .along_last(outer, dimension_ > 1 ? rows : moments, waves + slice.begin, false);
      end = waves + slice.begin + outer * round_up(slice.side, kRowStep);
      moments += plane;
    }
    std::fill(end, waves + length(waves_.weights), 0.0);
  }

  /// The transpose of `to_waves`.
  void from_waves(const Box& box, const double* waves, double* series, bool add) {
    const Index plane = tensor_size(box.order, std::max(dimension_ - 1, 1)),
                row = tensor_size(box.order, 1);
    double *const rows = halfway_ + sizes_.halfway, *out = dimension_ == 3 ? halfway_ : series;
    for (const Waves::Slice& slice : waves_.slices) {
      const Map last = wave_map(box, dimension_ - 1, slice.side).transpose();
      if (dimension_ == 1) return last.along_last(1, waves, series, add);
      last.along_last(slice.side, waves + slice.begin, rows, false);
      wave_map(box, dimension_ - 2, slice.side)
          .transpose()
          .along_middle(1, row, rows, out, add && dimension_ == 2);
      out += plane;
    }
    if (dimension_ < 3) return;
    wave_map(box, 0, waves_.maps[0].rows).transpose().along_middle(1, plane, halfway_, series, add);
  }

  const Pass& pass_;
  const Plan& plan_;
  const int dimension_, level_;
  const Box* const boxes_;
  const Waves& waves_;
  const double* const x_;
  double *const y_, *const workspace_;
  double *const points_scratch_, *const tensors_, *const halfway_, *const sums_;
  const Sizes& sizes_;
};

}  // namespace

Index far_scratch_size(const Plan& plan) {
  return Walk::scratch_size(Sizes(plan), plan.root.dimension);
}

Index far_workspace_size(const Plan& plan) { return plan.totals.workspace + Sizes(plan).waves + 8; }

void add_far_field(const Pass& pass, double* workspace) {
  const Plan& plan = pass.plan;
  if (plan.totals.workspace == 0) return;
  const Sizes sizes(plan);
  std::fill_n(workspace + plan.totals.workspace, sizes.waves, 0.0);
  const int levels = static_cast<int>(plan.levels.size());
  for (Index vector = 0; vector < pass.vectors; ++vector) {
    const auto for_each = [&](int level, Index tasks, auto step) {
      pass.for_each(tasks, [&](Index task, double* scratch) {
        Walk walk(pass, sizes, vector, workspace, level, scratch);
        step(walk, task);
      });
    };
    const auto boxes = [&](int level) { return length(plan.levels[level].boxes); };
    // The boxes of the last level are made by their parents, unless they have waves.
    const int used = levels - plan.levels.back().tables.waves.weights.empty();
    for (int level = used - 1; level >= 0; --level) {
      for_each(level, boxes(level), [](Walk& walk, Index b) { walk.up(b); });
    }
    for (int level = 0; level < used; ++level) {
      if (!plan.levels[level].tables.waves.weights.empty()) {
        for_each(level, level ? boxes(level - 1) : 1, [&](Walk& walk, Index parent) {
          if (level == 0) return walk.across({0, 1});
          const Box& box = plan.levels[level - 1].boxes[parent];
          walk.across({box.child, box.child + box.children()});
        });
      }
      for_each(level, boxes(level), [](Walk& walk, Index b) { walk.down(b); });
    }
  }
}

}  // namespace hmglib::spectral
