// Blocks of kernel values, in two passes over the cache: squared distances, then the formula.
//
// Apart, each pass has all the registers, and the second runs on across the ends of short rows.
#pragma once

#include "backends/cpu/simd/vector_math.hpp"
#include "kernels/factors.hpp"
#include "linalg/simd.hpp"

namespace hmglib {
namespace {

template <int height, bool weighted, class T>
HMGLIB_INLINE void distance_rows(Metric metric, Points<T> rows, Points<T> cols, T* out,
                                 Index stride) {
  using V = Vector<T>;
  constexpr int kLanes = kBytes / sizeof(T), kSpan = kPad / kLanes, kCount = height * kSpan;
  for (Index j = 0; j < cols.count; j += kPad) {
    const T *x = rows.data, *y = cols.data + j;
    const auto difference = [&](int i, int axis) HMGLIB_STEP {
      const V plain = load<V>(y + i % kSpan * kLanes) - x[i / kSpan];
      return weighted ? plain * static_cast<T>(metric.weights[axis]) : plain;
    };
    V r2[kCount];
    HMGLIB_UNROLL
    for (int i = 0; i < kCount; ++i) r2[i] = difference(i, 0) * difference(i, 0);
    for (int axis = 1; axis < metric.dimension; ++axis) {
      x += rows.stride;
      y += cols.stride;
      HMGLIB_UNROLL
      for (int i = 0; i < kCount; ++i) r2[i] += difference(i, axis) * difference(i, axis);
    }
    HMGLIB_UNROLL
    for (int i = 0; i < kCount; ++i)
      store(out + i / kSpan * stride + j + i % kSpan * kLanes, r2[i]);
  }
}

template <bool weighted, class T>
void squared_distances(Metric metric, Points<T> rows, Points<T> cols, T* out, Index stride) {
  Index i = 0;
  for (; i + 4 <= rows.count; i += 4) {
    distance_rows<4, weighted>(metric, rows.part(i, 4), cols, out + i * stride, stride);
  }
  for (; i < rows.count; ++i) {
    distance_rows<1, weighted>(metric, rows.part(i, 1), cols, out + i * stride, stride);
  }
}

/// Applies the formula to `count` vectors at a time while they fit. Returns where it stopped.
template <Shape shape, int count, class T>
HMGLIB_INLINE T* apply_to_packs(const Formula& formula, T* at, T* end) {
  using Math = VectorMath<T, count>;
  using Values = Pack<T, count>;
  constexpr Index kStep = count * kBytes / sizeof(T);
  // Roots are slow but have a unit of their own, so they are taken one step ahead.
  const auto take_roots = [=](T* first) HMGLIB_STEP {
    if (end - first >= kStep) Math::sqrt(Values::from(first)).write(first);
  };
  if constexpr (kHalfIntegerMatern<shape>) take_roots(at);
  for (; end - at >= kStep; at += kStep) {
    if constexpr (kHalfIntegerMatern<shape>) {
      take_roots(at + kStep);
      half_integer_matern<shape, Math>(Values::from(at)).write(at);
    } else {
      radial<shape, Math>(formula, Values::from(at)).write(at);
    }
  }
  return at;
}

template <Shape shape, class T>
__attribute__((noinline)) void apply_formula(Formula formula, T* at, T* end) {
  // The Matern table is read lane by lane, so it gains nothing from several vectors.
  if constexpr (shape != Shape::matern) at = apply_to_packs<shape, 4>(formula, at, end);
  apply_to_packs<shape, 1>(formula, at, end);
}

template <Shape shape, class T>
void apply_rate(Formula formula, T* at, T* end) {
  for (; at < end; at += kBytes / sizeof(T)) {
    rate<shape, VectorMath<T, 1>>(formula, Pack<T, 1>::from(at)).write(at);
  }
}

template <class T>
void apply_simple_formula(const Formula& formula, T* begin, T* end) {
  visit_factor_shape(formula.shape, [&](auto shape) {
    constexpr Shape kShape = decltype(shape)::value;
    return formula.is_rate ? &apply_rate<kShape, T> : &apply_formula<kShape, T>;
  })(formula, begin, end);
}

/// A composite kernel takes so many entries at a time, so that its buffers stay in the first cache.
constexpr Index kChunk = 512;

/// Writes a composite kernel's values to `sum`, which holds whole vectors, a factor at a time.
/// own_squares(factor, to) gives a factor's squared distances, before any radial wrapping, or its
/// values if it is an offset.
template <class T, class OwnSquares>
void compose(const Formula& formula, T* sum, Index count, OwnSquares own_squares) {
  using Math = VectorMath<T, 1>;
  using Values = Pack<T, 1>;
  using V = Vector<T>;
  constexpr Index kLanes = kBytes / sizeof(T);
  alignas(kBytes) T product[kChunk], further[kChunk];
  for (Index i = 0; i < count; i += kLanes) store(sum + i, splat<V>(T(formula.parameter)));
  T* values = product;
  for (int f = 0; f < formula.factor_count; ++f) {
    const Factor& factor = formula.factors[f];
    own_squares(factor, values);
    const auto chord = T(factor.distance.chord), coefficient = T(factor.coefficient);
    for (Index i = 0; factor.distance.wrap == Wrap::radial && i < count; i += kLanes) {
      (chord * sine_squared<Math>(Math::sqrt(Values::from(values + i)))).write(values + i);
    }
    if (factor.axis < 0) apply_simple_formula(factor.formula, values, values + count);
    for (Index i = 0; values == further && i < count; i += kLanes) {
      store(product + i, load<V>(product + i) * load<V>(further + i));
    }
    for (Index i = 0; factor.ends_term && i < count; i += kLanes) {
      store(sum + i, load<V>(sum + i) + coefficient * load<V>(product + i));
    }
    values = factor.ends_term ? product : further;
  }
}

template <class T>
HMGLIB_INLINE void scale_to(const T* from, Index count, T factor, T* to) {
  for (Index i = 0; i < count; i += kBytes / sizeof(T)) {
    store(to + i, factor * load<Vector<T>>(from + i));
  }
}

template <class T>
__attribute__((noinline)) void apply_composite(const Formula& formula, T* at, T* end) {
  alignas(kBytes) T r2[kChunk];
  for (; at < end; at += kChunk) {
    const Index count = lesser<Index>(kChunk, end - at);
    scale_to(at, count, T(1), r2);
    compose(formula, at, count,
            [&](const Factor& own, T* to) { scale_to(r2, count, T(own.distance.stretch), to); });
  }
}

template <class T>
void apply_any_formula(const Formula& formula, T* begin, T* end) {
  formula.shape == Shape::composite ? apply_composite(formula, begin, end)
                                    : apply_simple_formula(formula, begin, end);
}

template <class T>
void zero_padding(T* out, Index stride, Index m, Index n) {
  using V = Vector<T>;
  constexpr Index kLanes = kBytes / sizeof(T);
  V lanes{};
  for (int lane = 0; lane < kLanes; ++lane) lanes[lane] = static_cast<T>(lane);
  for (Index j = n / kLanes * kLanes; j < round_up(n, kPad); j += kLanes) {
    const auto keep = lanes < static_cast<T>(n - j);
    for (Index i = 0; i < m; ++i) {
      store(out + i * stride + j, keep ? load<V>(out + i * stride + j) : V{});
    }
  }
}

/// Σ_k u_k² or chord Σ_k sin²(π u_k), with u = M (x - y).
template <bool wrapped>
void mapped_squares(const Distance& own, int d, Points<double> rows, Points<double> cols,
                    double* out, Index stride) {
  using Values = Pack<double, kPad / kDoubles>;
  for (Index i = 0; i < rows.count; ++i) {
    for (Index j = 0; j < cols.count; j += kPad) {
      const double* entry = own.matrix;
      Values sum{};
      for (int k = 0; k < d; ++k) {
        Values u{};
        for (int a = own.rotated ? 0 : k; a < (own.rotated ? d : k + 1); ++a) {
          const Values y = Values::from(cols.data + a * cols.stride + j);
          u = u + *entry++ * (y - rows.data[a * rows.stride + i]);
        }
        sum = sum +
              (wrapped ? own.chord * sine_squared<VectorMath<double, kPad / kDoubles>>(u) : u * u);
      }
      sum.write(out + i * stride + j);
    }
  }
}

/// Knowing that the distance is `plain`, with no rotation or wrapping, saves most of the time.
template <bool plain>
void mapped_offsets(const Factor& factor, int d, Points<double> rows, Points<double> cols,
                    double* out, Index stride) {
  using Math = VectorMath<double, kPad / kDoubles>;
  const Distance own = plain ? Distance{factor.distance.matrix} : factor.distance;
  const int axis = factor.axis;
  for (Index i = 0; i < rows.count; ++i) {
    for (Index j = 0; j < cols.count; j += kPad) {
      offset<Math>(own, d, axis, [&](int b) HMGLIB_STEP {
        return rows.data[b * rows.stride + i] - Math::Value::from(cols.data + b * cols.stride + j);
      }).write(out + i * stride + j);
    }
  }
}

/// A composite kernel that is not radial, in tiles of a chunk.
__attribute__((noinline)) void evaluate_from_points(const Formula& formula, Metric metric,
                                                    const Points<double>& rows,
                                                    const Points<double>& cols, double* out,
                                                    Index stride) {
  const Index columns = rows.count < 4 ? kChunk : kChunk / 4;
  const auto distances =
      metric.weights ? squared_distances<true, double> : squared_distances<false, double>;
  alignas(kBytes) double r2[kChunk], tile[kChunk];
  for (Index j = 0; j < cols.count; j += columns) {
    const Points<double> band = cols.part(j, lesser(columns, cols.count - j));
    const Index width = round_up(band.count, kPad), height = kChunk / width;
    for (Index i = 0; i < rows.count; i += height) {
      const Points<double> some = rows.part(i, lesser(height, rows.count - i));
      bool has_r2 = false;
      compose(formula, tile, some.count * width, [&](const Factor& factor, double* to) {
        const Distance& own = factor.distance;
        if (factor.axis >= 0) {
          const bool plain = !own.rotated && own.wrap == Wrap::none;
          (plain ? mapped_offsets<true> : mapped_offsets<false>)(factor, metric.dimension, some,
                                                                 band, to, width);
        } else if (!own.matrix) {
          if (!has_r2) distances(metric, some, band, r2, width);
          has_r2 = true;
          scale_to(r2, some.count * width, own.stretch, to);
        } else if (own.wrap == Wrap::per_axis) {
          mapped_squares<true>(own, metric.dimension, some, band, to, width);
        } else if (own.rotated) {
          mapped_squares<false>(own, metric.dimension, some, band, to, width);
        } else {
          squared_distances<true>({metric.dimension, own.matrix}, some, band, to, width);
        }
      });
      zero_padding(tile, width, some.count, band.count);
      for (Index r = 0; r < some.count; ++r) {
        scale_to(tile + r * width, width, 1.0, out + (i + r) * stride + j);
      }
    }
  }
}

template <class T>
void evaluate(const Formula& formula, Metric metric, const Points<T>& rows, const Points<T>& cols,
              T* out, Index stride) {
  if constexpr (std::is_same_v<T, double>) {
    if (!formula.is_radial) return evaluate_from_points(formula, metric, rows, cols, out, stride);
  }
  constexpr Index kColumns = 512;
  const auto distances = metric.weights ? squared_distances<true, T> : squared_distances<false, T>;
  for (Index j = 0; j < cols.count; j += kColumns) {
    const Points<T> band = cols.part(j, lesser(kColumns, cols.count - j));
    const Index width = round_up(band.count, kPad), height = kColumns / width * 4;
    for (Index i = 0; i < rows.count; i += height) {
      const Index count = lesser(height, rows.count - i), run = width == stride ? count : 1;
      T* const tile = out + i * stride + j;
      distances(metric, rows.part(i, count), band, tile, stride);
      for (Index r = 0; r < count; r += run) {
        apply_any_formula(formula, tile + r * stride, tile + r * stride + run * width);
      }
      zero_padding(tile, stride, count, band.count);
    }
  }
}

}  // namespace
}  // namespace hmglib
