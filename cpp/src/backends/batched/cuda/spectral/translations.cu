// From moments to series: up the tree, across each level through its waves, and down again.
//
// Each step is a product (A ⊗ B ⊗ C) X of three small matrices and a tensor. A block of threads
// makes one plane of the result: it combines the planes of X by a row of A into P, in shared
// memory, and then forms B P Cᵀ. So even the root's few tensors spread over a device. With fewer
// than three axes, the first factors are the 1 × 1 identity.
#include "backends/batched/cuda/spectral/quad.cuh"

namespace hmglib::gpu {
namespace {

/// Calls visit(offset) for this thread's quads among `size` numbers. They are the same in each
/// call.
template <class Visit>
__device__ __forceinline__ void for_quads(int size, Visit visit) {
  for (int at = threadIdx.x * kQuad; at < size; at += blockDim.x * kQuad) visit(at);
}

/// A, B and C, as make(axis of the box) gives them.
struct Kronecker {
  template <class Make>
  __device__ __forceinline__ Kronecker(const PlanView& plan, Make make)
      : first(plan.root.dimension > 2 ? make(0) : plan.one),
        second(plan.root.dimension > 1 ? make(plan.root.dimension - 2) : plan.one),
        last(make(plan.root.dimension - 1)) {}

  __device__ int plane_in() const { return second.cols * padded(last.cols); }
  __device__ int plane_out() const { return second.rows * padded(last.rows); }

  Map first, second, last;
};

/// A block's two planes. All of its threads must call each function.
struct Planes {
  double *plane, *halfway;

  /// P = Σ_k A[row][k] X[k], for k in a range.
  __device__ __forceinline__ void combine(const Kronecker& f, int row, int begin, int end,
                                          const double* tensor) const {
    const int size = f.plane_in();
    for_quads(size, [&](int at) {
      Quad sum;
      sum.add_rows(f.first.entries + row * f.first.stride + begin, tensor + begin * size + at, size,
                   end - begin);
      sum.store(plane + at);
    });
  }

  /// out = B P Cᵀ, or out += that.
  __device__ __forceinline__ void transform(const Kronecker& f, double* out, bool add) const {
    const int width_in = padded(f.last.cols), width = padded(f.last.rows);
    __syncthreads();
    for_quads(f.second.cols * width, [&](int at) {
      Quad sum;
      sum.add_rows(plane + at / width * width_in, f.last.transposed + at % width,
                   f.last.transposed_stride, f.last.cols);
      sum.store(halfway + at);
    });
    __syncthreads();
    for_quads(f.plane_out(), [&](int at) {
      Quad sum = add ? Quad::load(out + at) : Quad();
      sum.add_rows(f.second.entries + at / width * f.second.stride, halfway + at % width, width,
                   f.second.cols);
      sum.store(out + at);
    });
  }
};

__device__ __forceinline__ Map to_parent(const PlanView& plan, const Box& child, int axis,
                                         int parent_order) {
  const Map map = child.place[axis] & 1 ? plan.from_child[1] : plan.from_child[0];
  return map.corner(parent_order, child.order);
}

/// E along an axis of a box, for the waves of one slice.
__device__ __forceinline__ Map to_waves(const LevelView& level, const Box& box, int axis,
                                        Index count) {
  return level.waves[box.place[axis] % 3].corner(static_cast<int>(count), box.order);
}

/// Adds the children's moments to a box's.
struct Up {
  __device__ __forceinline__ static void run(const Pass& pass, Task task, const Box& box,
                                             Planes planes) {
    if (points_in(box, pass.from).size() == 0) return;
    bool filled = holds_points(pass.plan, task.level, box);
    for (int c = 0; c < box.children(); ++c) {
      const Box& child = pass.plan.box(task.level + 1, box.child + c);
      if (child.order == 0 || points_in(child, pass.from).size() == 0) continue;
      const Kronecker f(pass.plan,
                        [&](int axis) { return to_parent(pass.plan, child, axis, box.order); });
      // T_a on a half has no term beyond the a-th.
      planes.combine(f, task.part, 0, lesser(task.part + 1, f.first.cols),
                     pass.workspace + child.moments);
      planes.transform(f, pass.workspace + box.moments + task.part * f.plane_out(), filled);
      filled = true;
    }
  }
};

/// A slice of W = (E ⊗ E ⊗ E) M.
struct ToWaves {
  __device__ __forceinline__ static void run(const Pass& pass, Task task, const Box& box,
                                             Planes planes) {
    if (points_in(box, pass.from).size() == 0) return;
    const LevelView& level = pass.plan.levels[task.level];
    const spectral::Waves::Slice slice = level.slices[task.part];
    const Kronecker f(pass.plan, [&](int axis) { return to_waves(level, box, axis, slice.side); });
    planes.combine(f, task.part, 0, f.first.cols, pass.workspace + box.moments);
    planes.transform(f, pass.workspace + box.waves + slice.begin, false);
  }
};

/// A slice of w ∘ Σ W over the neighbours, taken back along its two axes to a plane that follows
/// the box's waves.
struct FromWaves {
  __device__ __forceinline__ static void run(const Pass& pass, Task task, const Box& box,
                                             Planes planes) {
    __shared__ const double* around[kWarp];
    __shared__ int found;
    if (points_in(box, pass.to).size() == 0) return;
    const LevelView& level = pass.plan.levels[task.level];
    const spectral::Waves::Slice slice = level.slices[task.part];
    if (threadIdx.x < kWarp) {
      const int slots = static_cast<int>(spectral::power(3, pass.plan.root.dimension));
      const int b = static_cast<int>(threadIdx.x) < slots
                        ? level.neighbours[Index{task.box} * slots + threadIdx.x]
                        : -1;
      const bool sends =
          b >= 0 && level.boxes[b].waves >= 0 && points_in(level.boxes[b], pass.from).size() > 0;
      const unsigned senders = __ballot_sync(kAllLanes, sends);
      if (sends)
        around[lanes_before(senders)] = pass.workspace + level.boxes[b].waves + slice.begin;
      if (threadIdx.x == 0) found = __popc(senders);
    }
    __syncthreads();
    const Kronecker f(pass.plan,
                      [&](int axis) { return to_waves(level, box, axis, slice.side).transpose(); });
    for_quads(f.plane_in(), [&](int at) {
      Quad sum;
#pragma unroll 3
      for (int k = 0; k < found; ++k) sum.add(1, Quad::load(around[k] + at));
      const Quad weights = Quad::load(level.weights + slice.begin + at);
#pragma unroll
      for (int k = 0; k < kQuad; ++k) sum.values[k] *= weights.values[k];
      sum.store(planes.plane + at);
    });
    planes.transform(f, pass.workspace + box.waves + level.wave_count + task.part * f.plane_out(),
                     false);
  }
};

/// A plane of a box's series, in place of its moments: from its own waves, and from its parent's.
struct Down {
  __device__ __forceinline__ static void run(const Pass& pass, Task task, const Box& box,
                                             Planes planes) {
    if (points_in(box, pass.to).size() == 0) return;
    const PlanView& plan = pass.plan;
    const LevelView& level = plan.levels[task.level];
    const int size = static_cast<int>(spectral::plane_size(box.order, plan.root.dimension));
    double* const out = pass.workspace + box.moments + task.part * size;
    if (box.waves >= 0) {
      const Map first = plan.root.dimension > 2 ? level.waves[box.place[0] % 3] : plan.one;
      for_quads(size, [&](int at) {
        Quad sum;
        sum.add_rows(first.transposed + task.part * first.transposed_stride,
                     pass.workspace + box.waves + level.wave_count + at, size, level.slice_count);
        sum.store(out + at);
      });
    }
    if (task.level == 0) return;
    const Box& parent = plan.box(task.level - 1, box.parent);
    if (parent.order == 0) return;
    const Kronecker f(
        plan, [&](int axis) { return to_parent(plan, box, axis, parent.order).transpose(); });
    planes.combine(f, task.part, task.part, f.first.cols, pass.workspace + parent.moments);
    planes.transform(f, out, box.waves >= 0);
  }
};

template <class Step>
__global__ void __launch_bounds__(PlaneLaunch::kMostThreads)
    on_planes(Pass pass, PlaneLaunch launch, double* spilled) {
  extern __shared__ __align__(16) double shared[];
  double* const planes = spilled ? spilled + blockIdx.x * 2 * launch.plane : shared;
  for (Index t = blockIdx.x; t < launch.count; t += gridDim.x) {
    const Task task = launch.tasks[t];
    Step::run(pass, task, pass.plan.box(task.level, task.box), {planes, planes + launch.plane});
    __syncthreads();
  }
}

template <class Step>
void run(const Pass& pass, const std::vector<PlaneLaunch>& launches, double* spilled) {
  for (const PlaneLaunch& each : launches) {
    launch_blocks(on_planes<Step>, each.blocks(), each.threads, each.spills() ? 0 : each.bytes(),
                  pass, each, each.spills() ? spilled : nullptr);
  }
}

}  // namespace

void translate(const Pass& pass, const Schedule& schedule) {
  double* const spilled = pass.workspace + schedule.moments_and_waves;
  run<Up>(pass, schedule.up, spilled);
  run<ToWaves>(pass, schedule.across, spilled);
  run<FromWaves>(pass, schedule.across, spilled);
  run<Down>(pass, schedule.down, spilled);
}

}  // namespace hmglib::gpu
