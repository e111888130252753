#include "runtime/memory.hpp"

#include <algorithm>
#include <cstdio>
#include <new>

#include "hmglib/errors.hpp"
#include "runtime/os/system.hpp"
#include "runtime/portable.hpp"

namespace hmglib {
namespace {

constexpr Index kCacheLine = 64;
constexpr std::align_val_t kOnCacheLine{kCacheLine};
// The sizes below are choices.
// A mapping gets huge pages and goes back to the system when freed, but costs system calls.
constexpr Index kMappedFrom = Index{1} << 20;
// An arena doubles between these. Larger buffers are fewer, and leave more unused at the end.
constexpr Index kSmallestArenaBuffer = Index{64} << 10, kLargestArenaBuffer = Index{64} << 20;

}  // namespace

Index available_memory() { return std::max<Index>(os::free_memory(), 0); }

std::string describe_bytes(Index bytes) {
  const char* const units[] = {"bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  double amount = static_cast<double>(bytes);
  int unit = 0;
  for (; amount >= 1024; amount /= 1024) ++unit;
  char text[32];
  std::snprintf(text, sizeof text, "%.*f %s", unit > 0, amount, units[unit]);
  return text;
}

void prefault(void* memory, Index bytes) { os::prefault(memory, bytes); }

Buffer::Buffer(Index bytes) {
  bytes = round_up(std::max<Index>(bytes, 1), kCacheLine);
  void* const memory = bytes < kMappedFrom ? operator new(static_cast<std::size_t>(bytes),
                                                          kOnCacheLine, std::nothrow)
                                           : os::map_pages(bytes);
  if (!memory) throw OutOfMemory("cannot allocate " + describe_bytes(bytes) + " of host memory");
  memory_ = {memory, Release{bytes}};
}

void Buffer::Release::operator()(void* memory) const {
  if (bytes < kMappedFrom) {
    operator delete(memory, kOnCacheLine);
  } else {
    os::unmap_pages(memory, bytes);
  }
}

void* Arena::allocate(Index bytes) {
  bytes = round_up(bytes, kCacheLine / 2);
  const std::lock_guard<std::mutex> lock(mutex_);
  if (buffers_.empty() || filled_ + bytes > buffers_.back().bytes()) {
    buffers_.emplace_back(
        std::max(bytes, std::clamp<Index>(used_, kSmallestArenaBuffer, kLargestArenaBuffer)));
    filled_ = 0;
  }
  used_ += bytes;
  filled_ += bytes;
  return buffers_.back().as<char>() + (filled_ - bytes);
}

std::unique_ptr<Buffer> BufferCache::take() {
  Buffer* const kept = kept_.exchange(nullptr);
  return std::unique_ptr<Buffer>(kept ? kept : new Buffer);
}

void BufferCache::keep(std::unique_ptr<Buffer> buffer, Index most) {
  if (buffer->bytes() <= most) delete kept_.exchange(buffer.release());
}

}  // namespace hmglib
