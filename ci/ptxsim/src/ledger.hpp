// Running totals for tests. Unlike the profile they are always kept, and never reset.
#pragma once

#include <map>

#include "profile.hpp"

namespace ptxsim {

struct Ledger {
  u64 events[int(Event::count)] = {}, bytes[int(Event::count)] = {};
  u64 calls = 0, launches = 0, live_allocations = 0, live_bytes = 0, refused_allocations = 0;
  std::map<const void*, u64> launches_on;  ///< by stream
  /// After so many more allocations, so many fail.
  u64 to_grant = 0, to_refuse = 0;
};

inline Ledger& ledger() {
  static Ledger& totals = *new Ledger;
  return totals;
}

}  // namespace ptxsim
