// Lets the caller's code use the library while the library is running that code.
//
// The outer call's scratch space and loop state belong to its thread, so the inner call takes a
// new one. Each entry point that computes starts with
//   if (CallerCode::running()) return on_new_thread([&] { return the same call; });
#pragma once

#include <future>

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

template <class Call>
auto on_new_thread(Call call) {
  return std::async(std::launch::async, call).get();
}

}  // namespace hmglib
