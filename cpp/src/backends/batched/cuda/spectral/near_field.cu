// The near field: y_i = Σ_l Σ_j R_l(|x_i − y_j|) v_j, over the levels l and the columns j that row
// i meets there directly.
//
// A warp owns 32 rows of one box, and follows that box up the tree. On each level it stages the
// neighbours' columns in shared memory, 32 at a time, and drops those that lie beyond the cutoff
// from all its rows. Values are float32 where the level's NearKernel allows, and sums always
// float64.
//
// Both entries of a mirrored pair are evaluated. Sharing one would save a short polynomial, but not
// the two float64 sums, and would need a second pass to add up the columns' results without
// atomics.
//
// For the gradient, the values are R_l'(r) / r, and each axis of x_i − y_j has a sum of its own.
#include "backends/batched/cuda/device_math.cuh"
#include "backends/batched/cuda/spectral/schedule.cuh"

namespace hmglib::gpu {
namespace {

using spectral::NearKernel;

constexpr int kWarps = 4;
// Choices: the columns that share each load of a coefficient, and the vectors that share a value.
constexpr int kColumns = 4, kWidth = 4;
// A choice: the pairs of one launch take under a second on any device, so a product can be stopped.
constexpr double kPairsPerLaunch = 4e9;

template <class T>
struct alignas(16) Place {
  T axes[kMostAxes];
};

/// A thread's row, and which part of that row's columns it takes.
struct Band {
  __device__ __forceinline__ Band(const Pass& pass, Task task) {
    const Range rows = points_in(pass.plan.box(task.level, task.box), pass.to);
    count = task.parts / static_cast<int>(divide_up(rows.size(), kWarp));
    index = task.part % count;
    const Index own = rows.begin + Index{task.part / count} * kWarp + threadIdx.x % kWarp;
    row = lesser(own, rows.end - 1);
    spare = own != row;
  }

  Index row;
  int index, count;  ///< among the bands of these rows
  bool spare;        ///< it only repeats the box's last row
};

/// A warp's shared memory.
template <int width>
struct Stage {
  union {
    Place<float> singles[kWarp];
    Place<double> doubles[kWarp];
  };
  double values[kWarp][width];
  Index columns[kWarp];
  Range runs[kWarp];
  spectral::Frame frame;  ///< of the box, in cutoffs

  template <class T>
  __device__ __forceinline__ Place<T>* places() {
    if constexpr (sizeof(T) == sizeof(float)) {
      return singles;
    } else {
      return doubles;
    }
  }
};

template <class T>
__device__ __noinline__ T kernel_at(const Formula& formula, T r2) {
  return radial_value(formula, r2);
}

/// R for a pair that is too close for the fast path, from the user's own coordinates.
__device__ __noinline__ double close_value(const NearKernel& near, double r2) { return near(r2); }

/// A thread's sums: one per vector, or for the gradient of one vector, one per axis.
template <int width, bool gradient>
using Sums = double[gradient ? kMostAxes : width];

/// One level's part of a warp's sums, in the precision T. Distances are in cutoffs.
template <class T, int width, bool gradient>
class LevelSums {
 public:
  __device__ __forceinline__ LevelSums(const Pass& pass, int level, Index row, Stage<width>& stage)
      : pass_(pass),
        level_(pass.plan.levels[level]),
        row_(row),
        stage_(stage),
        own_(place(pass.targets, row)),
        low_(own_),
        high_(own_) {
#pragma unroll
    for (int axis = 0; axis < kMostAxes; ++axis) {
#pragma unroll
      for (int step = kWarp / 2; step > 0; step /= 2) {
        low_.axes[axis] = min(low_.axes[axis], __shfl_xor_sync(kAllLanes, low_.axes[axis], step));
        high_.axes[axis] =
            max(high_.axes[axis], __shfl_xor_sync(kAllLanes, high_.axes[axis], step));
      }
    }
  }

  /// Adds a band's columns of the stage's first `runs` runs.
  __device__ __forceinline__ void add(int runs, const Band& band, const Vectors& x,
                                      Sums<width, gradient>& sums) {
    // With the runs end to end, the bands take 32 columns each in turn.
    int run = 0;
    for (Index offset = Index{band.index} * kWarp + threadIdx.x % kWarp;;
         offset += Index{band.count} * kWarp) {
      while (run < runs && offset >= stage_.runs[run].size()) offset -= stage_.runs[run++].size();
      if (!__any_sync(kAllLanes, run < runs)) return;
      const int count = stage(run < runs ? stage_.runs[run].begin + offset : -1, x);
      for (int j = 0; j < count; j += kColumns) add_columns(j, sums);
      __syncwarp();
    }
  }

 private:
  // float32 takes coordinates relative to the box. float64 takes differences of the user's own
  // first, and so loses nothing even in a box of many length scales.
  static constexpr bool kSingle = sizeof(T) == sizeof(float);

  __device__ __forceinline__ Place<T> place(const PointBatch& points, Index i) const {
    Place<T> result{};
#pragma unroll
    for (int axis = 0; axis < kMostAxes; ++axis) {
      if (axis >= points.dimension) break;
      const double x = points.coordinates[axis * points.stride + i];
      result.axes[axis] = static_cast<T>(
          kSingle ? ((x - stage_.frame.centre[axis]) - stage_.frame.correction[axis]) *
                        stage_.frame.scale[axis]
                  : x);
    }
    return result;
  }

  __device__ __forceinline__ T in_cutoffs(T difference, int axis) const {
    return kSingle ? difference : difference * T(stage_.frame.scale[axis]);
  }

  template <class Difference>
  __device__ __forceinline__ T squared(Difference difference) const {
    T sum = 0;
#pragma unroll
    for (int axis = 0; axis < kMostAxes; ++axis) {
      const T apart = in_cutoffs(difference(axis), axis);
      sum = axis == 0 ? apart * apart : sum + apart * apart;
    }
    return sum;
  }

  /// Stages each lane's column, unless it is -1 or out of reach, and returns their number. Columns
  /// that add nothing fill the rest.
  __device__ __forceinline__ int stage(Index column, const Vectors& x) {
    Place<T> other = own_;
    if (column >= 0) other = place(pass_.sources, column);
    const bool kept = column >= 0 && squared([&](int axis) {
                                       return max(max(low_.axes[axis] - other.axes[axis],
                                                      other.axes[axis] - high_.axes[axis]),
                                                  T(0));
                                     }) < 1;
    const unsigned keeping = __ballot_sync(kAllLanes, kept);
    const int count = __popc(keeping);
    const int slot = kept ? lanes_before(keeping) : count + lanes_before(~keeping);
    if (!kept) other.axes[0] = T(HUGE_VAL);
    stage_.template places<T>()[slot] = other;
    stage_.columns[slot] = column;
#pragma unroll
    for (int k = 0; k < width; ++k) stage_.values[slot][k] = kept && k < x.width ? x(column, k) : 0;
    if constexpr (gradient) stage_.values[slot][0] *= level_.near.cutoff;
    __syncwarp();
    return count;
  }

  /// R at these squared distances, if they are below 1.
  __device__ __forceinline__ void evaluate(const T (&squares)[kColumns],
                                           T (&values)[kColumns]) const {
    // The smallest square keeps the inverse root finite.
    constexpr T kSmallest = T(1e-30);
    const bool formula = form_ == NearKernel::Form::kernel_less_sum;
    T t[kColumns], inverses[kColumns];
#pragma unroll
    for (int j = 0; j < kColumns; ++j) {
      inverses[j] = formula ? T(1) : inverse_root(squares[j] + kSmallest);
      t[j] = (squares[j] + squares[j]) * inverses[j] - 1;
      values[j] = 0;
    }
    const T* const coefficients = reinterpret_cast<const T*>(
        kSingle ? static_cast<const void*>(level_.rounded) : level_.near.coefficients);
#pragma unroll 4
    for (int k = terms_ - 1; k >= 0; --k) {
      const T coefficient = coefficients[k];
#pragma unroll
      for (int j = 0; j < kColumns; ++j) values[j] = values[j] * t[j] + coefficient;
    }
    if (form_ == NearKernel::Form::polynomial) return;
    const auto unit = static_cast<T>(level_.near.cutoff * level_.near.cutoff);
#pragma unroll
    for (int j = 0; j < kColumns; ++j) {
      if (!formula) {
        values[j] *= inverses[j];
        if (form_ == NearKernel::Form::over_cube) values[j] *= inverses[j] * inverses[j];
      } else if (squares[j] < 1) {
        values[j] = kernel_at<T>(level_.near.formula, squares[j] * unit) - values[j];
      }
    }
  }

  __device__ __forceinline__ void add_columns(int first, Sums<width, gradient>& sums) const {
    T squares[kColumns], values[kColumns], least = 1;
#pragma unroll
    for (int j = 0; j < kColumns; ++j) {
      const Place<T> other = stage_.template places<T>()[first + j];
      squares[j] = squared([&](int axis) { return own_.axes[axis] - other.axes[axis]; });
      least = min(least, squares[j]);
    }
    if (!(least < 1)) return;
    evaluate(squares, values);
    if (least < close_) {
#pragma unroll
      for (int j = 0; j < kColumns; ++j) {
        if (!(squares[j] < close_)) continue;
        squares[j] = 1;
        const Index column = stage_.columns[first + j];
        const double value = close_value(level_.near, exact_square(column));
        add_entry(first + j, sums, [&](int axis) {
          return gradient ? value * exact_offset(column, axis) / level_.near.cutoff : value;
        });
      }
    }
#pragma unroll
    for (int j = 0; j < kColumns; ++j) {
      const Place<T> other = stage_.template places<T>()[first + j];
      add_entry(first + j, sums, [&](int axis) {
        const T offset = gradient ? in_cutoffs(own_.axes[axis] - other.axes[axis], axis) : T(1);
        return squares[j] < 1 ? values[j] * offset : T(0);
      });
    }
  }

  /// entry(axis) is a staged column's entry, which depends on the axis only in a gradient.
  template <class Entry>
  __device__ __forceinline__ void add_entry(int slot, Sums<width, gradient>& sums,
                                            Entry entry) const {
    if constexpr (gradient) {
#pragma unroll
      for (int axis = 0; axis < kMostAxes; ++axis) {
        if (axis < pass_.targets.dimension)
          sums[axis] += double{entry(axis)} * stage_.values[slot][0];
      }
    } else {
      const double value = entry(0);
#pragma unroll
      for (int k = 0; k < width; ++k) sums[k] += value * stage_.values[slot][k];
    }
  }

  /// In length scales.
  __device__ __forceinline__ double exact_offset(Index column, int axis) const {
    const PointBatch &rows = pass_.targets, &cols = pass_.sources;
    return (rows.coordinates[axis * rows.stride + row_] -
            cols.coordinates[axis * cols.stride + column]) *
           pass_.inverse_scales[axis];
  }

  __device__ __forceinline__ double exact_square(Index column) const {
    double sum = 0;
#pragma unroll 1
    for (int axis = 0; axis < pass_.targets.dimension; ++axis) {
      const double apart = exact_offset(column, axis);
      sum += apart * apart;
    }
    return sum;
  }

  const Pass& pass_;
  const LevelView& level_;
  const Index row_;
  Stage<width>& stage_;
  const Place<T> own_;
  Place<T> low_, high_;  ///< the corners of the warp's rows
  const NearKernel::Form form_ = level_.near.form;
  const int terms_ = level_.near.terms;
  const T close_ = static_cast<T>(level_.near.close * level_.near.close);
};

/// `partial` gets an element per thread. With more blocks per multiprocessor, ptxas would spill
/// more than a few registers.
template <int width, bool gradient>
__global__ void __launch_bounds__(kWarps* kWarp, width == 1 && !gradient ? 4 : 3)
    sum_near(Pass pass, const Task* tasks, Range part, Vectors x, Vectors partial) {
  __shared__ Stage<width> stages[kWarps];
  const int warp = threadIdx.x / kWarp, lane = threadIdx.x % kWarp;
  const Index t = part.begin + Index{blockIdx.x} * kWarps + warp;
  if (t >= part.end) return;
  const Task task = tasks[t];
  const Band band(pass, task);
  const int slots = static_cast<int>(spectral::power(3, pass.plan.root.dimension));
  Stage<width>& stage = stages[warp];

  Sums<width, gradient> sums = {};
  for (int l = task.level, b = task.box; l >= 0; b = pass.plan.box(l--, b).parent) {
    const LevelView& level = pass.plan.levels[l];
    const Range run = lane < slots ? met_directly(level, b, lane, slots, pass.from) : Range{0, 0};
    const unsigned filled = __ballot_sync(kAllLanes, run.size() > 0);
    if (filled == 0) continue;
    if (run.size() > 0) stage.runs[lanes_before(filled)] = run;
    if (lane == 0)
      stage.frame = pass.plan.root.frame(l, level.boxes[b], level.side / level.near.cutoff);
    __syncwarp();
    if (level.near.single) {
      LevelSums<float, width, gradient>(pass, l, band.row, stage)
          .add(__popc(filled), band, x, sums);
    } else {
      LevelSums<double, width, gradient>(pass, l, band.row, stage)
          .add(__popc(filled), band, x, sums);
    }
    __syncwarp();
  }
#pragma unroll
  for (int k = 0; k < (gradient ? kMostAxes : width); ++k) {
    if (k < partial.width)
      partial(t * kWarp + lane, k) = gradient ? pass.inverse_scales[k] * sums[k] : sums[k];
  }
}

/// The first band's threads add up all bands.
__global__ void __launch_bounds__(kWarps* kWarp)
    join_bands(Pass pass, const Task* tasks, Vectors partial, Vectors y) {
  const Index t = Index{blockIdx.x} * blockDim.x + threadIdx.x;
  if (t >= partial.length) return;
  const Band band(pass, tasks[t / kWarp]);
  if (band.spare || band.index > 0) return;
  for (Index k = 0; k < y.width; ++k) {
    double sum = 0;
    for (Index b = 0; b < band.count; ++b) sum += partial(t + b * kWarp, k);
    y(band.row, k) = sum;
  }
}

}  // namespace

void sum_near_field(const Pass& pass, const Schedule& schedule, Vectors x, Vectors y) {
  const Array<Task>& tasks = schedule.near[pass.to];
  const Index count = tasks.size();
  if (count == 0) return;
  const Index step =
      divide_up(count, static_cast<Index>(schedule.near_pairs / kPairsPerLaunch) + 1);
  const Index at_once = pass.gradient ? 1 : kWidth,
              components = pass.gradient ? pass.targets.dimension : 1;
  auto partials =
      Array<double>::uninitialised(count * kWarp * lesser(x.width, at_once) * components);
  for (Index first = 0; first < x.width; first += at_once) {
    const Index width = lesser(x.width - first, at_once);
    const Vectors in{&x(0, first), x.length, width},
        partial{partials.data(), count * kWarp, width * components};
    const auto sum = pass.gradient ? sum_near<1, true>
                     : width == 1  ? sum_near<1, false>
                                   : sum_near<kWidth, false>;
    for (Index begin = 0; begin < count; begin += step) {
      if (begin > 0) Scope::current->finish();
      poll(static_cast<double>(begin) / static_cast<double>(count));
      const Range part{begin, lesser(begin + step, count)};
      launch_blocks(sum, divide_up(part.size(), kWarps), kWarps * kWarp, 0, pass, tasks.data(),
                    part, in, partial);
    }
    launch_blocks(join_bands, divide_up(count, kWarps), kWarps * kWarp, 0, pass, tasks.data(),
                  partial, Vectors{&y(0, first * components), y.length, partial.width});
  }
}

}  // namespace hmglib::gpu
