// Products that evaluate a built-in kernel as they go, and never write a block to memory.
#pragma once

#include "backends/batched/panels.hpp"

namespace hmglib::HMGLIB_SPACE {

/// One point's sums over runs of the other side's points, for up to `width` vectors. It is made to
/// stay in registers.
template <int width>
class RowSums {
 public:
  HMGLIB_HD RowSums(const Entries& entries, const PointBatch& own, Index i)
      : entries_(entries), own_(own), i_(i) {
    for (int axis = 0; axis < kHeld; ++axis) {
      point_[axis] = axis < own.dimension ? own.coordinates[axis * own.stride + i] : 0;
      weights_[axis] = axis < own.dimension ? entries.weights[axis] : 0;
    }
  }

  HMGLIB_INLINE double entry(const PointBatch& other, Index j) const {
    double r2 = 0;
    for (int axis = 0; axis < kHeld; ++axis) {
      if (axis >= own_.dimension) break;
      const double difference =
          (point_[axis] - other.coordinates[axis * other.stride + j]) * weights_[axis];
      r2 += difference * difference;
    }
    r2 = entries_.squared_distance(own_, i_, other, j, kHeld, r2);
    return entries_.formula.is_radial ? entries_.at(r2)
                                      : entries_.from_points(own_, i_, other, j, r2);
  }

  HMGLIB_INLINE void add(double value, const Vectors& x, Index j) {
    for (int k = 0; k < width; ++k) {
      if (width == 1 || k < x.width) sums_[k] += value * x(j, k);
    }
  }

  /// Adds the sums to y, and starts them anew.
  HMGLIB_INLINE void flush(const Vectors& y, Index i) {
    for (int k = 0; k < width; ++k) {
      if (width == 1 || k < y.width) y(i, k) += sums_[k];
      sums_[k] = 0;
    }
  }

 private:
  static constexpr int kHeld = 3;

  const Entries& entries_;
  const PointBatch& own_;
  Index i_;
  double point_[kHeld], weights_[kHeld], sums_[width] = {};
};

struct FusedTiles {
  Array<Tile> tiles;
  Cover covers[2];
  Index entries = 0;

  Index bytes() const { return bytes_in(tiles) + covers[0].bytes() + covers[1].bytes(); }
};

inline FusedTiles fuse(Array<Tile> tiles) {
  FusedTiles fused;
  const Tile* const tile = tiles.data();
  for (int side = 0; side < 2; ++side) {
    fused.covers[side] = make_cover(
        tabulate<Range>(tiles.size(), [=] HMGLIB_HD(Index b) { return tile[b].output(side); }));
  }
  fused.entries = count_entries(tiles);
  fused.tiles = std::move(tiles);
  return fused;
}

template <int width>
struct FusedProduct {
  Entries entries;
  PointBatch own, other;
  Cover::View cover;
  const Tile* tiles;
  int side;
  Vectors x, y;

  HMGLIB_HD void operator()(Index t) const {
    const Index i = cover.element(t);
    if (i >= own.count) return;
    RowSums<width> sums(entries, own, i);
    cover.for_each(t, [&](Index b) {
      const Range run = tiles[b].input(side);
      for (Index begin = run.begin; begin < run.end; begin += kPanel) {
        const Index end = lesser(begin + kPanel, run.end);
        for (Index j = begin; j < end; ++j) sums.add(sums.entry(other, j), x, j);
        sums.flush(y, i);
      }
    });
  }
};

inline void apply_fused(const FusedTiles& fused, const Entries& entries, int side, Vectors x,
                        Vectors y) {
  const Index threads = fused.covers[side].threads();
  const auto run = [&](auto product, Index first) {
    product = {entries,
               entries.sides[side],
               entries.sides[1 - side],
               fused.covers[side].view(),
               fused.tiles.data(),
               side,
               x.group(first),
               y.group(first)};
    launch(threads, 4 * fused.entries / threads, product);
  };
  for (Index first = 0; threads > 0 && first < x.width; first += kGroup) {
    x.width - first == 1 ? run(FusedProduct<1>(), first) : run(FusedProduct<kGroup>(), first);
  }
}

}  // namespace hmglib::HMGLIB_SPACE
