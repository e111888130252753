// A job object is to Windows what a control group is to Linux: containers and batch systems set
// their limits on it.
#include <windows.h>

#include <algorithm>
#include <bitset>

#include "runtime/os/system.hpp"
#include "runtime/portable.hpp"

namespace hmglib::os {

int usable_cores() {
  const int all = static_cast<int>(GetActiveProcessorCount(ALL_PROCESSOR_GROUPS));
  // The mask covers one group of at most 64 cores, and is empty if the process spans several.
  DWORD_PTR own = 0, group = 0;
  GetProcessAffinityMask(GetCurrentProcess(), &own, &group);
  const int cores = own ? static_cast<int>(std::bitset<64>(own).count()) : all;

  // The flags ENABLE and HARD_CAP, and a rate in hundredths of a percent of all cores.
  constexpr DWORD kCapped = 0x1 | 0x4, kWhole = 10000;
  JOBOBJECT_CPU_RATE_CONTROL_INFORMATION quota{};
  if (QueryInformationJobObject(nullptr, JobObjectCpuRateControlInformation, &quota, sizeof quota,
                                nullptr) &&
      (quota.ControlFlags & kCapped) == kCapped) {
    return std::min(cores, static_cast<int>(divide_up(Index{quota.CpuRate} * all, kWhole)));
  }
  return cores;
}

Index free_memory() {
  MEMORYSTATUSEX status{};
  status.dwLength = sizeof status;
  GlobalMemoryStatusEx(&status);
  // The "page file" is what this process may still commit.
  auto left = static_cast<Index>(std::min(status.ullAvailPhys, status.ullAvailPageFile));

  JOBOBJECT_EXTENDED_LIMIT_INFORMATION job{};
  if (QueryInformationJobObject(nullptr, JobObjectExtendedLimitInformation, &job, sizeof job,
                                nullptr) &&
      (job.BasicLimitInformation.LimitFlags & JOB_OBJECT_LIMIT_JOB_MEMORY)) {
    // This record has the job's peak and not its present use, so the answer errs on the low side.
    left = std::min(left, static_cast<Index>(job.JobMemoryLimit - job.PeakJobMemoryUsed));
  }
  return left;
}

// Large pages need a privilege that users do not have by default.
void* map_pages(Index bytes) {
  return VirtualAlloc(nullptr, static_cast<SIZE_T>(bytes), MEM_RESERVE | MEM_COMMIT,
                      PAGE_READWRITE);
}

void unmap_pages(void* memory, Index) { VirtualFree(memory, 0, MEM_RELEASE); }

void prefault(void*, Index) {}

void in_forked_child(void (*)()) {}

}  // namespace hmglib::os
