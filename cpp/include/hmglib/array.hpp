// Non-owning views of the caller's points and vectors.
#pragma once

#include <cstdint>
#include <type_traits>

namespace hmglib {

using Index = std::int64_t;

enum class Dtype { float32, float64 };

/// The `device` of an array in host memory. CUDA devices count from 0.
inline constexpr int kHost = -1;

/// A strided matrix. A row is one point, or one entry of each of `cols` vectors.
template <class Void>
struct BasicView {
  Void* data = nullptr;
  Dtype dtype = Dtype::float64;
  Index rows = 0;
  Index cols = 1;
  Index row_stride = 1;  ///< in elements; may be negative
  Index col_stride = 1;
  int device = kHost;

  template <class Other, class = std::enable_if_t<std::is_same_v<Other, const Void>>>
  operator BasicView<Other>() const {
    return {data, dtype, rows, cols, row_stride, col_stride, device};
  }
};

using View = BasicView<void>;
using ConstView = BasicView<const void>;

/// Views a contiguous row-major array of float or double.
template <class T>
auto view(T* data, Index rows, Index cols = 1, int device = kHost) {
  using Scalar = std::remove_const_t<T>;
  static_assert(std::is_same_v<Scalar, float> || std::is_same_v<Scalar, double>);
  constexpr Dtype dtype = std::is_same_v<Scalar, float> ? Dtype::float32 : Dtype::float64;
  using Result = std::conditional_t<std::is_const_v<T>, ConstView, View>;
  return Result{data, dtype, rows, cols, cols, 1, device};
}

}  // namespace hmglib
