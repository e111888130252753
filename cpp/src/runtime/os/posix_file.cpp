#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstdio>
#include <filesystem>

#include "runtime/os/file.hpp"

namespace hmglib::os {
namespace {

namespace fs = std::filesystem;

// As many as Linux follows in one path.
constexpr int kMostLinks = 40;

class PosixFile : public FileAction {
 public:
  using FileAction::FileAction;
  ~PosixFile() {
    if (descriptor >= 0) ::close(descriptor);
  }
  PosixFile(const PosixFile&) = delete;
  PosixFile& operator=(const PosixFile&) = delete;

  /// The result of a system call, which is repeated if a signal interrupts it.
  template <class Call>
  auto check(Call call) const {
    for (;;) {
      const auto result = call();
      if (result >= 0) return result;
      if (errno != EINTR) fail(errno);
    }
  }

  void require_regular(const struct stat& status) const {
    if (S_ISDIR(status.st_mode)) fail(EISDIR);
    if (!S_ISREG(status.st_mode)) refuse_irregular();
  }

  fs::path create_temporary(const fs::path& folder, mode_t mode) {
    static std::atomic<Index> serial{0};
    for (;;) {
      const fs::path path = folder / temporary_name(getpid(), serial++);
      descriptor = ::open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
      if (descriptor >= 0) return path;
      if (errno != EEXIST && errno != EINTR) fail(errno);
    }
  }

  int descriptor = -1;
};

/// Where symbolic links lead, so that they stay links.
fs::path follow_links(fs::path path, const FileAction& action) {
  for (int links = 0; links < kMostLinks; ++links) {
    std::error_code no_link;
    const fs::path next = fs::read_symlink(path, no_link);
    if (no_link) return path;
    path = path.parent_path() / next;
  }
  action.fail(ELOOP);
}

int sync_to_disk(int descriptor) {
#ifdef F_FULLFSYNC
  // On macOS, fsync leaves the data in the drive's cache. Not every file system offers this.
  if (fcntl(descriptor, F_FULLFSYNC) != -1) return 0;
#endif
  return fsync(descriptor);
}

/// Makes a rename outlast a power cut, where the file system lets it.
void sync_folder(const fs::path& folder) {
  const int descriptor = ::open((folder / ".").c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return;
  sync_to_disk(descriptor);
  ::close(descriptor);
}

}  // namespace

void with_file(const std::string& path, const std::function<void(Index, const ReadSome&)>& use) {
  PosixFile file("read", path);
  // Opening a pipe would otherwise wait for a writer.
  file.descriptor =
      file.check([&] { return ::open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC); });
  struct stat status{};
  file.check([&] { return fstat(file.descriptor, &status); });
  file.require_regular(status);
  use(status.st_size, [&](char* to, Index count) -> Index {
    return file.check(
        [&] { return ::read(file.descriptor, to, std::min(count, kMostBytesPerCall)); });
  });
}

void replace_file(const std::string& path, const std::function<void(const WriteAll&)>& fill) {
  PosixFile file("write", path);
  const fs::path target = follow_links(path, file);
  struct stat old{};
  const bool replaces = ::stat(path.c_str(), &old) == 0;
  if (replaces) {
    file.require_regular(old);
    file.check([&] { return access(target.c_str(), W_OK); });
  }
  const mode_t mode = replaces ? old.st_mode & 0777 : 0666;
  const fs::path temporary = file.create_temporary(target.parent_path(), mode);
  try {
    // Undoes the umask, on file systems that have permissions.
    if (replaces) fchmod(file.descriptor, mode);
    fill([&](const char* from, Index count) {
      for (Index done = 0; done < count;) {
        done += file.check([&] {
          return ::write(file.descriptor, from + done, std::min(count - done, kMostBytesPerCall));
        });
      }
    });
    file.check([&] { return sync_to_disk(file.descriptor); });
    file.check([&] { return ::rename(temporary.c_str(), target.c_str()); });
  } catch (...) {
    unlink(temporary.c_str());
    throw;
  }
  sync_folder(target.parent_path());
}

}  // namespace hmglib::os
