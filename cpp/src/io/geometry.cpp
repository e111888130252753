#include "io/geometry.hpp"

#include <algorithm>
#include <map>

#include "runtime/threads.hpp"

namespace hmglib::io {
namespace {

void read_coordinates(Reader& in, Tree& tree) {
  tree.count = in.count(1 + tree.dimension, "number of points");
  const Index* const order = in.array<Index>(tree.count, 1, "order of the points");
  expect(is_permutation(order, tree.count), "order of the points");
  tree.order.assign(order, order + tree.count);
  tree.coordinates.resize(tree.dimension * tree.stride());
  for (int axis = 0; axis < tree.dimension; ++axis) {
    const double* const x = in.array<double>(tree.count, 1, "coordinates");
    const double weight = tree.inverse_scales[axis];
    const auto usable = [=](double value) { return is_usable_coordinate(value, weight); };
    expect(std::all_of(x, x + tree.count, usable), "coordinates");
    std::copy_n(x, tree.count, &tree.coordinates[axis * tree.stride()]);
  }
}

/// A file says only where each cluster splits, so whatever it says gives a tree.
void read_splits(Reader& in, Tree& tree, Index leaf_size) {
  std::vector<Cluster>& clusters = tree.clusters;
  if (tree.count > 0) clusters.push_back({{0, tree.count}, 0});
  for (Range level{0, length(clusters)}; level.size() > 0; level = {level.end, length(clusters)}) {
    tree.levels.push_back(level);
    for (Index c = level.begin; c < level.end; ++c) {
      const Range points = clusters[c].points;
      const Index first = in.integer(0, points.size() - 1, "split of a cluster");
      if (first == 0) {
        expect(points.size() <= leaf_size, "size of a leaf");
        continue;
      }
      clusters[c].child = length(clusters);
      clusters.push_back({{points.begin, points.begin + first}, 0});
      clusters.push_back({{points.begin + first, points.end}, 0});
    }
  }
  clusters.shrink_to_fit();
}

void measure(Tree& tree) {
  const int dimension = tree.dimension;
  tree.boxes.resize(tree.clusters.size() * dimension);
  tree.diameters.resize(tree.clusters.size());
  for (Index c = length(tree.clusters) - 1; c >= 0; --c) {
    const auto [points, child] = tree.clusters[c];
    Interval* const box = &tree.boxes[c * dimension];
    for (int axis = 0; axis < dimension; ++axis) {
      if (child) {
        const Interval a = tree.boxes[child * dimension + axis],
                       b = tree.boxes[(child + 1) * dimension + axis];
        box[axis] = hull(a, b);
      } else {
        const double* const x = &tree.coordinates[axis * tree.stride()];
        const auto [low, high] = std::minmax_element(x + points.begin, x + points.end);
        box[axis] = {*low, *high};
      }
    }
    tree.diameters[c] = box_diameter(box, dimension, tree.inverse_scales.data());
  }
}

std::vector<Block> read_blocks(Reader& in, const Tree& rows, const Tree& cols, bool far) {
  std::vector<Block> blocks(in.count(3, "number of blocks"));
  for (Block& block : blocks) {
    block.row = in.integer(0, length(rows.clusters) - 1, "row cluster of a block");
    block.col = in.integer(0, length(cols.clusters) - 1, "column cluster of a block");
    const Index flags = in.integer(0, kRowFar + kColFar + kSingle, "flags of a block");
    block.row_far = flags & kRowFar;
    block.col_far = flags & kColFar;
    block.single = flags & kSingle;
    expect((block.row_far || block.col_far) == far, "flags of a block");
  }
  return blocks;
}

struct Rectangle {
  Range rows, cols;
};

/// Sweeps down the rows, keeping for each run of columns the last rectangle that held it.
bool disjoint(std::vector<Rectangle> rectangles) {
  std::sort(rectangles.begin(), rectangles.end(),
            [](const Rectangle& a, const Rectangle& b) { return a.rows.begin < b.rows.begin; });
  poll();
  std::map<Index, const Rectangle*> by_col_end;
  for (const Rectangle& next : rectangles) {
    auto met = by_col_end.upper_bound(next.cols.begin);
    for (; met != by_col_end.end() && met->second->cols.begin < next.cols.end;
         met = by_col_end.erase(met)) {
      if (met->second->rows.end > next.rows.begin) return false;
    }
    by_col_end.emplace_hint(met, next.cols.end, &next);
  }
  return true;
}

}  // namespace

Tree read_points(Reader& in, const std::vector<double>& inverse_scales) {
  Tree tree;
  tree.dimension = static_cast<int>(inverse_scales.size());
  tree.inverse_scales = inverse_scales;
  read_coordinates(in, tree);
  poll();
  return tree;
}

void read_clusters(Reader& in, Tree& tree, Index leaf_size) {
  read_splits(in, tree, leaf_size);
  measure(tree);
}

Partition read_partition(Reader& in, const Tree& rows, const Tree& cols) {
  Partition partition;
  partition.near = read_blocks(in, rows, cols, false);
  partition.far = read_blocks(in, rows, cols, true);
  return partition;
}

void check_tiling(const Contents& contents) {
  std::vector<Rectangle> rectangles;
  const auto add = [&](const Block& block, bool in_use) {
    const Range t = contents.row_tree().clusters[block.row].points,
                s = contents.col_tree().clusters[block.col].points;
    expect(!contents.symmetric || block.row == block.col || t.end <= s.begin,
           "block below the diagonal");
    if (in_use) rectangles.push_back({t, s});
  };
  const Snapshot& snapshot = contents.snapshot;
  for (const Block& block : snapshot.partition.near) add(block, true);
  for (Index b = 0; b < length(snapshot.partition.far); ++b) {
    // A far block that proved cheaper dense stays in its list, with rank 0.
    add(snapshot.partition.far[b], snapshot.factors.empty() || snapshot.factors[b].rank > 0);
  }
  expect(disjoint(std::move(rectangles)), "blocks, which overlap");
}

}  // namespace hmglib::io
