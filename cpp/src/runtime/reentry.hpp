// Lets the caller's code use the library while the library is running that code.
//
// The outer call's scratch space and loop state belong to its thread, so the inner call takes a
// new one. Each entry point that computes does so within run_job.
#pragma once

#include <future>

#include "runtime/threads.hpp"

namespace hmglib {

/// Lives while an entry source or a monitor runs on this thread.
class CallerCode {
 public:
  CallerCode() { ++depth_; }
  ~CallerCode() { --depth_; }
  CallerCode(const CallerCode&) = delete;
  CallerCode& operator=(const CallerCode&) = delete;

  static bool running() { return depth_ > 0; }

 private:
  static inline thread_local int depth_ = 0;
};

/// Returns work(), which runs within a Job.
template <class Work>
auto run_job(int threads, const Monitor& monitor, Work work) {
  const auto as_job = [&] {
    const Job job(threads, monitor);
    return work();
  };
  return CallerCode::running() ? std::async(std::launch::async, as_job).get() : as_job();
}

}  // namespace hmglib
