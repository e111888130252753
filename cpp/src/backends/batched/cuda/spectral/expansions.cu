// Between points and tensor Chebyshev series. With (x, y, z) a point's place in its box,
//
//   M[a][b][c] = Σ_j v_j T_a(x_j) T_b(y_j) T_c(z_j),    value = Σ L[a][b][c] T_a(x) T_b(y) T_c(z).
//
// With fewer than three axes, the first indices are only 0.
#include "backends/batched/cuda/spectral/quad.cuh"

namespace hmglib::gpu {
namespace {

constexpr int kWarps = 4;
// The numbers that a warp tabulates at once. A choice: 20 points at the usual order in 3D, and
// room for 16 to 24 warps in a multiprocessor's shared memory.
constexpr int kTable = 768;
static_assert(kTable >= kMostAxes * spectral::kMostOrder);

/// T_0(u), T_1(u), and so on, by T_(a+1) = 2 u T_a − T_(a−1), all times `factor`.
struct ChebyshevValues {
  __device__ ChebyshevValues(double u, double factor = 1)
      : twice(u + u), current(factor), previous(factor * u) {}

  __device__ __forceinline__ double next() {
    const double value = current;
    current = twice * value - previous;
    return previous = value;
  }

  double twice, current, previous;
};

/// The same with their derivatives, by T_(a+1)' = 2 T_a + 2 u T_a' − T_(a−1)'.
struct ChebyshevSlopes {
  __device__ explicit ChebyshevSlopes(double u) : values(u) {}

  /// Sets `value` and `slope` to the next order's.
  __device__ __forceinline__ void next() {
    const double following = 2 * value + values.twice * slope - previous;
    previous = slope;
    slope = following;
    value = values.next();
  }

  ChebyshevValues values;
  /// They start at the order −1, where T_(−a) = T_a.
  double value = values.previous, slope = 1, previous = 2 * values.twice;
};

__device__ __forceinline__ double local(const spectral::Frame& frame, const PointBatch& points,
                                        int axis, Index i) {
  const double x = points.coordinates[axis * points.stride + i];
  return ((x - frame.centre[axis]) - frame.correction[axis]) * frame.scale[axis];
}

/// A warp tabulates the polynomials at some points in shared memory, as table[point][axis][order].
/// Then each lane adds those points to its own four moments.
__global__ void __launch_bounds__(kWarps* kWarp)
    take_moments(Pass pass, const Task* tasks, Index count, const double* x) {
  __shared__ __align__(16) double tables[kWarps][kTable];
  __shared__ spectral::Frame frames[kWarps];
  const int warp = threadIdx.x / kWarp, lane = threadIdx.x % kWarp;
  const Index t = Index{blockIdx.x} * kWarps + warp;
  if (t >= count) return;
  const Task task = tasks[t];
  const Box& box = pass.plan.box(task.level, task.box);
  if (lane == 0) frames[warp] = pass.plan.root.frame(task.level, box, 2);
  __syncwarp();

  const int dimension = pass.plan.root.dimension, order = box.order, width = padded(order);
  const int per_point = dimension * width, tile = kTable / per_point;
  const int size = static_cast<int>(spectral::tensor_size(order, dimension));
  const int at = (task.part * kWarp + lane) * kQuad, own = lesser(at, size - kQuad);
  double* const table = tables[warp];
  const double *const first = table + own / width / order,
                      *const second = table + (dimension - 2) * width + own / width % order,
                      *const last = table + (dimension - 1) * width + own % width;
  Quad sum;
  const auto add_run = [&](Range run) {
    for (Index begin = run.begin; begin < run.end; begin += tile) {
      const int points = static_cast<int>(lesser(run.end - begin, Index{tile}));
      for (int line = lane; line < points * dimension; line += kWarp) {
        const int axis = line % dimension;
        const Index j = begin + line / dimension;
        ChebyshevValues values(local(frames[warp], pass.sources, axis, j), axis == 0 ? x[j] : 1);
        for (int a = 0; a < width; a += kQuad) {
          Quad{{values.next(), values.next(), values.next(), values.next()}}.store(
              table + line * width + a);
        }
      }
      __syncwarp();
      const auto add_points = [&](auto factor) {
#pragma unroll 4
        for (int j = 0; j < points; ++j)
          sum.add(factor(j * per_point), Quad::load(last + j * per_point));
      };
      if (dimension == 3) add_points([&](int j) { return first[j] * second[j]; });
      if (dimension == 2) add_points([&](int j) { return second[j]; });
      if (dimension == 1) add_points([](int) { return 1.0; });
      __syncwarp();
    }
  };
  // The runs between the children that have moments of their own.
  Range rest = points_in(box, pass.from);
  for (int c = 0; c <= box.children(); ++c) {
    Range skipped{rest.end, rest.end};
    if (c < box.children()) {
      const Box& child = pass.plan.box(task.level + 1, box.child + c);
      if (child.order == 0) continue;
      skipped = points_in(child, pass.from);
    }
    add_run({rest.begin, skipped.begin});
    rest.begin = skipped.end;
  }
  if (at < size) sum.store(pass.workspace + box.moments + at);
}

__device__ __forceinline__ double value_of(const double* series, int order, int dimension,
                                           const double (&u)[kMostAxes]) {
  const int width = padded(order);
  ChebyshevValues last(u[2]);
  double value = 0;
  for (int c = 0; c < order; c += kQuad) {
    const double* row = series + c;
    Quad column;
    ChebyshevValues first(u[0]);
    for (int a = 0; a < (dimension > 2 ? order : 1); ++a) {
      ChebyshevValues both(u[1], first.next());
#pragma unroll 4
      for (int b = 0; b < (dimension > 1 ? order : 1); ++b, row += width) {
        column.add(both.next(), Quad::load(row));
      }
    }
#pragma unroll
    for (int k = 0; k < kQuad; ++k) {
      if (c + k < order) value += last.next() * column.values[k];
    }
  }
  return value;
}

/// Adds the derivatives by u.
__device__ __forceinline__ void differentiate(const double* series, int order, int dimension,
                                              const double (&u)[kMostAxes],
                                              double (&gradient)[kMostAxes]) {
  const int width = padded(order);
  ChebyshevSlopes last(u[2]);
  for (int c = 0; c < order; c += kQuad) {
    const double* row = series + c;
    Quad column, by_first, by_second;
    ChebyshevSlopes first(u[0]);
    for (int a = 0; a < (dimension > 2 ? order : 1); ++a) {
      Quad sum, derived;
      ChebyshevSlopes second(u[1]);
#pragma unroll 2
      for (int b = 0; b < (dimension > 1 ? order : 1); ++b, row += width) {
        const Quad terms = Quad::load(row);
        second.next();
        sum.add(second.value, terms);
        derived.add(second.slope, terms);
      }
      first.next();
      column.add(first.value, sum);
      by_first.add(first.slope, sum);
      by_second.add(first.value, derived);
    }
#pragma unroll
    for (int k = 0; k < kQuad; ++k) {
      if (c + k >= order) continue;
      last.next();
      gradient[0] += last.value * by_first.values[k];
      gradient[1] += last.value * by_second.values[k];
      gradient[2] += last.slope * column.values[k];
    }
  }
}

/// A thread per point. The threads of a warp mostly share a box, and so read each number once.
template <bool gradient>
__global__ void __launch_bounds__(kWarps* kWarp)
    evaluate_series(Pass pass, const BoxId* holders, double* y) {
  const Index i = Index{blockIdx.x} * blockDim.x + threadIdx.x;
  if (i >= pass.targets.count || holders[i].level < 0) return;
  const Box& box = pass.plan.box(holders[i].level, holders[i].box);
  const spectral::Frame frame = pass.plan.root.frame(holders[i].level, box, 2);
  const int dimension = pass.plan.root.dimension;
  double u[kMostAxes] = {};
#pragma unroll
  for (int axis = 0; axis < kMostAxes; ++axis) {
    if (axis >= dimension) break;
    u[0] = u[1], u[1] = u[2], u[2] = local(frame, pass.targets, axis, i);
  }
  const double* const series = pass.workspace + box.moments;
  if constexpr (gradient) {
    double by_u[kMostAxes] = {};
    differentiate(series, box.order, dimension, u, by_u);
    const double per_length_scale = 2 / pass.plan.levels[holders[i].level].side;
#pragma unroll
    for (int place = 0; place < kMostAxes; ++place) {
      const int axis = place + dimension - kMostAxes;
      if (axis >= 0)
        y[axis * pass.targets.count + i] +=
            pass.inverse_scales[axis] * (per_length_scale * by_u[place]);
    }
  } else {
    y[i] += value_of(series, box.order, dimension, u);
  }
}

}  // namespace

void expand_points(const Pass& pass, const Schedule& schedule, const double* x) {
  const Array<Task>& expansions = schedule.expansions;
  launch_blocks(take_moments, divide_up(expansions.size(), kWarps), kWarps * kWarp, 0, pass,
                expansions.data(), expansions.size(), x);
}

void add_series(const Pass& pass, const Schedule& schedule, double* y) {
  const Array<BoxId>& holders = schedule.holders[pass.to];
  launch_blocks(pass.gradient ? evaluate_series<true> : evaluate_series<false>,
                divide_up(holders.size(), kWarps * kWarp), kWarps * kWarp, 0, pass, holders.data(),
                y);
}

}  // namespace hmglib::gpu
