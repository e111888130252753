// Parts of strided arrays, and the memory that they span.
#pragma once

#include <functional>
#include <memory>

#include "linalg/stored.hpp"

namespace hmglib {

/// An array, and what keeps it alive.
struct HeldView {
  ConstView view;
  std::shared_ptr<const void> owner;

  /// Of an array that the library made itself.
  View writable() const {
    return hmglib::view(static_cast<double*>(const_cast<void*>(view.data)), view.rows, view.cols,
                        view.device);
  }
};

template <class Void>
auto* address_of(const BasicView<Void>& array, Index row, Index col) {
  using Byte = std::conditional_t<std::is_const_v<Void>, const char, char>;
  const Index at = row * array.row_stride + col * array.col_stride;
  return static_cast<Byte*>(array.data) + at * element_bytes(array.dtype == Dtype::float32);
}

/// Some of an array's rows.
template <class Void>
BasicView<Void> rows_of(BasicView<Void> array, Index first, Index count) {
  array.data = address_of(array, first, 0);
  array.rows = count;
  return array;
}

/// Every `step`-th of its columns from the first on, and so many of them.
template <class Void>
BasicView<Void> columns_of(BasicView<Void> array, Index first, Index count, Index step = 1) {
  array.data = address_of(array, 0, first);
  array.cols = count;
  array.col_stride *= step;
  return array;
}

/// Whether the memory that two arrays span overlaps.
inline bool overlap(const ConstView& a, const ConstView& b) {
  if (a.rows == 0 || b.rows == 0) return false;
  // The lowest address of an array, and the one past its highest.
  const auto span = [](const ConstView& array) {
    const Index row = array.row_stride < 0 ? array.rows - 1 : 0;
    const Index col = array.col_stride < 0 ? array.cols - 1 : 0;
    const char* const last = address_of(array, array.rows - 1 - row, array.cols - 1 - col);
    return std::pair(address_of(array, row, col),
                     last + element_bytes(array.dtype == Dtype::float32));
  };
  return std::less<>()(span(a).first, span(b).second) &&
         std::less<>()(span(b).first, span(a).second);
}

}  // namespace hmglib
