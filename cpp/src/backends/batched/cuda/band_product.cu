// Products with bands, stored or evaluated.
//
// A warp walks over its piece in strips of up to 32 × 32 entries, which pass through shared memory:
//
//   1. Lane j reads or evaluates column j of the strip, and adds up that column.
//   2. Lane i adds up row i.
//
// So neither sum needs a reduction across lanes, and warps never wait for each other. Entries may
// be float32, but all sums are float64, so that a product is linear. Stored and evaluated strips
// hold the same numbers and take the same steps, and so give the same bits.
#include "backends/batched/cuda/bands.hpp"
#include "backends/batched/cuda/device_math.cuh"

namespace hmglib::gpu {
namespace {

/// A choice. A warp has 5 to 15 KiB of shared memory, so small blocks leave the least of it unused.
constexpr int kWarps = 2;
/// The blocks that must fit a multiprocessor's registers, which leaves a thread 96 or 168 of them.
/// Measured with ptxas 13.0: with fewer it spills.
template <class T, int width, bool composite>
constexpr int kFewestBlocks = sizeof(T) == 4 && width == 1 && !composite ? 10 : 6;
/// Distances are summed over up to three axes at a time. A point has room for four, so that it
/// takes one load.
constexpr int kAxes = 4;
/// A lane has so many loads in flight. Derived: at 16 warps per multiprocessor, that covers the
/// latency of an A100's memory twice over.
constexpr int kLoads = 16;
/// The sums are unrolled so far, and padded with zeros to a multiple of it.
constexpr int kUnrolled = 4;
/// The host waits after it has queued so many entries, so that it can be interrupted. A choice,
/// which is a third of a second for eight vectors at 1 TFLOP/s.
constexpr Index kEntriesPerWait = Index{1} << 32;

template <class T>
struct Strip {
  alignas(16) T points[kWarp][kAxes];  ///< of its rows
  T entries[kWarp][kWarp + 1];         ///< padded, so that a column too lies in all banks
};

__device__ __forceinline__ int own_lane() { return threadIdx.x % kWarp; }

template <class T>
__device__ __forceinline__ Strip<T>& own_strip() {
  __shared__ Strip<T> strips[kWarps];
  return strips[threadIdx.x / kWarp];
}

/// Adds some axes' terms to the squared distances in the strip.
template <class T, int axes>
__device__ __forceinline__ void add_axes(const Entries& entries, int first_axis, const Band& band,
                                         int top, int rows, Index column) {
  constexpr bool kSingle = sizeof(T) == 4;
  Strip<T>& strip = own_strip<T>();
  const int lane = own_lane();
  const PointBatch &left = entries.sides[0], &right = entries.sides[1];
  T own[axes];
  [[maybe_unused]] T weights[axes];
  __syncwarp();
#pragma unroll
  for (int a = 0; a < axes; ++a) {
    const double* const x = left.coordinates + (first_axis + a) * left.stride + band.input;
    const double y = right.coordinates[(first_axis + a) * right.stride + column];
    const double row = x[top + min(lane, rows - 1)], weight = entries.weights[first_axis + a];
    if constexpr (kSingle) {
      // float32 keeps differences accurate only for coordinates taken from a nearby origin. All of
      // a band has the same one, so that a block on the diagonal is symmetric to the last bit.
      const double origin = (x[0] + x[band.layout.height - 1]) / 2;
      strip.points[lane][a] = static_cast<T>((row - origin) * weight);
      own[a] = static_cast<T>((y - origin) * weight);
    } else {
      strip.points[lane][a] = row;
      own[a] = y;
      weights[a] = weight;
    }
  }
  __syncwarp();
#pragma unroll 4
  for (int i = 0; i < rows; ++i) {
    T r2 = first_axis > 0 ? strip.entries[i][lane] : 0;
#pragma unroll
    for (int a = 0; a < axes; ++a) {
      T difference = strip.points[i][a] - own[a];
      if constexpr (!kSingle) difference *= weights[a];
      r2 = fma(difference, difference, r2);
    }
    strip.entries[i][lane] = r2;
  }
}

/// Sets this lane's column of the strip that starts at row `top`. The whole warp must call it. It
/// is not inlined, so that all kernels share one copy of the formulas, and round alike. A composite
/// formula needs many more registers than a plain one, so it has kernels of its own.
template <class T, bool composite>
__device__ __noinline__ void evaluate_strip(const Entries* entries, const Band* band, int top,
                                            int rows, Index column) {
  const int dimension = entries->sides[0].dimension;
  for (int axis = 0; axis < dimension;) {
    const int axes = min(dimension - axis, 3);
    if (axes == 1) add_axes<T, 1>(*entries, axis, *band, top, rows, column);
    if (axes == 2) add_axes<T, 2>(*entries, axis, *band, top, rows, column);
    if (axes == 3) add_axes<T, 3>(*entries, axis, *band, top, rows, column);
    axis += axes;
  }
  if constexpr (composite) {
    for (int i = 0; i < rows; ++i) {
      T& entry = own_strip<T>().entries[i][own_lane()];
      entry = static_cast<T>(entries->from_points(entries->sides[0], band->input + top + i,
                                                  entries->sides[1], column, entry));
    }
  } else {
    const Formula formula = entries->formula;
    visit_shape<Shape::yukawa>(formula.shape, [&](auto shape) {
      constexpr int kAtOnce = sizeof(T) == 4 && decltype(shape)::value != Shape::matern ? 4 : 1;
#pragma unroll kAtOnce
      for (int i = 0; i < rows; ++i) {
        T& entry = own_strip<T>().entries[i][own_lane()];
        entry = radial<decltype(shape)::value, DeviceMath<T>>(formula, entry);
      }
    });
  }
}

/// A warp's part of a band.
struct Piece {
  const Band* band;
  BandLayout layout;
  int down, across;  ///< its place in the band
  const Run* run;    ///< of this lane's latest column

  /// Whether this warp has a piece, and one of precision T.
  template <class T>
  __device__ __forceinline__ bool find(const BandBatch::View& batch) {
    const int number = blockIdx.x * kWarps + threadIdx.x / kWarp;
    if (number >= batch.pieces) return false;
    band = batch.bands + batch.owners[number];
    layout = band->layout;
    down = (number - band->first_piece) % band->pieces_down();
    across = (number - band->first_piece) / band->pieces_down();
    run = batch.runs + band->first_run;
    return layout.single == (sizeof(T) == 4);
  }

  __device__ __forceinline__ int first_row() const { return down * kPieceRows; }
  __device__ __forceinline__ int rows() const {
    return min(kPieceRows, layout.height - first_row());
  }
  __device__ __forceinline__ int first_column() const { return across * kPieceColumns; }
  __device__ __forceinline__ int end_column() const {
    return min(first_column() + kPieceColumns, layout.width);
  }

  /// The element that column j stands for. Columns must come in rising order.
  __device__ __forceinline__ Index element(int j) {
    while (run->end <= j) ++run;
    return run->shift + j;
  }
};

template <class T>
__global__ void __launch_bounds__(kWarps* kWarp, (kFewestBlocks<T, 1, true>))
    store_bands(BandBatch::View batch, const Entries* entries) {
  Piece piece{};
  if (!piece.find<T>(batch) || !piece.band->values) return;
  const int lane = own_lane(), end = piece.end_column();
  for (int first = piece.first_column(); first < end; first += kWarp) {
    const int j = min(first + lane, end - 1), stride = piece.layout.stride(j);
    const Index column = piece.element(j);
    for (int top = 0; top < piece.rows(); top += kWarp) {
      const int row = piece.first_row() + top, rows = min(kWarp, piece.rows() - top);
      entries->formula.shape == Shape::composite
          ? evaluate_strip<T, true>(entries, piece.band, row, rows, column)
          : evaluate_strip<T, false>(entries, piece.band, row, rows, column);
      if (first + lane >= end) continue;
      T* const to = static_cast<T*>(piece.band->values) + piece.layout.offset(row, j);
      for (int i = 0; i < rows; ++i) to[i * stride] = own_strip<T>().entries[i][lane];
    }
  }
}

/// sums += entry x, for each vector.
template <int width, class T>
__device__ __forceinline__ void add_term(double (&sums)[width], T entry, const double* x) {
  const double wide = widen(entry);
#pragma unroll
  for (int k = 0; k < width; ++k) sums[k] = fma(wide, x[k], sums[k]);
}

/// Element i of each vector, or zeros.
template <int width>
__device__ __forceinline__ void fetch(double* to, const Vectors& x, Index i, bool exists) {
#pragma unroll
  for (int k = 0; k < width; ++k) to[k] = exists && (width == 1 || k < x.width) ? x(i, k) : 0;
}

template <int width>
__device__ __forceinline__ void put(const Vectors& y, Index i, const double (&sums)[width]) {
#pragma unroll
  for (int k = 0; k < width; ++k) {
    if (width == 1 || k < y.width) y(i, k) = sums[k];
  }
}

/// Step 1 for a stored strip. `from` is this lane's column, and `x` the elements at its rows.
template <int width, class T>
__device__ __forceinline__ void read_column(const T* from, int stride, int rows, const double* x,
                                            bool summed, double (&sums)[width]) {
  Strip<T>& strip = own_strip<T>();
#pragma unroll 1
  for (int top = 0; top < rows; top += kLoads) {
    T column[kLoads];
    if (stride == kWarp && top + kLoads <= rows) {
#pragma unroll
      for (int i = 0; i < kLoads; ++i) column[i] = __ldg(from + top * kWarp + i * kWarp);
    } else {
      // The last row is repeated, where x is 0.
#pragma unroll
      for (int i = 0; i < kLoads; ++i) column[i] = __ldg(from + min(top + i, rows - 1) * stride);
    }
#pragma unroll
    for (int i = 0; i < kLoads; ++i) strip.entries[top + i][own_lane()] = column[i];
    if (!summed) continue;
#pragma unroll
    for (int i = 0; i < kLoads; ++i) {
      if (i % kUnrolled == 0 && top + i >= rows) break;
      add_term(sums, column[i], x + (top + i) * width);
    }
  }
}

/// Writes the pieces' partial sums for up to `width` vectors.
template <class T, int width, bool composite>
__global__ void __launch_bounds__(kWarps* kWarp, (kFewestBlocks<T, width, composite>))
    multiply_bands(BandBatch::View batch, const Entries* entries, bool sums_rows, bool sums_columns,
                   Vectors x, Vectors partial) {
  // The elements of x at the piece's rows, and at the strip's columns.
  __shared__ __align__(16) double elements[kWarps][kPieceRows + kWarp][width];
  double (*const at_rows)[width] = elements[threadIdx.x / kWarp];
  double (*const at_columns)[width] = at_rows + kPieceRows;
  const Strip<T>& strip = own_strip<T>();

  Piece piece{};
  if (!piece.find<T>(batch)) return;
  const int lane = own_lane(), height = piece.rows(), end = piece.end_column();
  const Index input = piece.band->input + piece.first_row();
  const Index column_sums = piece.band->column_sums + Index{piece.down} * piece.layout.width;
  const T* const values = static_cast<const T*>(piece.band->values);
  for (int i = lane; sums_columns && i < kPieceRows; i += kWarp) {
    fetch<width>(at_rows[i], x, input + i, i < height);
  }

  // The sums of this lane's row in the current strip, and in the other one. They change places,
  // since registers cannot be indexed.
  double row[width] = {}, other_row[width] = {};
  for (int first = piece.first_column(); first < end; first += kWarp) {
    // Lanes beyond the last column repeat it, and give it the weight 0.
    const int j = min(first + lane, end - 1), columns = min(kWarp, end - first);
    const Index element = piece.element(j);
    if (sums_rows) fetch<width>(at_columns[lane], x, element, lane < columns);
    __syncwarp();
    double column[width] = {};
#pragma unroll 1
    for (int top = 0; top < kPieceRows; top += kWarp) {
      if (const int rows = min(kWarp, height - top); rows > 0) {
        if (values) {
          read_column(values + piece.layout.offset(piece.first_row() + top, j),
                      piece.layout.stride(j), rows, at_rows[top], sums_columns, column);
        } else {
          evaluate_strip<T, composite>(entries, piece.band, piece.first_row() + top, rows, element);
#pragma unroll kUnrolled
          for (int i = 0; i < (sums_columns ? rows : 0); ++i) {
            add_term(column, strip.entries[i][lane], at_rows[top + i]);
          }
        }
        __syncwarp();
        // Lanes beyond the last row repeat it, and their sums are not used.
        const T* const own = strip.entries[min(lane, rows - 1)];
#pragma unroll 1
        for (int left = 0; left < (sums_rows ? columns : 0); left += 2 * kUnrolled) {
#pragma unroll
          for (int c = 0; c < 2 * kUnrolled; ++c)
            add_term(row, own[left + c], at_columns[left + c]);
        }
        __syncwarp();
      }
#pragma unroll
      for (int k = 0; k < width; ++k) {
        const double kept = row[k];
        row[k] = other_row[k];
        other_row[k] = kept;
      }
    }
    if (sums_columns && lane < columns) put(partial, column_sums + j, column);
  }

  if (!sums_rows) return;
  const Index row_sums =
      piece.band->row_sums + Index{piece.across} * piece.layout.height + piece.first_row();
  const double scale = piece.band->scale;
#pragma unroll
  for (int k = 0; k < width; ++k) row[k] *= scale, other_row[k] *= scale;
  if (lane < height) put(partial, row_sums + lane, row);
  if (lane + kWarp < height) put(partial, row_sums + lane + kWarp, other_row);
}

template <class T>
auto kernel_for(Index vectors, bool composite) {
  if (composite) return vectors == 1 ? multiply_bands<T, 1, true> : multiply_bands<T, kGroup, true>;
  return vectors == 1   ? multiply_bands<T, 1, false>
         : vectors <= 4 ? multiply_bands<T, 4, false>
                        : multiply_bands<T, kGroup, false>;
}

template <class Kernel, class... Arguments>
void launch_pieces(Kernel kernel, const BandBatch::View& batch, const Arguments&... arguments) {
  launch_blocks(kernel, divide_up(batch.pieces, kWarps), kWarps * kWarp, 0, batch, arguments...);
}

/// Counts queued work, and lets the host be interrupted now and then.
void pace(Index entries) {
  thread_local Index queued = 0;
  if ((queued += entries) < kEntriesPerWait) return;
  queued = 0;
  Scope::current->finish();
  poll();
}

}  // namespace

void BandBatch::store(const std::vector<Band>& bands, const Entries* entries) {
  bands_ = Array<Band>(bands);
  if (has_single_) launch_pieces(store_bands<float>, view(), entries);
  if (has_double_) launch_pieces(store_bands<double>, view(), entries);
  pace(entries_);
}

void BandBatch::apply(const Product& product, const Entries* entries, bool composite) const {
  const bool rows = product.adds_to(0), columns = product.adds_to(1);
  const auto room = OwnedVectors::uninitialised(partial_sums_, product.x.group(0).width);
  for (Index first = 0; first < product.x.width; first += kGroup) {
    const Vectors x = product.x.group(first), partial{room.view.data, partial_sums_, x.width};
    const auto multiply = [&](auto kernel) {
      launch_pieces(kernel, view(), entries, rows, columns, x, partial);
    };
    if (has_single_) multiply(kernel_for<float>(x.width, composite));
    if (has_double_) multiply(kernel_for<double>(x.width, composite));
    if (rows) sums_[0].add(partial, product.y[0].group(first));
    if (columns && !joint_) sums_[1].add(partial, product.y[1].group(first));
    pace(entries_);
  }
}

}  // namespace hmglib::gpu
