// Weighted samples that stand for all the points that a cluster interacts with.
//
// What a basis misses is largest at the nearest points, and each direction and distance matters
// however few points lie there. So the clusters to sample are split, those that look largest from
// the target first, and each resulting stratum gives a point, weighted by how many it stands for.
#pragma once

#include <vector>

#include "geometry/tree.hpp"
#include "kernels/prepared.hpp"

namespace hmglib {

struct Sample {
  Index position;  ///< in the sampled tree
  Index leaf;
  double weight;  ///< the square root of the number of points that it stands for
};

class Sampler {
 public:
  /// Samples `sources` for clusters of `targets`. Detail finer than `smooth_diameter` is ignored.
  Sampler(const PreparedKernel& kernel, const Tree& targets, const Tree& sources,
          double smooth_diameter);

  /// About `count` samples of the disjoint clusters in `cover`, and at least one of each.
  /// Returns true if they are all of the points.
  bool draw(Index target, const std::vector<Index>& cover, Index count,
            std::vector<Sample>& samples) const;

 private:
  struct Stratum {
    double priority;
    Index cluster, quota;
    bool operator<(const Stratum& other) const { return priority < other.priority; }
  };

  Stratum stratum(Index target, Index cluster) const;
  double scale(Index target) const;
  void draw_from(Index target, const Stratum& stratum, Random& random,
                 std::vector<Sample>& samples) const;

  const PreparedKernel& kernel_;
  const Tree& sources_;
  TreeView target_view_, source_view_;
  double smooth_diameter_;
};

}  // namespace hmglib
