#include "backends/cpu/spectral/passes.hpp"
#include "kernels/entries.hpp"

namespace hmglib::spectral {
namespace {

/// The points of some of a leaf's neighbours.
class Runs {
 public:
  void add(Range run) {
    if (run.size() > 0) runs_[count_++] = run;
  }
  void point_at(NearSum& sum) const {
    sum.runs = runs_;
    sum.run_count = count_;
  }

 private:
  Range runs_[27];
  int count_ = 0;
};

/// A leaf takes its pairs with all its neighbours that are split, and shares those with other
/// leaves.
class Leaf {
 public:
  Leaf(const Pass& pass, int level, Index index, double* scratch)
      : pass_(pass),
        level_(pass.plan.levels[level]),
        box_(level_.boxes[index]),
        index_(index),
        count_(power(3, pass.rows.dimension)),
        neighbours_(&level_.neighbours[index * count_]) {
    sum_.kernel = &level_.tables.near;
    sum_.formulas = &simd();
    sum_.metric = {pass.rows.dimension, pass.rows.inverse_scales.data()};
    sum_.frame = pass.plan.root.frame(level, box_, level_.tables.side / sum_.kernel->cutoff);
    sum_.width = pass.width;
    sum_.vectors = pass.vectors;
    sum_.axis_stride = pass.axis_stride;
    sum_.scratch = scratch;
  }

  /// Each pair once, for both of its entries.
  void add_symmetric() {
    Runs runs;
    runs.add(box_.cols);
    for_each_neighbour([&](Index b, const Box& box) {
      if (box.role == Role::split || b > index_) runs.add(box.cols);
    });
    sum_.triangular = true;
    add(pass_.rows, box_.rows, pass_.rows, runs, true, true);
    if (sum_.kernel->for_gradient) return;
    const double diagonal = sum_.kernel->at_zero;
    for (Index i = box_.rows.begin * pass_.width; i < box_.rows.end * pass_.width; ++i) {
      pass_.y[i] += diagonal * pass_.x[i];
    }
  }

  /// Its rows with all columns around, and its columns with the rows of split neighbours.
  void add_rectangular() {
    add(pass_.rows, box_.rows, pass_.cols, columns_around(), !pass_.transposed, pass_.transposed);
    Runs rows;
    for_each_neighbour([&](Index, const Box& box) {
      if (box.role == Role::split) rows.add(box.rows);
    });
    add(pass_.cols, box_.cols, pass_.rows, rows, pass_.transposed, !pass_.transposed);
  }

  /// One row of a box, which is this leaf or else is split, with the columns that it meets here.
  void add_row(Index row) {
    Runs runs;
    for_each_neighbour([&](Index, const Box& box) {
      if (box_.role == Role::leaf || box.role == Role::leaf) runs.add(box.cols);
    });
    add(pass_.rows, {row, row + 1}, pass_.cols, runs, true, false);
  }

 private:
  template <class Visit>
  void for_each_neighbour(Visit visit) const {
    for (Index slot = 0; slot < count_; ++slot) {
      if (const Index b = neighbours_[slot]; b >= 0) visit(b, level_.boxes[b]);
    }
  }

  Runs columns_around() const {
    Runs runs;
    for_each_neighbour([&](Index, const Box& box) { runs.add(box.cols); });
    return runs;
  }

  void add(const Tree& own_tree, Range own, const Tree& other_tree, const Runs& runs, bool to_own,
           bool to_other) {
    if (own.size() == 0) return;
    sum_.own_points = points_of(own_tree);
    sum_.other_points = points_of(other_tree);
    runs.point_at(sum_);
    sum_.other_in = to_own ? pass_.x : nullptr;
    sum_.own_in = to_other ? pass_.x : nullptr;
    sum_.own_out = sum_.other_out = pass_.y;
    // A leaf that could not be split may be huge, and must still let the work be stopped.
    constexpr Index kRowsAtOnce = 512;
    for (Index first = own.begin; first < own.end; first += kRowsAtOnce) {
      if (first > own.begin) poll();
      sum_.own = {first, std::min(first + kRowsAtOnce, own.end)};
      routines().add_near(sum_);
    }
  }

  const Pass& pass_;
  const Level& level_;
  const Box& box_;
  const Index index_, count_;
  const std::int32_t* const neighbours_;
  NearSum sum_{};
};

/// Follows each wanted row down the tree.
void add_wanted_rows(const Pass& pass) {
  pass.for_each(length(*pass.wanted), [&](Index task, double* scratch) {
    const Index row = (*pass.wanted)[task];
    Index b = 0;
    for (int level = 0; pass.plan.levels[level].boxes[b].role != Role::cell; ++level) {
      Leaf(pass, level, b, scratch).add_row(row);
      const Box& box = pass.plan.levels[level].boxes[b];
      if (!box.octants) return;
      for (b = box.child; pass.plan.levels[level + 1].boxes[b].rows.end <= row;) ++b;
    }
  });
}

}  // namespace

NearField::NearField(const Plan& plan) {
  const auto is_leaf = [](const Box& box) { return box.role == Role::leaf; };
  if (is_leaf(plan.levels[0].boxes[0])) colours_.push_back({0, {{0, 1}}});
  for (int level = 1; level < length(plan.levels); ++level) {
    const Box* const boxes = plan.levels[level].boxes.data();
    std::vector<Range> by_colour[1 << kMostAxes];
    for (const Box& parent : plan.levels[level - 1].boxes) {
      const Range family{parent.child, parent.child + parent.children()};
      if (std::none_of(boxes + family.begin, boxes + family.end, is_leaf)) continue;
      by_colour[parent.place[0] % 2 + parent.place[1] % 2 * 2 + parent.place[2] % 2 * 4].push_back(
          family);
    }
    for (auto& families : by_colour) {
      if (!families.empty()) colours_.push_back({level, std::move(families)});
    }
  }
}

void NearField::add(const Pass& pass) const {
  if (pass.wanted) return add_wanted_rows(pass);
  for (const Colour& colour : colours_) {
    pass.for_each(length(colour.families), [&](Index task, double* scratch) {
      for (Index b = colour.families[task].begin; b < colour.families[task].end; ++b) {
        if (pass.plan.levels[colour.level].boxes[b].role != Role::leaf) continue;
        Leaf leaf(pass, colour.level, b, scratch);
        &pass.rows == &pass.cols ? leaf.add_symmetric() : leaf.add_rectangular();
      }
    });
  }
}

Index NearField::bytes() const {
  Index bytes = 0;
  for (const Colour& colour : colours_) bytes += bytes_of(colour.families);
  return bytes;
}

}  // namespace hmglib::spectral
