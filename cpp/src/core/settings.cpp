#include "core/settings.hpp"

#include <algorithm>
#include <cmath>
#include <string>

#include "compression/budget.hpp"
#include "compression/tuning.hpp"
#include "core/expect.hpp"
#include "runtime/memory.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

constexpr double kDefaultTol = 1e-6;
constexpr int kMostThreads = 1024;

// A matrix never takes more than nine tenths of the free memory. Unless it is given max_memory, it
// takes no more than half for blocks that it could recompute. Both are choices, which leave room
// for vectors and for the caller.
Index usable(Index free_bytes) { return free_bytes / 10 * 9; }
Index usable_by_default(Index free_bytes) { return free_bytes / 2; }

}  // namespace

int resolve_threads(const Options& options) {
  expect(options.threads.value_or(1) >= 1, "threads must be at least 1");
  return std::min(options.threads ? *options.threads : default_threads(), kMostThreads);
}

Settings resolve_settings(const PreparedKernel& kernel, const Cloud& cloud, bool square,
                          const Options& options) {
  expect(!(options.tol && options.rank), "give tol or rank, not both");
  const double tol = options.tol.value_or(kDefaultTol), eta = options.eta.value_or(1);
  expect(tol > 0 && tol < 1, "tol must lie between 0 and 1");
  if (tol < kSmallestTol) {
    throw ToleranceError("tol is below 1e-14, which float64 arithmetic cannot reach");
  }
  expect(options.rank.value_or(1) >= 1, "rank must be at least 1");
  expect(eta >= 0 && std::isfinite(eta), "eta must be finite and not negative");
  expect(options.leaf_size.value_or(1) >= 1, "leaf_size must be at least 1");
  expect(options.max_memory.value_or(1) >= 1, "max_memory must be a positive number of bytes");
  expect(options.bs_aca.value_or(1) >= 1, "bs_aca must be at least 1");
  expect(options.bs_dense.value_or(1) >= 1, "bs_dense must be at least 1");

  Settings settings{};
  settings.tol = options.rank ? 0 : tol;
  settings.rank = options.rank.value_or(0);
  settings.format = options.format;
  if (options.format == Format::automatic) settings.format = options.rank ? Format::h : Format::h2;
  settings.eta = options.eta.value_or(default_eta(settings, cloud));
  settings.leaf_size = options.leaf_size.value_or(default_leaf_size(settings, cloud, kernel));
  settings.split = options.split;
  settings.store = options.store;
  settings.max_memory = options.max_memory;
  settings.threads = resolve_threads(options);
  settings.batching = options.batching;
  settings.bs_aca = options.bs_aca;
  settings.bs_dense = options.bs_dense;
  settings.cloud = cloud;
  settings.square = square;
  settings.symmetric = square && kernel.symmetric();
  return settings;
}

MemoryPlan::MemoryPlan(const Settings& settings, Index free_bytes)
    : explicit_limit_(settings.max_memory && *settings.max_memory <= usable(free_bytes)),
      hard_limit_(explicit_limit_ ? *settings.max_memory : usable(free_bytes)),
      soft_limit_(settings.max_memory ? hard_limit_ : usable_by_default(free_bytes)) {}

void MemoryPlan::require(Index bytes, const char* what) {
  foresee(bytes, what);
  used_ += bytes;
}

void MemoryPlan::foresee(Index bytes, const char* what) const {
  if (bytes <= hard_limit_ - used_) return;
  throw OutOfMemory("the matrix needs at least " + describe_bytes(used_ + bytes) + " with " + what +
                    ", but " + (explicit_limit_ ? "max_memory is " : "free memory allows ") +
                    describe_bytes(hard_limit_) +
                    "; store less (store=\"auto\" or \"none\"), loosen tol or use fewer points");
}

Index MemoryPlan::spare() const { return std::max<Index>(soft_limit_ - used_, 0); }

}  // namespace hmglib
