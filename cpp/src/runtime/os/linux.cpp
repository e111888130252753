#include <sched.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>

#include "runtime/os/control_groups.hpp"
#include "runtime/os/system.hpp"

namespace hmglib::os {

int usable_cores() {
  cpu_set_t allowed;
  const int cores = sched_getaffinity(0, sizeof allowed, &allowed) == 0
                        ? CPU_COUNT(&allowed)
                        : static_cast<int>(sysconf(_SC_NPROCESSORS_ONLN));
  static const double quota = control_groups().core_quota().value_or(0);
  return quota > 0 ? std::min(cores, static_cast<int>(std::ceil(quota))) : cores;
}

Index free_memory() {
  const Index page = sysconf(_SC_PAGESIZE);
  Index left = read_number("/proc/meminfo", "MemAvailable:").value_or(-1) * 1024;
  if (left < 0) left = sysconf(_SC_PHYS_PAGES) * page / 2;
  left = std::min(left, control_groups().memory_left().value_or(left));
  rlimit limit{};
  if (getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY) {
    const Index mapped = read_number("/proc/self/statm").value_or(0) * page;
    left = std::min(left, static_cast<Index>(limit.rlim_cur) - mapped);
  }
  return left;
}

}  // namespace hmglib::os
