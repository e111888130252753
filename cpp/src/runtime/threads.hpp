// Parallel loops that can be interrupted, nested, run from many threads, and used after a fork.
#pragma once

#include <functional>

#include "hmglib/options.hpp"

namespace hmglib {

/// The cores that this process may use: its affinity, its container's quota, OMP_NUM_THREADS.
int default_threads();

/// Sets the thread count and the monitor of the loops that this thread starts while it lives.
class Job {
 public:
  Job(int threads, Monitor monitor);
  ~Job();
  Job(const Job&) = delete;
  Job& operator=(const Job&) = delete;

  /// Names what the current job is doing, for its monitor. `name` must be a literal.
  static void phase(const char* name);
  /// How many threads a loop started here gets.
  static int threads();

  struct State;

 private:
  State* state_;
};

/// Lets the monitor run, and throws if the work is to stop. Long loop bodies call it.
void poll();
/// The same for serial loops, which know the share that is done.
void poll(double done);

/// Calls body(0), ..., body(count - 1), starting them in this order. The first exception stops the
/// loop and is rethrown.
void parallel_for(Index count, const std::function<void(Index)>& body);

/// Calls body(begin, end) on pieces of [0, count) that are `grain` long.
void parallel_ranges(Index count, Index grain, const std::function<void(Index, Index)>& body);

/// One step of a busy wait; `spins` counts the steps so far.
void relax(int& spins);

}  // namespace hmglib
