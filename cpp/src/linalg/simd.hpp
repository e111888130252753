// The inner loops, built once per instruction set and chosen at run time.
//
// Matrices are row-major. Their rows, and the vectors along them, are padded to a multiple of
// Simd::pad, and the padding of a matrix holds zeros.
#pragma once

#include "kernels/formulas.hpp"

namespace hmglib {

/// Axis a of point i is data[a * stride + i]. Reading Simd::pad past the end must be safe.
template <class T>
struct Points {
  const T* data;
  Index stride;
  const Index* ids;  ///< the user's indices
  Index count;

  HMGLIB_INLINE Points part(Index first, Index size) const {
    return {data + first, stride, ids ? ids + first : nullptr, size};
  }
  HMGLIB_INLINE Points part(Range range) const { return part(range.begin, range.size()); }
};

struct Metric {
  int dimension;
  const double* weights;  ///< multiply the coordinate differences; null if all are 1
};

template <class T>
struct Routines {
  /// out[i * stride + j] = formula(rows[i], cols[j]). In float32 it must be radial.
  void (*evaluate)(const Formula& formula, Metric metric, const Points<T>& rows,
                   const Points<T>& cols, T* out, Index stride);
  /// Replaces whole vectors of squared distances by the formula's values.
  void (*apply_formula)(const Formula& formula, T* begin, T* end);
  /// y += A x and z += A^T w in one pass over A, which has m rows of n entries. The pair (x, y) or
  /// (w, z) may be null.
  void (*gemv)(const T* a, Index stride, Index m, Index n, const double* x, double* y,
               const double* w, double* z);
  /// The same for a matrix that comes from main memory and is followed there by the next one.
  decltype(gemv) gemv_stream;
  /// Copies a padded row to float64.
  void (*widen)(const T* from, double* to, Index n);
};

struct Peak {
  Index at;  ///< of the first entry of largest magnitude
  double squares;
};

struct Pivot {
  Index at;      ///< of the first largest entry
  double total;  ///< of the positive entries
};

/// The upper triangular T(l, i) = data[l * row_step + i * col_step]. A step may be negative.
struct Triangle {
  const double* data;
  Index row_step, col_step;
};

struct TriangularRoutines {
  /// B = T⁻ᵀ B, for m padded rows of n entries. A row with T(i, i) = 0 becomes zero.
  void (*substitute)(Triangle t, Index m, double* b, Index stride, Index n);
  /// See `cholesky` in dense.hpp.
  bool (*factorise)(double* a, Index stride, Index n, const double* floors, Index raised_from);
};

struct Simd {
  const char* name;
  Index pad;
  Routines<float> float32;
  Routines<double> float64;
  /// C += A B, with A(i, l) = a[i * a_row + l * a_col]. n is a multiple of 4.
  void (*gemm)(Index m, Index n, Index k, const double* a, Index a_row, Index a_col,
               const double* b, Index b_stride, double* c, Index c_stride);
  /// to[i] = (from[i] - origin) * weight, for a padded row.
  void (*localize)(const double* from, Index n, double origin, double weight, float* to);
  /// Adds each column's sum of squares to `sums`. The rows have `n` entries with their padding.
  void (*add_squares)(const double* a, Index n, Index m, double* sums);
  /// row[j] *= factor * weights[j], for a padded row.
  void (*scale)(double* row, Index n, double factor, const double* weights);
  /// Lowers each of a padded row of squared distances to that of its point from `origin`'s first.
  void (*approach)(Metric metric, const Points<double>& origin, const Points<double>& points,
                   double* distances);
  Peak (*peak)(const double* row, Index n);
  /// A step of pivoted Cholesky on padded rows: row *= factor, then squares -= row^2. It returns
  /// the pivot of the new `squares`.
  Pivot (*downdate)(double* row, Index n, double factor, double* squares);
  TriangularRoutines triangular;

  Index padded(Index n) const { return (n + pad - 1) & -pad; }

  template <class T>
  const Routines<T>& of() const {
    if constexpr (sizeof(T) == sizeof(float)) {
      return float32;
    } else {
      return float64;
    }
  }
};

/// The widest set that the processor has, or the one that HMGLIB_SIMD names if that is narrower.
const Simd& simd();

}  // namespace hmglib
