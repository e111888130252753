// The way between the elements that ranks own and the sites that their blocks touch.
//
// A rank owns the values at its points, and its terms of the skeletons' coefficients. A site is a
// point or a skeleton's element that one of its blocks reads or adds to, whoever owns it.
#pragma once

#include "distributed/team.hpp"
#include "runtime/memory.hpp"

namespace hmglib::distributed {

/// Consecutive sites, and what one rank has to add to them.
struct Need {
  Index site;      ///< the first
  Index skeleton;  ///< the cluster whose coefficients they are, or -1
  Range points;    ///< in the tree; of a skeleton, only their number matters
};

/// Vectors are laid out as in Product. Every call is collective.
class Routes {
 public:
  Routes() = default;
  /// `needs` is by owner. This rank's own vector starts at position `first` of the tree, and holds
  /// `skeletons`, which is per cluster.
  Routes(const Team& team, const Mail<Need>& needs, Index first,
         const std::vector<Range>& skeletons);

  /// Adds to each site what its owners have.
  void fetch(const Team& team, const double* own, double* sites, Index width) const;
  /// The transpose: adds each site to what its owners have.
  void hand_back(const Team& team, const double* sites, double* own, Index width) const;

  /// The numbers per vector that this rank sends in each, and the ranks that it deals with.
  Index sent_in_fetch() const { return count(served_); }
  Index sent_back() const { return count(borrowed_); }
  std::vector<int> peers() const;
  Index bytes() const;

 private:
  struct Link {
    int peer;
    std::vector<Range> runs;
    Index count = 0;
  };
  /// Own elements that are sites too.
  struct Shortcut {
    Index own, site, count;
  };

  static Index count(const std::vector<Link>& links);
  void carry(const Team& team, bool back, const double* from, double* to, Index width) const;

  std::vector<Link> served_;    ///< runs of the own vector
  std::vector<Link> borrowed_;  ///< runs of sites
  std::vector<Shortcut> shortcuts_;
};

}  // namespace hmglib::distributed
