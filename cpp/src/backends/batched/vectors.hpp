// The caller's arrays on their way into tree order and back.
#pragma once

#include "backends/batched/entries.hpp"
#include "core/mixing.hpp"
#include "hmglib/errors.hpp"

namespace hmglib::HMGLIB_SPACE {

/// The most vectors that one launch serves.
inline constexpr int kGroup = 8;

/// `width` vectors, one after the other.
struct Vectors {
  double* data;
  Index length, width;

  HMGLIB_HD double& operator()(Index i, Index k) const { return data[k * length + i]; }
  /// Up to kGroup of them, from the given one on.
  Vectors group(Index first) const {
    return {data + first * length, length, lesser(width - first, Index{kGroup})};
  }
};

struct OwnedVectors {
  /// Zeros.
  OwnedVectors(Index length, Index width)
      : OwnedVectors(Array<double>(length * width), length, width) {}
  OwnedVectors(Array<double> elements, Index length, Index width)
      : storage(std::move(elements)), view{storage.data(), length, width} {}

  /// For a caller that writes each element before any is read.
  static OwnedVectors uninitialised(Index length, Index width) {
    return {Array<double>::uninitialised(length * width), length, width};
  }

  Array<double> storage;
  Vectors view;
};

/// y += M x or y += M^T x. Both are in tree order, and extended if there are nested bases.
///
/// Blocks add to y[0] as they stand, and to y[1] transposed. Each element takes its terms one by
/// one in the order of the blocks, so its bits do not depend on how those are batched or stored.
struct Product {
  Vectors x, y[2];

  bool adds_to(int side) const { return y[side].length > 0; }
};

/// to += from.
inline void add_vectors(Vectors from, Vectors to) {
  launch(from.length * from.width, [=] HMGLIB_HD(Index t) { to.data[t] += from.data[t]; });
}

/// A caller's array where launches can read it: itself, or a copy if it is on the host.
class Readable {
 public:
  explicit Readable(ConstView array) : view_(array) {
    if (!kSeparateMemory || array.device != kHost) return;
    std::vector<double> packed(array.rows * array.cols);
    for (Index i = 0; i < array.rows; ++i) {
      if (i % 65536 == 0) poll();
      for (Index k = 0; k < array.cols; ++k) packed[i * array.cols + k] = read(array, i, k);
    }
    copy_ = Array<double>(std::move(packed));
    view_ = hmglib::view(copy_.data(), array.rows, array.cols);
  }

  ConstView view() const { return view_; }

 private:
  Array<double> copy_;
  ConstView view_;
};

inline void expect_on(int device, ConstView array, const char* name) {
  if (array.device == kHost || array.device == device) return;
  throw InvalidArgument(std::string(name) + " is on CUDA device " + std::to_string(array.device) +
                        ", but the matrix is on device " + std::to_string(device));
}

/// Some rows of an array that launches can read, one after the other.
inline Array<double> gather_rows(ConstView array, const Array<Index>& which) {
  const Index* const row = which.data();
  return tabulate<double>(which.size() * array.cols, [=] HMGLIB_HD(Index t) {
    return read(array, row[t / array.cols], t % array.cols);
  });
}

/// The rows of `v` in a tree's `order`, or as they stand if it is null, and zeros up to `length`.
inline OwnedVectors load_vectors(ConstView v, const Index* order, Index length) {
  const Readable readable(v);
  auto loaded = OwnedVectors::uninitialised(length, v.cols);
  const ConstView from = readable.view();
  const Vectors to = loaded.view;
  launch(length, to.width, [=] HMGLIB_HD(Index i) {
    for (Index k = 0; k < to.width; ++k) {
      to(i, k) = i < from.rows ? read(from, order ? order[i] : i, k) : 0;
    }
  });
  return loaded;
}

/// out = scale * y, with `order` undone unless it is null.
inline void store_vectors(Vectors y, const Index* order, double scale, View out) {
  const bool staged = kSeparateMemory && out.device == kHost;
  auto stage = Array<double>::uninitialised(staged ? out.rows * out.cols : 0);
  const View to = staged ? view(stage.data(), out.rows, out.cols) : out;
  launch(out.rows, y.width, [=] HMGLIB_HD(Index i) {
    for (Index k = 0; k < y.width; ++k) write(to, order ? order[i] : i, k, scale * y(i, k));
  });
  if (!staged) return;
  const auto packed = stage.to_host();
  for (Index i = 0; i < out.rows; ++i) {
    for (Index k = 0; k < out.cols; ++k) write(out, i, k, packed[i * out.cols + k]);
  }
}

/// See mixing.hpp.
inline void mix_rows(const std::vector<MixingTerm>& terms, ConstView table, ConstView in,
                     View out) {
  const Array<MixingTerm> list(terms);
  const MixingTerm* const term = list.data();
  const Index count = list.size();
  const Readable readable_table(table), readable_in(in);
  const ConstView factors = readable_table.view(), from = readable_in.view();
  const auto mixed = OwnedVectors::uninitialised(out.rows, out.cols);
  const Vectors to = mixed.view;
  launch(to.length, count, [=] HMGLIB_HD(Index i) {
    mix_row(term, count, factors, from, i, to.width,
            [&](Index c, double value) { to(i, c) = value; });
  });
  store_vectors(to, nullptr, 1, out);
}

}  // namespace hmglib::HMGLIB_SPACE
