// The processes that share a matrix, and the collective steps that are built on their one exchange.
#pragma once

#include <vector>

#include "runtime/portable.hpp"

namespace hmglib::distributed {

template <class Void>
struct Parcel {
  int peer;
  Void* data;
  Index bytes;
};

class Team {
 public:
  Team(int own_rank, int ranks) : rank(own_rank), size(ranks) {}
  virtual ~Team() = default;

  /// All ranks call it at once, each with at most one parcel to and from each other rank. It
  /// throws on all of them if one has failed in the meantime.
  virtual void exchange(const std::vector<Parcel<const void>>& sent,
                        const std::vector<Parcel<void>>& received) const = 0;

  /// This rank's part of so many items of equal cost.
  Range slice(Index count) const { return {count * rank / size, count * (rank + 1) / size}; }

  const int rank, size;
};

/// A list for, or from, each rank.
template <class T>
using Mail = std::vector<std::vector<T>>;

/// Sends the list `to(peer)` to each rank.
template <class T, class To>
Mail<T> deliver(const Team& team, To to) {
  constexpr Index kItem = sizeof(T), kCount = sizeof(Index);
  std::vector<Index> sent_counts(team.size), counts(team.size);
  std::vector<Parcel<const void>> sent;
  std::vector<Parcel<void>> received;
  for (int peer = 0; peer < team.size; ++peer) {
    if (peer == team.rank) continue;
    sent_counts[peer] = length(to(peer));
    sent.push_back({peer, &sent_counts[peer], kCount});
    received.push_back({peer, &counts[peer], kCount});
  }
  team.exchange(sent, received);
  Mail<T> result(team.size);
  result[team.rank] = to(team.rank);
  for (auto& parcel : sent)
    parcel = {parcel.peer, to(parcel.peer).data(), sent_counts[parcel.peer] * kItem};
  for (auto& parcel : received) {
    result[parcel.peer].resize(counts[parcel.peer]);
    parcel = {parcel.peer, result[parcel.peer].data(), counts[parcel.peer] * kItem};
  }
  team.exchange(sent, received);
  return result;
}

template <class T>
Mail<T> all_to_all(const Team& team, const Mail<T>& mail) {
  return deliver<T>(team, [&](int peer) -> const std::vector<T>& { return mail[peer]; });
}

template <class T>
Mail<T> to_all(const Team& team, const std::vector<T>& own) {
  return deliver<T>(team, [&](int) -> const std::vector<T>& { return own; });
}

/// All ranks' lists, one after the other.
template <class T>
std::vector<T> concatenate(const Team& team, const std::vector<T>& own) {
  std::vector<T> result;
  for (const auto& part : to_all(team, own)) result.insert(result.end(), part.begin(), part.end());
  return result;
}

}  // namespace hmglib::distributed
