#include <pthread.h>
#include <sys/mman.h>

#include "runtime/os/system.hpp"

namespace hmglib::os {

void* map_pages(Index bytes) {
  const auto size = static_cast<std::size_t>(bytes);
  void* const memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
  if (memory == MAP_FAILED) return nullptr;
#ifdef MADV_HUGEPAGE
  madvise(memory, size, MADV_HUGEPAGE);
#endif
  return memory;
}

void unmap_pages(void* memory, Index bytes) { munmap(memory, static_cast<std::size_t>(bytes)); }

void prefault([[maybe_unused]] void* memory, [[maybe_unused]] Index bytes) {
#ifdef __linux__
  // MADV_POPULATE_WRITE, which the old headers that wheels are built with do not name. A kernel
  // that lacks the advice refuses it, which does no harm.
  constexpr int kPopulateWrite = 23;
  constexpr std::uintptr_t kStep = 65536;  // a multiple of any page size
  const auto start = reinterpret_cast<std::uintptr_t>(memory);
  const auto begin = (start + kStep - 1) / kStep * kStep;
  const auto end = (start + static_cast<std::uintptr_t>(bytes)) / kStep * kStep;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, kPopulateWrite);
#endif
}

void in_forked_child(void (*handler)()) { pthread_atfork(nullptr, nullptr, handler); }

}  // namespace hmglib::os
