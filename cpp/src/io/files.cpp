#include "io/files.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <filesystem>

#include "runtime/memory.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace io {
namespace {

namespace fs = std::filesystem;

// A choice: few system calls, yet a prompt answer to an interrupt.
constexpr Index kReadBytes = 1 << 22;
// As many as Linux follows in one path.
constexpr int kMostLinks = 40;

/// An open file whose errors name what the caller asked for.
class File {
 public:
  File(const char* verb, const std::string& path)
      : action_(std::string("cannot ") + verb + " " + path) {
    if (path.find('\0') != std::string::npos) throw InvalidArgument("the path has a null byte");
    if (path.empty()) fail(ENOENT);
  }
  ~File() {
    if (descriptor >= 0) ::close(descriptor);
  }
  File(const File&) = delete;
  File& operator=(const File&) = delete;

  [[noreturn]] void fail(int code) const {
    throw FileError(action_, std::error_code(code, std::generic_category()));
  }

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
    if (!S_ISREG(status.st_mode)) throw InvalidArgument(action_ + ": it is not a regular file");
  }

  void read(char* to, Index count) const {
    for (Index done = 0; done < count;) {
      const Index got =
          check([&] { return ::read(descriptor, to + done, std::min(count - done, kReadBytes)); });
      if (got == 0) throw FileFormatError("the file was truncated while it was read");
      done += got;
      poll(static_cast<double>(done) / static_cast<double>(count));
    }
  }

  void write(const char* from, Index count) const {
    for (Index done = 0; done < count;) {
      done += check([&] { return ::write(descriptor, from + done, count - done); });
    }
  }

  int descriptor = -1;

 private:
  std::string action_;
};

/// Where symbolic links lead, so that they stay links.
fs::path follow_links(fs::path path, const File& file) {
  for (int links = 0; links < kMostLinks; ++links) {
    std::error_code no_link;
    const fs::path next = fs::read_symlink(path, no_link);
    if (no_link) return path;
    path = path.parent_path() / next;
  }
  file.fail(ELOOP);
}

fs::path create_temporary(const fs::path& folder, mode_t mode, File& file) {
  static std::atomic<unsigned> serial{0};
  for (;;) {
    const fs::path path =
        folder / (".hmglib-" + std::to_string(getpid()) + "-" + std::to_string(serial++) + ".tmp");
    file.descriptor = ::open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (file.descriptor >= 0) return path;
    if (errno != EEXIST && errno != EINTR) file.fail(errno);
  }
}

/// Makes a rename outlast a power cut, where the file system lets it.
void sync_folder(const fs::path& folder) {
  const int descriptor = ::open((folder / ".").c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return;
  fsync(descriptor);
  ::close(descriptor);
}

}  // namespace

void write_file(const std::vector<Contents>& parts, const std::string& path,
                const Context& context) {
  const Job job(1, context.monitor);
  Job::phase("writing");
  File file("write", path);
  const fs::path target = follow_links(path, file);
  struct stat old{};
  const bool replaces = ::stat(path.c_str(), &old) == 0;
  if (replaces) {
    file.require_regular(old);
    file.check([&] { return access(target.c_str(), W_OK); });
  }
  const mode_t mode = replaces ? old.st_mode & 0777 : 0666;
  const fs::path temporary = create_temporary(target.parent_path(), mode, file);
  try {
    // Undoes the umask, on file systems that have permissions.
    if (replaces) fchmod(file.descriptor, mode);
    const Sink sink = [&](const char* data, Index count) { file.write(data, count); };
    encode(parts, Writer(sink, encode(parts, Writer())));
    file.check([&] { return fsync(file.descriptor); });
    file.check([&] { return ::rename(temporary.c_str(), target.c_str()); });
  } catch (...) {
    unlink(temporary.c_str());
    throw;
  }
  sync_folder(target.parent_path());
}

std::vector<Contents> read_file(const std::string& path, const Context& context) {
  const Job job(1, context.monitor);
  Job::phase("reading");
  File file("read", path);
  // Opening a pipe would otherwise wait for a writer.
  file.descriptor =
      file.check([&] { return ::open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC); });
  struct stat status{};
  file.check([&] { return fstat(file.descriptor, &status); });
  file.require_regular(status);
  const Index size = status.st_size;
  char header[kHeaderBytes];
  file.read(header, std::min(size, kHeaderBytes));
  check_header(header, size);
  if (const Index left = available_memory(); size > left) {
    throw OutOfMemory("the file has " + describe_bytes(size) + ", but free memory allows " +
                      describe_bytes(left));
  }
  const auto buffer = std::make_shared<Buffer>(size);
  file.read(std::copy_n(header, kHeaderBytes, buffer->as<char>()), size - kHeaderBytes);
  std::vector<Contents> parts = decode(buffer->as<char>(), size);
  for (Contents& part : parts) part.snapshot.owner = buffer;
  return parts;
}

}  // namespace io

void save(const HMatrix& matrix, const std::string& path, const Context& context) {
  std::vector<io::Contents> whole;
  whole.push_back(io::capture(matrix, {}, context));
  io::write_file(whole, path, context);
}

HMatrix load(const std::string& path, const LoadOptions& options, const Context& context) {
  io::Contents contents = std::move(io::read_file(path, context)[0]);
  if (contents.coefficient) {
    throw InvalidArgument(path + " holds a complex matrix, which only Python has");
  }
  if (contents.presentation.transposed && !contents.symmetric) {
    throw InvalidArgument(path + " holds the view K.T, which only Python has; save K instead");
  }
  return io::revive(std::move(contents), options, context);
}

}  // namespace hmglib
