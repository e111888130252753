// The check of an argument.
#pragma once

#include "hmglib/errors.hpp"

namespace hmglib {

inline void expect(bool condition, const char* message) {
  if (!condition) throw InvalidArgument(message);
}

}  // namespace hmglib
