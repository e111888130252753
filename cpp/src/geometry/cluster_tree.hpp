// From the user's points to their Morton order and cluster tree.
//
// The tree is binary. Its root holds all points, each cluster is the disjoint union of its two
// children, and the leaves are the clusters of at most `leaf_size` points. With the points sorted
// by Morton code, every cluster is a range, and a level is split in one parallel step. That is the
// method of Zaspel, "Algorithmic patterns for H-matrices on many-core processors" (J. Sci. Comput.
// 78, 2019), Algorithms 4 and 6. The paper halves each range, as Split::median does. Split::prefix
// cuts at the highest bit in which the codes differ, so that no cluster joins cells far apart. And
// where all codes of a cluster are equal, they are taken anew within its own box.
#pragma once

#include "backends/batched/patterns/morton.hpp"
#include "backends/batched/patterns/traversal.hpp"
#include "geometry/bounding_boxes.hpp"
#include "geometry/points.hpp"

namespace hmglib::HMGLIB_SPACE {

/// Moves the element at positions[origins[i]] to positions[i].
template <class T>
void permute(T* values, const Array<Index>& positions, const Array<Index>& origins) {
  const Index *const position = positions.data(), *const origin = origins.data();
  const auto moved =
      tabulate<T>(positions.size(), [=] HMGLIB_HD(Index i) { return values[position[origin[i]]]; });
  const T* const from = moved.data();
  launch(positions.size(), [=] HMGLIB_HD(Index i) { values[position[i]] = from[i]; });
}

/// Sorts the points of each range by Morton codes taken within the range's own bounding cube, and
/// writes those to `codes`. The ranges must be disjoint and in order.
inline void morton_sort(BasicTree<Array>& tree, const Array<Range>& ranges, Array<Index>& codes) {
  const auto table = bounding_boxes(tree, ranges);
  const auto keys = batch_keys(ranges, tree.count);
  const Index* const key = keys.data();
  const auto positions = select(tree.count, [=] HMGLIB_HD(Index i) { return key[i] > 0; });
  const Index* const position = positions.data();
  const Interval* const boxes = table.boxes.data();
  const double *const weights = tree.inverse_scales.data(), *const x = tree.coordinates.data();
  const int dimension = tree.dimension;
  const Index stride = tree.stride();
  Index* const code = codes.data();
  auto sorted = tabulate<Index>(positions.size(), [=] HMGLIB_HD(Index p) {
    const Index i = position[p];
    const Interval* const box = boxes + (key[i] - 1) * dimension;
    double side = 0;
    for (int axis = 0; axis < dimension; ++axis) {
      side = greater(side, (box[axis].high - box[axis].low) * weights[axis]);
    }
    return code[i] = side == 0 ? 0 : morton_code(dimension, [=](int axis) {
             return (x[axis * stride + i] - box[axis].low) * weights[axis] / side;
           });
  });
  auto origins = sort(sorted);
  if (ranges.size() > 1) {
    auto owners = gather(keys, gather(positions, origins));
    origins = gather(origins, sort(owners));
  }
  permute(code, positions, origins);
  permute(tree.order.data(), positions, origins);
  for (int axis = 0; axis < dimension; ++axis) {
    permute(tree.coordinates.data() + axis * stride, positions, origins);
  }
}

struct ClusterNode {
  Range points;
  bool inseparable;  ///< its codes are equal, even within its own bounding box
};

/// Builds the clusters level by level, splitting by codes, or at the median if there are none.
inline void split_clusters(BasicTree<Array>& tree, Index leaf_size, Array<Index>* codes) {
  tree.clusters = {};
  tree.levels.clear();
  const Index* const code = codes ? codes->data() : nullptr;
  traverse(ClusterNode{{0, tree.count}, !codes}, [&](const Array<ClusterNode>& level) {
    // Equal codes, from duplicates or from a far outlier, are taken anew within their cluster.
    const ClusterNode* const nodes = level.data();
    const auto stuck = select(level.size(), [=] HMGLIB_HD(Index c) {
      const Range points = nodes[c].points;
      return points.size() > leaf_size && !nodes[c].inseparable &&
             code[points.begin] == code[points.end - 1];
    });
    if (stuck.size() > 0) {
      const Index* const which = stuck.data();
      morton_sort(
          tree,
          tabulate<Range>(stuck.size(), [=] HMGLIB_HD(Index c) { return nodes[which[c]].points; }),
          *codes);
    }
    const Range numbers{tree.clusters.size(), tree.clusters.size() + level.size()};
    tree.levels.push_back(numbers);
    tree.clusters.resize(numbers.end);
    Cluster* const clusters = tree.clusters.data() + numbers.begin;
    return next_level(
        level, [=] HMGLIB_HD(ClusterNode node) { return node.points.size() > leaf_size ? 2 : 0; },
        [=] HMGLIB_HD(Index c, ClusterNode node, ClusterNode* children, Index at, Index count) {
          const Range points = node.points;
          clusters[c] = {points, count ? numbers.end + at : 0};
          if (count == 0) return;
          const bool halve = node.inseparable || code[points.begin] == code[points.end - 1];
          const Index middle =
              halve ? points.begin + points.size() / 2 : prefix_split(code, points);
          children[at] = {{points.begin, middle}, halve};
          children[at + 1] = {{middle, points.end}, halve};
        });
  });
}

/// Takes the leaves' boxes from their points, and a parent's from its children.
inline void measure_clusters(BasicTree<Array>& tree) {
  const Cluster* const clusters = tree.clusters.data();
  const Index count = tree.clusters.size();
  const auto leaves = select(count, [=] HMGLIB_HD(Index c) { return clusters[c].leaf(); });
  const Index* const leaf = leaves.data();
  const auto table = bounding_boxes(tree, tabulate<Range>(leaves.size(), [=] HMGLIB_HD(Index l) {
                                      return clusters[leaf[l]].points;
                                    }));
  const int dimension = tree.dimension;
  tree.boxes = Array<Interval>(count * dimension);
  Interval* const boxes = tree.boxes.data();
  const Interval* const found = table.boxes.data();
  const Index* const map = table.map.data();
  launch(leaves.size(), [=] HMGLIB_HD(Index l) {
    for (int axis = 0; axis < dimension; ++axis) {
      boxes[leaf[l] * dimension + axis] = found[map[l] * dimension + axis];
    }
  });
  for (auto level = tree.levels.rbegin(); level != tree.levels.rend(); ++level) {
    const Index first = level->begin;
    launch(level->size(), [=] HMGLIB_HD(Index i) {
      const Index c = first + i, child = clusters[c].child;
      for (int axis = 0; child && axis < dimension; ++axis) {
        boxes[c * dimension + axis] =
            hull(boxes[child * dimension + axis], boxes[(child + 1) * dimension + axis]);
      }
    });
  }
  const double* const weights = tree.inverse_scales.data();
  tree.diameters = tabulate<double>(count, [=] HMGLIB_HD(Index c) {
    return box_diameter(boxes + c * dimension, dimension, weights);
  });
}

/// Orders loaded points and builds their clusters.
inline void build_clusters(BasicTree<Array>& tree, Index leaf_size, Split split) {
  if (tree.count == 0) return;
  Array<Index> codes(tree.count);
  morton_sort(tree, Array<Range>(std::vector<Range>{{0, tree.count}}), codes);
  // The prefix split also completes the order where codes are equal, so it always runs.
  split_clusters(tree, leaf_size, &codes);
  if (split == Split::median) split_clusters(tree, leaf_size, nullptr);
  measure_clusters(tree);
}

}  // namespace hmglib::HMGLIB_SPACE
