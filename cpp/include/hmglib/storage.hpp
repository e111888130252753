// Matrices in files.
#pragma once

#include <optional>
#include <string>

#include "hmglib/hmatrix.hpp"

namespace hmglib {

struct LoadOptions {
  /// A file holds no code, so a custom kernel must be given again. It is checked against the file.
  std::optional<Kernel> kernel = {};
  std::optional<std::string> backend = {};  ///< "cpu" by default
  std::optional<int> threads = {};
  std::optional<Store> store = {};       ///< by default, as saved
  std::optional<Index> max_memory = {};  ///< by default, as saved
};

/// Replaces the file at `path` in one step, or throws FileError and leaves it as it was.
void save(const HMatrix& matrix, const std::string& path, const Context& context = {});

/// Throws FileError if the file cannot be read, and FileFormatError if it is not a sound one.
HMatrix load(const std::string& path, const LoadOptions& options = {}, const Context& context = {});

}  // namespace hmglib
