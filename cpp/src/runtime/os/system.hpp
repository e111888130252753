// What the library asks of the operating system and the processor, apart from files.
//
// This folder alone includes the system's headers. Linux builds linux.cpp, control_groups.cpp and
// posix*.cpp; macOS builds macos.cpp and posix*.cpp; Windows builds windows*.cpp.
#pragma once

#include "hmglib/array.hpp"

namespace hmglib::os {

/// The cores that this process may run on, within its container's quota. Below 1 if unknown.
int usable_cores();

/// Bytes that this process can still get without swapping. It may be negative beyond a limit.
Index free_memory();

/// Fresh pages, huge ones where the system offers them to any process, or null.
void* map_pages(Index bytes);
void unmap_pages(void* memory, Index bytes);

/// See runtime/memory.hpp. Only Linux has such a call.
void prefault(void* memory, Index bytes);

/// Has each child that this process forks call `handler` first. Windows never forks.
void in_forked_child(void (*handler)());

enum class VectorLevel { baseline, avx2, avx512 };

/// The widest vectors that the processor has, and that the system saves between threads.
VectorLevel vector_level();

/// Tells the processor that this thread is in a busy wait.
void spin_hint();

}  // namespace hmglib::os
