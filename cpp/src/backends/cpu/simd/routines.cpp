// Compiled once per instruction set, with HMGLIB_ISA set to its name.
#include "backends/cpu/simd/kernel_values.hpp"
#include "backends/cpu/simd/triangular.hpp"

namespace hmglib {
namespace {

template <bool forward, bool backward, bool stream, int height, class T>
HMGLIB_INLINE void gemv_rows(const T* a, Index stride, Index n, const double* x, double* y,
                             const double* w, double* z) {
  // Stored blocks follow each other in memory, so what comes after these rows is needed next.
  constexpr Index kAhead = 1024;
  const char* ahead = reinterpret_cast<const char*>(a + height * stride) + kAhead;
  Doubles sums[height] = {}, factors[height] = {};
  if constexpr (backward) {
    HMGLIB_UNROLL
    for (int i = 0; i < height; ++i) factors[i] = splat<Doubles>(w[i]);
  }
  for (Index start = 0; start < n; start += kPad) {
    constexpr Index kStep = height * kPad * sizeof(T);
    HMGLIB_UNROLL
    for (Index line = 0; stream && line < kStep; line += 64) __builtin_prefetch(ahead + line);
    ahead += kStep;
    HMGLIB_UNROLL
    for (Index offset = 0; offset < kPad; offset += kDoubles) {
      const Index j = start + offset;
      const Doubles in = forward ? load<Doubles>(x + j) : Doubles{};
      Doubles out = backward ? load<Doubles>(z + j) : Doubles{};
      HMGLIB_UNROLL
      for (int i = 0; i < height; ++i) {
        const Doubles entries = load_doubles(a + i * stride + j);
        if constexpr (forward) sums[i] += entries * in;
        if constexpr (backward) out += entries * factors[i];
      }
      if constexpr (backward) store(z + j, out);
    }
  }
  if constexpr (forward) {
    HMGLIB_UNROLL
    for (int i = 0; i < height; ++i) y[i] += sum_lanes(sums[i]);
  }
}

template <bool forward, bool backward, bool stream, class T>
void gemv_sides(const T* a, Index stride, Index m, Index n, const double* x, double* y,
                const double* w, double* z) {
  const auto rows = [&](auto height, Index i) __attribute__((always_inline)) {
    gemv_rows<forward, backward, stream, height>(a + i * stride, stride, n, x, forward ? y + i : y,
                                                 backward ? w + i : w, z);
  };
  Index i = 0;
  for (; i + 4 <= m; i += 4) rows(std::integral_constant<int, 4>(), i);
  if (m & 2) rows(std::integral_constant<int, 2>(), i);
  if (m & 1) rows(std::integral_constant<int, 1>(), m - 1);
}

template <bool stream, class T>
void gemv(const T* a, Index stride, Index m, Index n, const double* x, double* y, const double* w,
          double* z) {
  if (!w) return gemv_sides<true, false, stream>(a, stride, m, n, x, y, w, z);
  if (!x) return gemv_sides<false, true, stream>(a, stride, m, n, x, y, w, z);
  gemv_sides<true, true, stream>(a, stride, m, n, x, y, w, z);
}

template <class T>
void widen(const T* from, double* to, Index n) {
  for (Index j = 0; j < n; j += kPad) {
    HMGLIB_UNROLL
    for (Index at = 0; at < kPad; at += kDoubles) store(to + j + at, load_doubles(from + j + at));
  }
}

// This much of B stays in the first cache.
constexpr Index kDepth = 128;

struct GemmOperands {
  Index k;
  const double* a;
  Index a_row, a_col;
  const double* b;
  Index b_stride;
  double* c;
  Index c_stride;
};

/// `m` rows and `width` columns of C, `height` rows at a time in registers.
template <int height, int width>
__attribute__((noinline)) void gemm_columns(Index m, GemmOperands op) {
  constexpr int kLanes = width < kDoubles ? width : kDoubles, kVectors = width / kLanes;
  using V = Vector<double, kLanes>;
  for (; m >= height; m -= height, op.a += height * op.a_row, op.c += height * op.c_stride) {
    V sums[height][kVectors] = {};
    const double *a = op.a, *b = op.b;
    for (Index l = op.k; l > 0; --l, a += op.a_col, b += op.b_stride) {
      // Whichever operand has fewer values is held in registers, and the other passes through one.
      constexpr bool kHoldRow = height > kVectors;
      V held[kHoldRow ? kVectors : height];
      HMGLIB_UNROLL
      for (int h = 0; h < (kHoldRow ? kVectors : height); ++h) {
        held[h] = in_register(kHoldRow ? load<V>(b + h * kLanes) : splat<V>(a[h * op.a_row]));
      }
      HMGLIB_UNROLL
      for (int p = 0; p < (kHoldRow ? height : kVectors); ++p) {
        const V passing =
            in_register(kHoldRow ? splat<V>(a[p * op.a_row]) : load<V>(b + p * kLanes));
        HMGLIB_UNROLL
        for (int h = 0; h < (kHoldRow ? kVectors : height); ++h) {
          (kHoldRow ? sums[p][h] : sums[h][p]) += held[h] * passing;
        }
      }
    }
    HMGLIB_UNROLL
    for (int i = 0; i < height; ++i) {
      HMGLIB_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        double* const c = op.c + i * op.c_stride + v * kLanes;
        store(c, load<V>(c) + sums[i][v]);
      }
    }
  }
  if constexpr (height > 1) {
    if (m > 0) gemm_columns<(height + 1) / 2, width>(m, op);
  }
}

/// Twelve vectors of sums fill the registers.
template <int vectors>
void gemm_panel(Index m, GemmOperands op) {
  constexpr int kWidth = vectors * kDoubles;
  // Rows of B that lie far apart compete for the same few sets of the cache.
  alignas(64) double packed[kDepth * kWidth];
  if (op.b_stride > 32 && m > 12) {
    for (Index row = 0; row < op.k; ++row) {
      HMGLIB_UNROLL
      for (int j = 0; j < kWidth; j += kDoubles) {
        store(packed + row * kWidth + j, load<Doubles>(op.b + row * op.b_stride + j));
      }
    }
    op.b = packed;
    op.b_stride = kWidth;
  }
  gemm_columns<lesser(12 / vectors, 8), kWidth>(m, op);
}

void gemm(Index m, Index n, Index k, const double* a, Index a_row, Index a_col, const double* b,
          Index b_stride, double* c, Index c_stride) {
  for (Index l = 0; l < k; l += kDepth) {
    for (Index j = 0, vectors; j < n; j += vectors * kDoubles) {
      const GemmOperands op{lesser(kDepth, k - l), a + l * a_col, a_row, a_col,
                            b + l * b_stride + j,  b_stride,      c + j, c_stride};
      const Index left = (n - j) / kDoubles;
      vectors = left == 4 ? 4 : lesser<Index>(left, 3);
      if (vectors == 4) gemm_panel<4>(m, op);
      if (vectors == 3) gemm_panel<3>(m, op);
      if (vectors == 2) gemm_panel<2>(m, op);
      if (vectors == 1) gemm_panel<1>(m, op);
      if (vectors == 0) {
        gemm_columns<8, 4>(m, op);
        break;
      }
    }
  }
}

void localize(const double* from, Index n, double origin, double weight, float* to) {
  for (Index j = 0; j < n; j += kDoubles) {
    const Doubles local = (load<Doubles>(from + j) - origin) * weight;
    store(to + j, __builtin_convertvector(local, Vector<float, kDoubles>));
  }
}

/// Zero in place of a value whose square would underflow, which is slow on many processors.
Doubles load_squarable(const double* a) {
  constexpr double kLeast = 1.5e-154;
  const Doubles value = load<Doubles>(a);
  return ((value < kLeast) & (value > -kLeast)) ? Doubles{} : value;
}

void add_squares(const double* a, Index n, Index m, double* sums) {
  for (Index i = 0; i < m; i += 2, a += 2 * n) {
    for (Index j = 0; j < n; j += kDoubles) {
      const Doubles first = load_squarable(a + j);
      const Doubles second = i + 1 < m ? load_squarable(a + n + j) : Doubles{};
      store(sums + j, load<Doubles>(sums + j) + first * first + second * second);
    }
  }
}

void scale(double* row, Index n, double factor, const double* weights) {
  for (Index j = 0; j < n; j += kDoubles) {
    store(row + j, load<Doubles>(row + j) * factor * load<Doubles>(weights + j));
  }
}

void approach(Metric metric, const Points<double>& origin, const Points<double>& points,
              double* distances) {
  for (Index j = 0; j < points.count; j += kDoubles) {
    Doubles r2{};
    for (int axis = 0; axis < metric.dimension; ++axis) {
      const Doubles x = load<Doubles>(points.data + axis * points.stride + j);
      const Doubles difference = (x - origin.data[axis * origin.stride]) * metric.weights[axis];
      r2 += difference * difference;
    }
    const Doubles known = load<Doubles>(distances + j);
    store(distances + j, r2 < known ? r2 : known);
  }
}

/// The first j at which size(j) is largest, given the largest in each lane of a padded row.
template <class Size>
HMGLIB_INLINE Index find_largest(const Doubles* largest, Index n, Size size) {
  const auto in_lane = [=](Index lane) { return largest[lane / kDoubles][lane % kDoubles]; };
  double top = 0;
  for (Index lane = 0; lane < kPad; ++lane) top = greater(top, in_lane(lane));
  Index at = n - 1;
  for (Index lane = 0; lane < kPad; ++lane) {
    if (in_lane(lane) != top) continue;
    for (Index j = lane; j < at; j += kPad) {
      if (size(j) == top) at = j;
    }
  }
  return at;
}

Peak peak(const double* row, Index n) {
  constexpr int kVectors = kPad / kDoubles;
  Doubles squares[kVectors] = {}, largest[kVectors] = {};
  for (Index j = 0; j < n; j += kPad) {
    HMGLIB_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      const Doubles x = load<Doubles>(row + j + v * kDoubles);
      const auto size = Doubles(Vector<std::uint64_t>(x) & 0x7fffffffffffffff);
      squares[v] += x * x;
      largest[v] = larger(size, largest[v]);
    }
  }
  double total = 0;
  for (const Doubles part : squares) total += sum_lanes(part);
  return {find_largest(largest, n, [=](Index j) { return __builtin_fabs(row[j]); }), total};
}

Pivot downdate(double* row, Index n, double factor, double* squares) {
  constexpr int kVectors = kPad / kDoubles;
  Doubles totals[kVectors] = {}, largest[kVectors] = {};
  for (Index j = 0; j < n; j += kPad) {
    HMGLIB_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      const Index at = j + v * kDoubles;
      const Doubles x = load<Doubles>(row + at) * factor,
                    left = load<Doubles>(squares + at) - x * x;
      store(row + at, x);
      store(squares + at, left);
      totals[v] += larger(left, Doubles{});
      largest[v] = larger(left, largest[v]);
    }
  }
  double total = 0;
  for (const Doubles part : totals) total += sum_lanes(part);
  return {find_largest(largest, n, [=](Index j) { return squares[j]; }), total};
}

template <class T>
constexpr Routines<T> kRoutines = {evaluate<T>, apply_any_formula<T>, gemv<false, T>, gemv<true, T>,
                                   widen<T>};

constexpr Simd table(const char* name) {
  return {name,     kPad, kRoutines<float>, kRoutines<double>, gemm, localize, add_squares, scale,
          approach, peak, downdate,         kTriangular};
}

}  // namespace

#define HMGLIB_TABLE(isa) HMGLIB_NAMED_TABLE(isa)
#define HMGLIB_NAMED_TABLE(isa) extern const Simd simd_##isa = table(#isa)
HMGLIB_TABLE(HMGLIB_ISA);

}  // namespace hmglib
