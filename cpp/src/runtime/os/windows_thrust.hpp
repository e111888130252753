// Comes before Thrust's headers on Windows. Unless the compiler is MSVC, they name this function,
// which Windows lacks. Nothing calls it, so it is not defined.
#pragma once

#include <cstddef>

extern "C" void* aligned_alloc(std::size_t alignment, std::size_t bytes);
