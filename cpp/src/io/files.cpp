#include "io/files.hpp"

#include <algorithm>

#include "runtime/memory.hpp"
#include "runtime/os/file.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace io {
namespace {

// A choice: few system calls, yet a prompt answer to an interrupt.
constexpr Index kReadBytes = 1 << 22;

void read_exactly(const os::ReadSome& read_some, char* to, Index count) {
  for (Index done = 0; done < count;) {
    const Index got = read_some(to + done, std::min(count - done, kReadBytes));
    if (got == 0) throw FileFormatError("the file was truncated while it was read");
    done += got;
    poll(static_cast<double>(done) / static_cast<double>(count));
  }
}

/// The bytes of a file that has a sound header, and their number.
std::pair<std::shared_ptr<Buffer>, Index> read_bytes(const std::string& path) {
  std::pair<std::shared_ptr<Buffer>, Index> result;
  os::with_file(path, [&](Index size, const os::ReadSome& read_some) {
    char header[kHeaderBytes];
    read_exactly(read_some, header, std::min(size, kHeaderBytes));
    check_header(header, size);
    if (const Index left = available_memory(); size > left) {
      throw OutOfMemory("the file has " + describe_bytes(size) + ", but free memory allows " +
                        describe_bytes(left));
    }
    result = {std::make_shared<Buffer>(size), size};
    char* const rest = std::copy_n(header, kHeaderBytes, result.first->as<char>());
    read_exactly(read_some, rest, size - kHeaderBytes);
  });
  return result;
}

}  // namespace

void write_file(const std::vector<Contents>& parts, const std::string& path,
                const Context& context) {
  const Job job(1, context.monitor);
  Job::phase("writing");
  os::replace_file(path,
                   [&](const Sink& sink) { encode(parts, Writer(sink, encode(parts, Writer()))); });
}

std::vector<Contents> read_file(const std::string& path, const Context& context) {
  const Job job(1, context.monitor);
  Job::phase("reading");
  const auto [buffer, size] = read_bytes(path);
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
