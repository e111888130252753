// Format "spectral": K = Σ_l (waves of level l) + (near field), on a tree of cubic boxes.
//
// splitting.hpp writes the kernel as D_0 + ... + D_(l-1) + R_l. Two points interact through D_l if
// their boxes of level l touch and are both split, and through R_l, directly, at the first level
// where one of the two is a leaf. So the tree needs no balancing, and K is symmetric.
//
// A product passes three times over the levels, and within a pass all boxes are independent.
//
//   up      moments  M_B = Σ_j v_j T(y_j), in Chebyshev tensors T, from points or children
//           waves    W_B = (E ⊗ E ⊗ E) M_B, with E the Chebyshev coefficients of sines and cosines
//   down    series   L_B = (from its parent) + (E ⊗ E ⊗ E)ᵀ (w ∘ Σ W_C), over the neighbours C
//           values   T(x_i)ᵀ L_B at its points, or on to its children
//   near    Σ_j R_l(|x_i - y_j|) v_j
//
// The waves have a period of three boxes, and take their phase from the root's corner. So moving
// them to a neighbour is a plain sum, and E depends only on a box's place modulo 3.
//
// The plan is plain arrays, of which only the boxes and their neighbours grow with the points.
#pragma once

#include <cstdint>
#include <vector>

#include "compression/spectral/near_kernel.hpp"
#include "geometry/tree.hpp"

namespace hmglib::spectral {

inline constexpr int kMostAxes = 3;
inline constexpr int kMostLevels = 31;
inline constexpr int kMostOrder = 96;
/// The last axis of moments and waves is padded to a multiple of this.
inline constexpr Index kRowStep = 4;

HMGLIB_INLINE constexpr Index power(Index base, int exponent) {
  return exponent == 0   ? 1
         : exponent == 1 ? base
         : exponent == 2 ? base * base
                         : base * base * base;
}

/// The numbers in a tensor with `order` terms per axis.
HMGLIB_INLINE constexpr Index tensor_size(Index order, int dimension) {
  return power(order, dimension - 1) * round_up(order, kRowStep);
}

/// The same for its last two axes, or its only one.
HMGLIB_INLINE constexpr Index plane_size(Index order, int dimension) {
  return tensor_size(order, lesser(dimension, 2));
}

enum class Role : std::uint8_t {
  split,  ///< it has its level's waves, if there are any, and hands the rest to its children
  leaf,   ///< it interacts with its neighbours directly
  cell,   ///< it only shortens the Chebyshev series of a part of a box
};

/// Boxes are numbered within their level, in Morton order.
struct Box {
  Range rows, cols;  ///< of its points
  std::int32_t place[kMostAxes];
  std::int32_t parent, child;  ///< the first of its children, which are adjacent
  std::uint8_t octants;        ///< a bit for each child that it has
  Role role;
  std::int8_t wave_level;  ///< the finest level whose waves reach its points, or -1
  std::uint8_t order;      ///< of its moments; 0 if its points go straight to its parent's
  Index moments, waves;    ///< where they start in the workspace, or -1

  HMGLIB_INLINE int children() const { return count_bits(octants); }
  /// Its child in an octant, or -1. The first axis gives the octant's highest bit.
  HMGLIB_INLINE std::int32_t child_in(int octant) const {
    return octants >> octant & 1 ? child + count_bits(octants & ((1 << octant) - 1)) : -1;
  }

 private:
  HMGLIB_INLINE static int count_bits(unsigned byte) {
    byte = (byte & 0x55) + (byte >> 1 & 0x55);
    byte = (byte & 0x33) + (byte >> 2 & 0x33);
    return static_cast<int>((byte & 15) + (byte >> 4));
  }
};

/// Takes the user's coordinates to u = ((x - centre) - correction) * scale. The two parts of the
/// centre keep u exact to rounding, however small the box is beside its distance from the origin.
struct Frame {
  double centre[kMostAxes], correction[kMostAxes], scale[kMostAxes];
};

/// The root box.
struct Cube {
  int dimension = 0;
  double side = 0;                                       ///< in length scales
  double corner[kMostAxes] = {}, width[kMostAxes] = {};  ///< in the user's coordinates

  /// The frame in which a box has the side `units`.
  HMGLIB_INLINE Frame frame(int level, const Box& box, double units) const {
    Frame result{};
    for (int axis = 0; axis < kMostAxes && axis < dimension; ++axis) {
      const double step = width[axis] / double(Index{1} << level), steps = box.place[axis] + 0.5;
      const double centre = result.centre[axis] = ::fma(steps, step, corner[axis]);
      // centre - corner = offset + lost exactly, by Knuth's two-sum.
      const double offset = centre - corner[axis], part = offset - centre;
      const double lost = (centre - (offset - part)) - (corner[axis] + part);
      result.correction[axis] = ::fma(steps, step, -offset) - lost;
      result.scale[axis] = units / step;
    }
    return result;
  }
};

/// A small matrix that acts along one axis of a tensor. Rows are padded to kRowStep, with zeros.
struct AxisMap {
  AxisMap() = default;
  template <class Entry>
  AxisMap(Index row_count, Index col_count, Entry entry)
      : rows(row_count),
        cols(col_count),
        entries(rows * round_up(cols, kRowStep) + kRowStep),
        transposed(cols * round_up(rows, kRowStep) + kRowStep) {
    for (Index i = 0; i < rows; ++i) {
      for (Index j = 0; j < cols; ++j) {
        entries[i * round_up(cols, kRowStep) + j] = transposed[j * round_up(rows, kRowStep) + i] =
            entry(i, j);
      }
    }
  }

  Index rows = 0, cols = 0;
  std::vector<double> entries, transposed;
};

/// The waves of one level. Along an axis they are 1, cos kx, sin kx, cos 2kx, sin 2kx, and so on.
struct Waves {
  /// In three dimensions, a square of waves for each one along the first axis; else just one slice.
  struct Slice {
    Index begin, side;
  };
  AxisMap maps[3];  ///< E, by a box's place modulo 3
  std::vector<Slice> slices;
  std::vector<double> weights;  ///< w, laid out as a box's waves, and padded to a multiple of 8
};

struct LevelTables {
  double side = 0;  ///< of its boxes, in length scales
  Waves waves;      ///< without weights if it has none
  NearKernel near;
  /// Moments from those of the lower and the upper child. Lower orders take a corner of these.
  AxisMap from_child[2];
};

template <template <class> class Storage>
struct BasicLevel {
  Storage<Box> boxes;
  /// For each box that is no cell, its 3^dimension neighbours in row-major order, or -1.
  Storage<std::int32_t> neighbours;
  LevelTables tables;
};

struct Totals {
  Index workspace = 0;  ///< the numbers in all moments and waves
  /// The modelled time of a product on one core, in nanoseconds.
  double far_cost = 0, near_cost = 0;
  double near_pairs = 0;
};

template <template <class> class Storage>
struct BasicPlan {
  Cube root;
  std::vector<BasicLevel<Storage>> levels;
  Totals totals;
};

using Level = BasicLevel<HostVector>;
using Plan = BasicPlan<HostVector>;

}  // namespace hmglib::spectral
