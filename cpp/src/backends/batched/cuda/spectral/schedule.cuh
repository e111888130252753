// A spectral plan as a device runs it: its tables in device memory, and a list of tasks per step.
//
// compression/spectral/plan.hpp has the method. A task writes only what no other task of its launch
// writes, so no sum needs an atomic and every run gives the same bits.
#pragma once

#include "backends/batched/cuda/warp.cuh"
#include "backends/batched/vectors.hpp"
#include "compression/spectral/plan.hpp"

namespace hmglib::gpu {

using spectral::Box;
using spectral::kMostAxes;
using spectral::Role;
using DevicePlan = spectral::BasicPlan<Array>;

/// Rows of tensors are padded to this many numbers, which a thread takes at once.
inline constexpr int kQuad = spectral::kRowStep;

/// A spectral::AxisMap, or a corner of one.
struct Map {
  const double *entries, *transposed;
  int stride, transposed_stride;
  int rows, cols;

  __device__ Map corner(int row_count, int col_count) const {
    return {entries, transposed, stride, transposed_stride, row_count, col_count};
  }
  __device__ Map transpose() const {
    return {transposed, entries, transposed_stride, stride, cols, rows};
  }
};

struct LevelView {
  const Box* boxes;
  const std::int32_t* neighbours;
  Index first;  ///< the number of boxes on the levels above
  double side;

  Map waves[3];
  const spectral::Waves::Slice* slices;
  const double* weights;
  int slice_count;
  Index wave_count;

  spectral::NearKernel near;
  float rounded[spectral::NearKernel::kMostTerms];  ///< its coefficients
};

struct BoxId {
  std::int32_t level, box;
};

/// One of the parts of the work on a box.
struct alignas(16) Task {
  std::int32_t level, box, part, parts;
};

struct PlanView {
  spectral::Cube root;
  const LevelView* levels;
  int level_count;
  Map from_child[2];
  Map one;  ///< acts on the axes that a tensor of fewer than three lacks

  HMGLIB_INLINE const Box& box(int level, Index index) const { return levels[level].boxes[index]; }
};

/// Side 0 is the rows, and side 1 the columns.
HMGLIB_INLINE Range points_in(const Box& box, int side) { return side == 0 ? box.rows : box.cols; }

/// Whether some of a box's points go straight to its moments, and not to those of a child.
HMGLIB_INLINE bool holds_points(const PlanView& plan, int level, const Box& box) {
  for (int c = 0; c < box.children(); ++c) {
    if (plan.box(level + 1, box.child + c).order == 0) return true;
  }
  return box.octants == 0;
}

/// The other side's points that a box meets directly in one of its neighbours, on its own level.
HMGLIB_INLINE Range met_directly(const LevelView& level, Index box, int slot, int slots,
                                 int other_side) {
  const std::int32_t neighbour = level.neighbours[box * slots + slot];
  if (neighbour < 0) return {0, 0};
  const Box& other = level.boxes[neighbour];
  const bool direct = level.boxes[box].role == Role::leaf || other.role == Role::leaf;
  return direct ? points_in(other, other_side) : Range{0, 0};
}

/// One launch on planes of tensors. A task keeps two planes in shared memory, if they fit.
struct PlaneLaunch {
  const Task* tasks;
  Index count;
  int threads;
  Index plane;  ///< numbers in each of the two

  /// Choices. Blocks whose planes are in global memory are just enough to fill a device.
  static constexpr Index kMostThreads = 256, kSpillingBlocks = 512;
  /// What a kernel may declare beside the planes.
  static constexpr Index kStaticBytes = 512;

  Index bytes() const { return 2 * plane * Index{sizeof(double)}; }
  bool spills() const { return bytes() + kStaticBytes > kSharedBytes; }
  Index blocks() const { return spills() ? lesser(count, Index{kSpillingBlocks}) : count; }
};

struct Schedule {
  PlanView view{};
  Array<LevelView> levels;
  Array<double> tables;
  Array<spectral::Waves::Slice> slices;

  Array<Task> expansions;  ///< a warp's worth of the moments of a box that holds points
  Array<BoxId>
      holders[2];      ///< per row, and unless square per column: the box that holds it, if any
  Array<Task> planes;  ///< of the moments of each box that has any
  Array<Task> wave_slices;
  /// A warp's worth of the points of a box that meets no finer one, with one band of those it
  /// meets.
  Array<Task> near[2];
  std::vector<PlaneLaunch> up, across, down;

  Index moments_and_waves = 0, spilled = 0;  ///< the numbers in the two parts of the workspace
  double near_pairs = 0;

  Index workspace() const { return moments_and_waves + spilled; }
  Index bytes() const {
    return bytes_in(levels, tables, slices, expansions, holders[0], holders[1], planes, wave_slices,
                    near[0], near[1]);
  }
};

/// `formula` is the near field's, with its tables on the device. The plan must outlive the result.
Schedule make_schedule(const DevicePlan& plan, const Formula& formula, Index rows, Index cols,
                       bool square);

/// What the steps of one product share. Vectors are in tree order.
struct Pass {
  PlanView plan;
  PointBatch targets, sources;
  const double* inverse_scales;
  int to, from;  ///< the sides of the targets and of the sources
  double* workspace;
  /// If so, a vector's result is its gradient, in as many vectors as there are axes.
  bool gradient;
};

/// Sets the moments of the boxes that hold points to those of these points.
void expand_points(const Pass& pass, const Schedule& schedule, const double* x);
/// Turns those moments into each box's series.
void translate(const Pass& pass, const Schedule& schedule);
/// Adds to each target the value of its holder's series.
void add_series(const Pass& pass, const Schedule& schedule, double* y);
/// Sets y, which comes as zeros, to the near field's part of the product.
void sum_near_field(const Pass& pass, const Schedule& schedule, Vectors x, Vectors y);

}  // namespace hmglib::gpu
