// The contents of a matrix, to and from the file system.
#pragma once

#include <string>

#include "io/contents.hpp"

namespace hmglib::io {

/// Writes a new file beside `path`, and renames it once it is on the disk.
void write_file(const std::vector<Contents>& parts, const std::string& path,
                const Context& context);

/// The result owns what it points to.
std::vector<Contents> read_file(const std::string& path, const Context& context);

}  // namespace hmglib::io
