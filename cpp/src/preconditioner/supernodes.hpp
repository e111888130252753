// Groups the points into supernodes, whose rows of the factor share one set of neighbours.
//
// A supernode's points should lie close together and have about the same gap. So the tree is
// walked from its leaves: each cluster hands its coarsest few points up to its parent, and the
// others become a supernode. Supernodes then take their turns in the maximin order of their first
// points, and each is conditioned on the earlier points x with the least
//
//     min over its own points y of ‖x - y‖.
//
// This is the block form of Vecchia's approximation, as in Pan, Abdulah, Genton and Sun, "Block
// Vecchia approximation for scalable and efficient Gaussian process computations"
// (arXiv:2410.04477). Their blocks come from k-means and hold all points of a region. Here a block
// holds one scale of a region, so that the coarse points still come first and screen.
#pragma once

#include "kernels/entries.hpp"
#include "preconditioner/maximin.hpp"

namespace hmglib {

/// Points are positions in the tree. Anchors are in no supernode.
class Supernodes {
 public:
  /// `breadth` multiplies their sizes.
  Supernodes(const Tree& tree, const MaximinOrdering& ordering, Index breadth = 1);

  std::vector<Index> points;  ///< supernode by supernode, and in each the coarsest first
  std::vector<Range> groups;  ///< each supernode's part of `points`; near ones stand together
  /// The number of points in earlier supernodes, per point, and its least per cluster.
  std::vector<Index> turns, first_turns;

 private:
  void collect(const Tree& tree, const MaximinOrdering& ordering, Index cluster,
               std::vector<Index>& open);
  void assign_turns(const Tree& tree, const MaximinOrdering& ordering);

  Index breadth_;
};

/// The workspace of one thread.
class NeighbourSearch {
 public:
  NeighbourSearch(const Tree& tree, const Supernodes& supernodes)
      : tree_(tree), supernodes_(supernodes) {}

  /// Appends the `count` earlier points that are nearest to a group. There must be that many.
  void find(Range group, Index count, std::vector<Index>& found);

 private:
  struct Candidate {
    double squared_distance;
    Index point;
  };
  void visit(Index cluster);
  void measure_batch();
  void keep_nearest();

  const Tree& tree_;
  const Supernodes& supernodes_;
  Range group_{0, 0};
  Index turn_ = 0, count_ = 0;
  double squared_radius_ = 0;  ///< no point this far or farther is needed
  std::vector<Interval> box_;
  std::vector<Index> batch_;  ///< earlier points whose distances are still to be taken
  PointList batch_points_;
  std::vector<double> distances_;
  std::vector<Candidate> candidates_;
};

}  // namespace hmglib
