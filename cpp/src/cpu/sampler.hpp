// Weighted samples that stand for all the points that a cluster interacts with.
//
// What a basis misses is largest at the nearest points, and each direction and distance matters
// however few points lie there. So the points to sample are split into strata, those that look
// largest from the target first: along the tree, and below its leaves by halving boxes. Each
// stratum gives a point, weighted by how many it stands for.
#pragma once

#include <vector>

#include "geometry/tree.hpp"
#include "kernels/prepared.hpp"

namespace hmglib {

struct Sample {
  Index position;  ///< in the sampled tree
  Index cluster;   ///< one that holds it
  double weight;   ///< the square root of the number of points that it stands for
};

/// What stays the same from one target to the next.
struct Sampling {
  const PreparedKernel& kernel;
  const Tree &targets, &sources;
  double smooth_diameter = 0;  ///< finer detail than this is ignored
  /// Per target and per source, the distance beyond which entries are negligible; the larger
  /// counts.
  const double *target_reach = nullptr, *source_reach = nullptr;
  /// For draw_extremes: per source and side of its box, a point on that side.
  const Index* extremes = nullptr;
};

/// For Sampling::extremes.
std::vector<Index> find_extremes(const Tree& tree);

/// One thread's. Its samples depend on nothing but its arguments.
class Sampler {
 public:
  /// Starts over, to sample the disjoint source clusters `cover` for the cluster `target`.
  void reset(const Sampling& sampling, Index target, const std::vector<Index>& cover);

  /// Splits until there are `count` strata, or until each is one place: then it returns true.
  /// Strata that are too coarse to be sampled at all are split until there are `most`.
  bool refine(Index count, Index most);

  /// A random point of each stratum.
  void draw(std::vector<Sample>& samples);
  /// Appends at most `count` points that the last draw left out, which stand for all that it did.
  void draw_others(Index count, std::vector<Sample>& samples);
  /// Appends from each stratum a point far from the one drawn, and from the nearest strata their
  /// nearest points. Stray points are rarely drawn, and fit worst.
  void draw_extremes(std::vector<Sample>& samples) const;

 private:
  struct Stratum {
    Index cluster;
    Range members;        ///< in members_, if it is only a part of its cluster
    Index box;            ///< in boxes_, likewise
    Index drawn;          ///< which of its points the last draw took
    int splits_due = -1;  ///< -1 unless it is, or is part of, an isolated stratum
  };
  struct Entry {
    double priority;
    Index stratum;
    bool coarse;   ///< its points may differ so much that one says nothing of the others
    bool at_edge;  ///< of the far field, where the residual rises most steeply
  };

  Index size(const Stratum& stratum) const;
  const Interval* box(const Stratum& stratum) const;
  Index position(const Stratum& stratum, Index which) const;
  const double* axis_of(int axis) const {
    return &sources_->coordinates[axis * sources_->stride()];
  }
  Index nearest_point(const Stratum& stratum) const;
  Index opposite_point(const Stratum& stratum, Index drawn) const;
  void enqueue(Index index);
  void split(Index index);
  void mark_isolated(double priority);
  template <class Less, class Wanted>
  void split_while(Less less, Wanted wanted);
  Stratum part(Index leaf, Range members);

  const Sampling* sampling_ = nullptr;
  const Tree* sources_ = nullptr;
  const Interval* target_ = nullptr;
  double scale_ = 0, nearest_ = 0, reach_ = 0;
  Random random_{0};
  std::vector<Stratum> strata_;
  std::vector<Entry> queue_;  ///< the strata that are worth splitting
  std::vector<Index> members_, others_;
  std::vector<Interval> boxes_;
};

}  // namespace hmglib
