// Regular files that are read whole, or replaced whole. On Windows a path is in UTF-8.
//
// A refusal by the system is a FileError with a code of <cerrno>, on every system.
#pragma once

#include <cerrno>
#include <functional>
#include <string>

#include "hmglib/array.hpp"
#include "hmglib/errors.hpp"

namespace hmglib::os {

/// Reads up to `count` bytes, and returns how many: 0 at the end of the file.
using ReadSome = std::function<Index(char* to, Index count)>;
using WriteAll = std::function<void(const char* from, Index count)>;

/// Keeps the file open during use(size, read).
void with_file(const std::string& path, const std::function<void(Index, const ReadSome&)>& use);

/// Lets fill(write) make a new file beside `path`, and renames it once it is on the disk. Links are
/// followed, and permissions kept. Any exception leaves the old file, and no other.
void replace_file(const std::string& path, const std::function<void(const WriteAll&)>& fill);

/// What the caller asked for, which the errors name.
class FileAction {
 public:
  FileAction(const char* verb, const std::string& path)
      : action_(std::string("cannot ") + verb + " " + path) {
    if (path.find('\0') != std::string::npos) throw InvalidArgument("the path has a null byte");
    if (path.empty()) fail(ENOENT);
  }

  [[noreturn]] void fail(int code) const {
    throw FileError(action_, std::error_code(code, std::generic_category()));
  }
  [[noreturn]] void refuse_irregular() const {
    throw InvalidArgument(action_ + ": it is not a regular file");
  }

 private:
  std::string action_;
};

/// macOS and Windows refuse to move more than 32 bits can count.
inline constexpr Index kMostBytesPerCall = Index{1} << 30;

inline std::string temporary_name(Index process, Index serial) {
  return ".hmglib-" + std::to_string(process) + "-" + std::to_string(serial) + ".tmp";
}

}  // namespace hmglib::os
