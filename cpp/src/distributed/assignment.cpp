#include "distributed/assignment.hpp"

#include <algorithm>
#include <tuple>

#include "compression/aca/flat_factors.hpp"

namespace hmglib::distributed {
namespace {

// Costs are in bytes that a product reads, with these for the work on an entry, on a block, and on
// an element of a vector. They are rough choices; docs/guide/distributed.md shows the balance they
// give.
constexpr Index kEntryCost = 3;
constexpr double kBlockCost = 200, kElementCost = 40;
// One flat block in so many is compressed on trial: a choice between setup time and balance.
constexpr Index kTrialStride = 16;

double as_cost(Index count) { return static_cast<double>(count); }

/// The expected rank of each flat block: that of one among kTrialStride of about its shape and
/// place.
std::vector<Index> trial_ranks(const Communicator& comm, const Planner& planner,
                               const std::vector<Block>& far) {
  const Tree &rows = planner.rows, &cols = planner.cols;
  const auto sizes = [&](const Block& block) {
    return std::pair(rows.clusters[block.row].size(), cols.clusters[block.col].size());
  };
  std::vector<std::tuple<int, int, Index, Index>> sorted;
  for (Index b = 0; b < length(far); ++b) {
    const auto [m, n] = sizes(far[b]);
    sorted.emplace_back(std::ilogb(m + n), std::ilogb(std::min(m, n)) / 2,
                        rows.clusters[far[b].row].points.begin, b);
  }
  std::sort(sorted.rbegin(), sorted.rend());
  Settings settings = planner.settings;
  settings.store = Store::none;
  // The large blocks come first, so the ranks take turns.
  Partition tried;
  for (Index first = comm.rank * kTrialStride; first < length(far);
       first += comm.size * kTrialStride) {
    const Index pick = first + Random(first).below(std::min(kTrialStride, length(far) - first));
    tried.far.push_back(far[std::get<3>(sorted[pick])]);
  }
  const FlatBudget budget{planner.budget, planner.row_norms.least,
                          blocks_per_row(rows, cols, far, settings.symmetric)};
  MemoryPlan memory(settings, available_memory());
  const Entries entries(planner.kernel);
  FlatFactors factored(entries, rows, cols, tried.far, settings.symmetric);
  factored.compress(tried, budget, settings, memory);
  std::vector<Index> own;
  auto dense = tried.near.begin();
  for (Index b = 0; b < length(tried.far); ++b) {
    const bool stays_dense = dense != tried.near.end() && dense->row == tried.far[b].row &&
                             dense->col == tried.far[b].col;
    dense += stays_dense;
    const auto [m, n] = sizes(tried.far[b]);
    own.push_back(stays_dense ? divide_up(m * n, m + n) : factored.items()[b].factors.rank);
  }
  const PerRank<Index> all = all_gather(comm, own);
  std::vector<Index> ranks(far.size());
  for (Index i = 0; i < length(far); ++i) {
    const Index run = i / kTrialStride;
    ranks[std::get<3>(sorted[i])] = all[run % comm.size][run / comm.size];
  }
  return ranks;
}

/// Where a block stands in the order of one side: within its cluster there, by its other side.
Index anchor(Range own, Range other, Index other_count) {
  const double fraction = as_cost(other.begin) / as_cost(other_count);
  return own.begin + static_cast<Index>(fraction * as_cost(own.size() - 1));
}

}  // namespace

Assignment assign(const Communicator& comm, const Planner& planner, const Partition& partition,
                  const std::vector<FittedBases>& bases) {
  const Settings& settings = planner.settings;
  const Tree* const trees[] = {&planner.rows, &planner.cols};
  const auto place = [&](const Block& block, int side) {
    const Range ranges[] = {trees[0]->clusters[block.row].points,
                            trees[1]->clusters[block.col].points};
    return anchor(ranges[side], ranges[!side], trees[!side]->count);
  };
  const auto sizes = [&](const Block& block) {
    const auto size = [&](Part part, const FittedBases& fitted, const Tree& tree) {
      return part.skeleton ? fitted.skeletons[part.cluster].positions.size()
                           : tree.clusters[part.cluster].size();
    };
    return std::pair(size(row_part(block, settings), bases.front(), *trees[0]),
                     size(col_part(block, settings), bases.back(), *trees[1]));
  };

  // Each block counts in both trees, so that a rank's rows and columns lie close where they can.
  std::vector<Load> loads{Load(*trees[0], kElementCost)};
  if (!settings.square) loads.emplace_back(*trees[1], kElementCost);
  const auto add = [&](const Block& block, Index cost) {
    for (int side = 0; side < length(loads); ++side)
      loads[side].add(place(block, side), as_cost(cost) + kBlockCost);
  };
  const bool flat = settings.format == Format::h;
  const auto ranks =
      flat && comm.size > 1 ? trial_ranks(comm, planner, partition.far) : std::vector<Index>();
  for (Index b = 0; b < length(partition.far); ++b) {
    const Block& block = partition.far[b];
    const auto [m, n] = sizes(block);
    const Index entries = ranks.empty() ? m * n : std::min(m * n, ranks[b] * (m + n));
    add(block, entries * (element_bytes(flat ? planner.budget.allows_single() : block.single) +
                          kEntryCost));
  }
  for (const Block& block : partition.near) {
    const auto [m, n] = sizes(block);
    add(block, m * n * (element_bytes(block.single) + kEntryCost));
  }
  for (int side = 0; side < length(bases); ++side) {
    for (Index c = 0; c < length(trees[side]->clusters); ++c) {
      // A symmetric matrix reads each transfer on the way up and on the way down.
      const Skeleton& skeleton = bases[side].skeletons[c];
      loads[settings.square ? 0 : side].add(middle(trees[side]->clusters[c].points),
                                            as_cost(skeleton.bytes * (1 + settings.symmetric)) +
                                                kElementCost * as_cost(skeleton.positions.size()));
    }
  }

  Assignment result{loads.front().divide(comm.size), loads.back().divide(comm.size), {}};
  // The longer side has more leaves to cut between.
  const int side = trees[1]->count > trees[0]->count;
  const Range own = (side ? result.cols : result.rows).points_of(comm.rank);
  const auto is_own = [&](const Block& block) {
    const Index position = place(block, side);
    const auto [m, n] = sizes(block);
    return own.begin <= position && position < own.end && m > 0 && n > 0;
  };
  std::copy_if(partition.far.begin(), partition.far.end(), std::back_inserter(result.own.far),
               is_own);
  std::copy_if(partition.near.begin(), partition.near.end(), std::back_inserter(result.own.near),
               is_own);
  result.own.far.shrink_to_fit();
  result.own.near.shrink_to_fit();
  return result;
}

}  // namespace hmglib::distributed
