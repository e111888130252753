#include "io/words.hpp"

#include <algorithm>
#include <string>

#include "hmglib/errors.hpp"
#include "runtime/threads.hpp"

namespace hmglib::io {
namespace {

using std::to_string;

constexpr char kSignature[] = "\x89HMGLIB\n";
constexpr Index kVersion = 5;
// Bytes between two polls. A choice: few calls of the sink, with a chunk still in the cache.
constexpr Index kChunkBytes = 1 << 18;
// Bytes per step of the checksum. A choice: each takes 1 KiB of tables in the first cache.
constexpr int kSlices = 16;

/// Table s holds the remainder of each byte followed by s zeros.
constexpr auto kRemainders = [] {
  std::array<std::array<std::uint32_t, 256>, kSlices> tables{};
  for (std::uint32_t byte = 0; byte < 256; ++byte) {
    std::uint32_t r = byte;
    for (auto& table : tables) {
      for (int bit = 0; bit < 8; ++bit) r = (r >> 1) ^ (r & 1 ? 0xedb88320 : 0);
      table[byte] = r;
    }
  }
  return tables;
}();

/// Continues the CRC-32 of zlib and PNG.
std::uint32_t crc32(std::uint32_t crc, const char* data, Index count) {
  const auto* byte = reinterpret_cast<const unsigned char*>(data);
  crc = ~crc;
  for (; count >= kSlices; count -= kSlices, byte += kSlices) {
    std::uint32_t next = 0;
    for (int i = kSlices - 1; i >= 4; --i) next ^= kRemainders[kSlices - 1 - i][byte[i]];
    for (int i = 0; i < 4; ++i)
      next ^= kRemainders[kSlices - 1 - i][byte[i] ^ (crc >> 8 * i & 255)];
    crc = next;
  }
  for (; count > 0; --count, ++byte) crc = (crc >> 8) ^ kRemainders[0][*byte ^ (crc & 255)];
  return ~crc;
}

Index word_at(const char* data) {
  Index value;
  std::memcpy(&value, data, kWord);
  return value;
}

}  // namespace

void expect(bool sound, const char* part) {
  if (!sound) throw FileFormatError(std::string("the file is corrupted: bad ") + part);
}

Index version_of(const char* header) { return word_at(header + kWord); }

void check_header(const char* data, Index size) {
  if (size == 0) throw FileFormatError("the file is empty");
  if (std::memcmp(data, kSignature, std::min(size, kWord)) != 0) {
    throw FileFormatError("the file is not a saved hmglib matrix");
  }
  if (size < kHeaderBytes) throw FileFormatError("the file is truncated within its header");
  const Index version = version_of(data), declared = word_at(data + 2 * kWord);
  expect(version >= 1, "version");
  if (version > kVersion) {
    throw FileFormatError("the file has format version " + to_string(version) +
                          ", which is newer than this hmglib's " + to_string(kVersion) +
                          "; upgrade hmglib to read it");
  }
  expect(declared >= kHeaderBytes + kWord && declared % kWord == 0, "size in the header");
  if (size != declared) {
    throw FileFormatError(std::string("the file is ") +
                          (size < declared ? "truncated" : "too long") + ": it has " +
                          to_string(size) + " bytes, but its header says " + to_string(declared));
  }
}

void Writer::start(Index version) {
  bytes(kSignature, kWord);
  integer(version);
  integer(size_);
}

void Writer::bytes(const void* data, Index count) {
  written_ += count;
  for (const char* from = static_cast<const char*>(data); sink_ && count > 0;) {
    const Index part = std::min(count, kChunkBytes - length(pending_));
    pending_.insert(pending_.end(), from, from + part);
    from += part;
    count -= part;
    if (length(pending_) == kChunkBytes) flush();
  }
}

void Writer::pad() {
  const char zeros[kWord] = {};
  bytes(zeros, round_up(written_, kWord) - written_);
}

void Writer::flush() {
  if (!sink_) return;
  checksum_ = crc32(checksum_, pending_.data(), length(pending_));
  sink_(pending_.data(), length(pending_));
  pending_.clear();
  poll(static_cast<double>(written_) / static_cast<double>(size_));
}

Index Writer::finish() {
  flush();
  integer(checksum_);
  flush();
  return written_;
}

Reader::Reader(const char* data, Index size) {
  check_header(data, size);
  next_ = data + kHeaderBytes;
  end_ = data + size - kWord;
  std::uint32_t checksum = 0;
  for (const char* at = data; at < end_;) {
    poll(static_cast<double>(at - data) / static_cast<double>(size));
    const Index part = std::min<Index>(kChunkBytes, end_ - at);
    checksum = crc32(checksum, at, part);
    at += part;
  }
  expect(word_at(end_) == checksum, "checksum");
}

Index Reader::integer(Index least, Index most, const char* part) {
  const Index value = *array<Index>(1, 1, part);
  expect(least <= value && value <= most, part);
  return value;
}

Index Reader::count(Index words, const char* part) {
  return integer(0, (end_ - next_) / kWord / words, part);
}

const char* Reader::take(Index rows, Index cols, Index element, const char* part) {
  Index count = 0;
  expect(!__builtin_mul_overflow(rows, cols, &count) && count <= (end_ - next_) / element, part);
  const char *const start = next_, *const stop = start + count * element;
  next_ += round_up(count * element, kWord);
  expect(std::all_of(stop, next_, [](char c) { return c == 0; }), "padding");
  return start;
}

}  // namespace hmglib::io
