#include "distributed/routes.hpp"

#include <algorithm>

#include "runtime/threads.hpp"

namespace hmglib::distributed {
namespace {

constexpr Index kLongestShortcut = 2048;

void add(const double* __restrict from, Index count, double* __restrict to) {
  for (Index i = 0; i < count; ++i) to[i] += from[i];
}

}  // namespace

Routes::Routes(const Team& team, const Mail<Need>& needs, Index first,
               const std::vector<Range>& skeletons) {
  const auto own_run = [&](const Need& need) {
    return need.skeleton >= 0 ? skeletons[need.skeleton]
                              : Range{need.points.begin - first, need.points.end - first};
  };
  const auto append = [](std::vector<Link>& links, int peer, Range run) {
    if (links.empty() || links.back().peer != peer) links.push_back({peer, {}});
    Link& link = links.back();
    if (link.runs.empty() || link.runs.back().end != run.begin) link.runs.push_back(run);
    link.runs.back().end = run.end;
    link.count += run.size();
  };
  const Mail<Need> asked = all_to_all(team, needs);
  for (int peer = 0; peer < team.size; ++peer) {
    if (peer == team.rank) continue;
    for (const Need& need : asked[peer]) append(served_, peer, own_run(need));
    for (const Need& need : needs[peer])
      append(borrowed_, peer, {need.site, need.site + need.points.size()});
  }
  for (const Need& need : needs[team.rank]) {
    const Range run = own_run(need);
    for (Index i = 0; i < run.size(); i += kLongestShortcut) {
      const Shortcut next{run.begin + i, need.site + i, std::min(kLongestShortcut, run.size() - i)};
      Shortcut* const last = shortcuts_.empty() ? nullptr : &shortcuts_.back();
      if (last && last->count < kLongestShortcut && last->own + last->count == next.own &&
          last->site + last->count == next.site) {
        last->count += next.count;
      } else {
        shortcuts_.push_back(next);
      }
    }
  }
}

void Routes::fetch(const Team& team, const double* own, double* sites, Index width) const {
  carry(team, false, own, sites, width);
}

void Routes::hand_back(const Team& team, const double* sites, double* own, Index width) const {
  carry(team, true, sites, own, width);
}

void Routes::carry(const Team& team, bool back, const double* from, double* to, Index width) const {
  const auto &outgoing = back ? borrowed_ : served_, &incoming = back ? served_ : borrowed_;
  Buffer buffer;
  double* next = buffer.reserve<double>((count(outgoing) + count(incoming)) * width);
  std::vector<Parcel<const void>> sent;
  for (const Link& link : outgoing) {
    sent.push_back({link.peer, next, 8 * link.count * width});
    for (const Range run : link.runs)
      next = std::copy_n(from + run.begin * width, run.size() * width, next);
  }
  const double* arrived = next;
  std::vector<Parcel<void>> received;
  for (const Link& link : incoming) {
    received.push_back({link.peer, next, 8 * link.count * width});
    next += link.count * width;
  }
  parallel_ranges(length(shortcuts_), divide_up(64, width), [&](Index begin, Index end) {
    for (Index s = begin; s < end; ++s) {
      const auto [own, site, size] = shortcuts_[s];
      add(from + (back ? site : own) * width, size * width, to + (back ? own : site) * width);
    }
  });
  team.exchange(sent, received);
  // In the order of the ranks, so that the bits do not depend on who was first.
  for (const Link& link : incoming) {
    for (const Range run : link.runs) {
      add(arrived, run.size() * width, to + run.begin * width);
      arrived += run.size() * width;
    }
  }
}

Index Routes::count(const std::vector<Link>& links) {
  Index sum = 0;
  for (const Link& link : links) sum += link.count;
  return sum;
}

std::vector<int> Routes::peers() const {
  std::vector<int> ranks;
  for (const auto* links : {&served_, &borrowed_}) {
    for (const Link& link : *links) ranks.push_back(link.peer);
  }
  return ranks;
}

Index Routes::bytes() const {
  Index sum = bytes_of(shortcuts_);
  for (const auto* links : {&served_, &borrowed_}) {
    for (const Link& link : *links) sum += bytes_of(link.runs);
  }
  return sum;
}

}  // namespace hmglib::distributed
