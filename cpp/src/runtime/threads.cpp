#include "runtime/threads.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <exception>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "runtime/os/system.hpp"
#include "runtime/reentry.hpp"

namespace hmglib {

using Clock = std::chrono::steady_clock;

struct Job::State {
  int threads;
  Monitor monitor;
  State* outer;
  const char* phase = "working";
  double done = 0;
  Clock::time_point reported = Clock::now();
};

namespace {

// A choice: a shorter one answers an interrupt sooner, and calls the monitor more often.
constexpr auto kReportInterval = std::chrono::milliseconds(50);
// Workers stay awake this long after a loop: the next one usually follows at once. A choice,
// which trades the delay of waking them against idle processor time.
constexpr auto kSpinTime = std::chrono::microseconds(300);
// A busy wait starts to yield its core after this many steps. A choice of the same kind.
constexpr int kSpinsBeforeYield = 200;

struct Stopped {};

struct Loop {
  Index count;
  const std::function<void(Index)>& body;
  std::atomic<Index> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error = nullptr;

  void fail() {
    if (!failed.exchange(true)) error = std::current_exception();
  }
  void work();
};

thread_local Job::State* current_job = nullptr;
thread_local Loop* current_loop = nullptr;

void Loop::work() {
  Loop* const outer = current_loop;
  current_loop = this;
  try {
    for (Index i = next++; i < count; i = next++) {
      poll();
      body(i);
    }
  } catch (...) {
    fail();
  }
  current_loop = outer;
}

class Worker {
 public:
  Worker() {
    std::thread([this] { serve(); }).detach();
  }

  void offer(Loop* loop) {
    loop_ = loop;
    state_ = kOffered;
    {
      const std::lock_guard<std::mutex> lock(mutex_);
    }
    wake_.notify_one();
  }

  /// Withdraws an offer that was not taken up yet. False while the worker runs the loop.
  bool release() {
    int seen = kOffered;
    return state_.compare_exchange_strong(seen, kIdle) || seen == kIdle;
  }

 private:
  enum { kIdle, kOffered, kRunning };

  [[noreturn]] void serve() {
    for (;;) {
      const auto deadline = Clock::now() + kSpinTime;
      for (int spins = 0; state_ != kOffered && Clock::now() < deadline;) relax(spins);
      if (state_ != kOffered) {
        std::unique_lock<std::mutex> lock(mutex_);
        wake_.wait(lock, [this] { return state_ == kOffered; });
      }
      int seen = kOffered;
      if (state_.compare_exchange_strong(seen, kRunning)) {
        loop_->work();
        state_ = kIdle;
      }
    }
  }

  std::atomic<int> state_{kIdle};
  Loop* loop_ = nullptr;
  std::mutex mutex_;
  std::condition_variable wake_;
};

/// Idle workers. It is never destroyed, since they outlive main.
class Pool {
 public:
  static Pool& instance() {
    static Pool* pool = [] {
      // A forked child has none of the parent's threads, and the mutex may be held.
      os::in_forked_child([] { pool = new Pool; });
      return new Pool;
    }();
    return *pool;
  }

  /// Up to `count` workers: fewer if the system refuses more threads.
  std::vector<Worker*> borrow(Index count) {
    const std::lock_guard<std::mutex> lock(mutex_);
    try {
      while (static_cast<Index>(idle_.size()) < count) idle_.push_back(new Worker);
    } catch (const std::system_error&) {
      count = static_cast<Index>(idle_.size());
    }
    std::vector<Worker*> workers(idle_.end() - count, idle_.end());
    idle_.erase(idle_.end() - count, idle_.end());
    return workers;
  }

  void give_back(const std::vector<Worker*>& workers) {
    const std::lock_guard<std::mutex> lock(mutex_);
    idle_.insert(idle_.end(), workers.begin(), workers.end());
  }

 private:
  std::mutex mutex_;
  std::vector<Worker*> idle_;
};

}  // namespace

int default_threads() {
  int cores = os::usable_cores();
  const char* limit = std::getenv("OMP_NUM_THREADS");
  if (limit && std::atoi(limit) > 0) cores = std::min(cores, std::atoi(limit));
  return std::max(cores, 1);
}

Job::Job(int threads, Monitor monitor)
    : state_(new State{threads, std::move(monitor), current_job}) {
  if (current_job && !state_->monitor) {
    state_->monitor = current_job->monitor;
    state_->phase = current_job->phase;
    state_->reported = current_job->reported;
  }
  current_job = state_;
}

Job::~Job() {
  current_job = state_->outer;
  delete state_;
}

void Job::phase(const char* name) {
  if (!current_job) return;
  current_job->phase = name;
  poll(0);
}

int Job::threads() { return current_job && !current_loop ? current_job->threads : 1; }

void poll() {
  if (current_loop && current_loop->failed) throw Stopped{};
  Job::State* const job = current_job;
  if (!job || !job->monitor || Clock::now() - job->reported < kReportInterval) return;
  if (current_loop) {
    job->done = static_cast<double>(current_loop->next) / static_cast<double>(current_loop->count);
  }
  const CallerCode inside;
  job->monitor(job->phase, std::min(job->done, 1.0));
  job->reported = Clock::now();
}

void poll(double done) {
  if (current_job) current_job->done = done;
  poll();
}

void relax(int& spins) {
  if (spins >= kSpinsBeforeYield) return std::this_thread::yield();
  ++spins;
  os::spin_hint();
}

void parallel_for(Index count, const std::function<void(Index)>& body) {
  if (current_loop) {
    for (Index i = 0; i < count; ++i) {
      poll();
      body(i);
    }
    return;
  }
  Loop loop{count, body};
  const Index helpers = std::min<Index>(Job::threads(), count) - 1;
  const auto workers = helpers > 0 ? Pool::instance().borrow(helpers) : std::vector<Worker*>();
  for (Worker* worker : workers) worker->offer(&loop);
  loop.work();
  for (Worker* worker : workers) {
    for (int spins = 0; !worker->release(); relax(spins)) {
      try {
        if (!loop.failed) poll();
      } catch (...) {
        loop.fail();
      }
    }
  }
  if (!workers.empty()) Pool::instance().give_back(workers);
  if (loop.error) std::rethrow_exception(loop.error);
}

void parallel_ranges(Index count, Index grain, const std::function<void(Index, Index)>& body) {
  parallel_for((count + grain - 1) / grain,
               [&](Index piece) { body(piece * grain, std::min(count, (piece + 1) * grain)); });
}

}  // namespace hmglib
