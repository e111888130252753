// Where a composite kernel has structure that no sample of a block can be trusted to see.
//
// Compression relies on a kernel that is smooth away from r = 0, on the scale of the distance. A
// factor of a composite kernel can break that in four ways: it has a kink at the edge of its
// support, it is a narrow spot beneath wider terms, it has narrow peaks in every period, or it is
// singular at 0 in a metric that is not the tree's. Interval arithmetic on the bounding boxes gives
// the range of the factor's own distance over a block, and a block that may hold such a feature is
// not compressed but split.
#pragma once

#include "geometry/tree.hpp"
#include "kernels/factors.hpp"

namespace hmglib {

/// Lengths are in the factor's own distance. A block at the distance a holds the feature if
/// a < reach, and its clusters are larger than detail + slope a.
struct Feature {
  Distance distance;
  bool is_edge = false;  ///< then instead, if the block has distances on both sides of 1
  double reach = HUGE_VAL, detail = 0, slope = 0;
  /// Its peaks are so wide that every line of a block shows them, if that spans a period.
  bool shows_in_a_period = false;
};

struct Features {
  const Feature* list = nullptr;
  int count = 0;
};

/// A block in a factor's own distance: the squares of its bounds and of its clusters' diameters.
struct BlockSpan {
  double nearest = 0, farthest = 0, rows = 0, cols = 0;

  /// Adds an axis on which u lies in `range`, and the clusters have these widths.
  HMGLIB_INLINE void add(Interval range, double row_width, double col_width) {
    const double gap = greater(greater(range.low, -range.high), 0.0);
    const double end = greater(range.high, -range.low);
    nearest += gap * gap, farthest += end * end;
    rows += row_width * row_width, cols += col_width * col_width;
  }

  /// The same for a phase, in the chordal distance.
  HMGLIB_INLINE void add_wrapped(Interval range, double row_width, double col_width,
                                 const Feature& feature) {
    const double chord = feature.distance.chord;
    if (::floor(range.high) < range.low) {
      nearest += chord * lesser(sine_squared<ScalarMath<double>>(range.low),
                                sine_squared<ScalarMath<double>>(range.high));
    }
    if (feature.shows_in_a_period && lesser(row_width, col_width) >= 1) return;
    rows += chord * sine_squared<ScalarMath<double>>(lesser(row_width, 0.5));
    cols += chord * sine_squared<ScalarMath<double>>(lesser(col_width, 0.5));
  }
};

HMGLIB_INLINE BlockSpan span_of(const Feature& feature, const Interval* row_box,
                                const Interval* col_box, int d, const double* inverse_scales) {
  const Distance& distance = feature.distance;
  const double* entry = distance.matrix ? distance.matrix : inverse_scales;
  const double unit = distance.matrix ? 1 : std::sqrt(distance.stretch);
  BlockSpan span;
  for (int k = 0; k < d; ++k) {
    Interval u{0, 0};
    double row_width = 0, col_width = 0;
    for (int a = distance.rotated ? 0 : k; a < (distance.rotated ? d : k + 1); ++a) {
      const double m = unit * *entry++;
      const double first = m * (row_box[a].low - col_box[a].high),
                   second = m * (row_box[a].high - col_box[a].low);
      u = {u.low + lesser(first, second), u.high + greater(first, second)};
      row_width += std::fabs(m) * (row_box[a].high - row_box[a].low);
      col_width += std::fabs(m) * (col_box[a].high - col_box[a].low);
    }
    distance.wrap == Wrap::per_axis ? span.add_wrapped(u, row_width, col_width, feature)
                                    : span.add(u, row_width, col_width);
  }
  if (distance.wrap != Wrap::radial) return span;
  BlockSpan wrapped;
  wrapped.add_wrapped({std::sqrt(span.nearest), std::sqrt(span.farthest)}, std::sqrt(span.rows),
                      std::sqrt(span.cols), feature);
  return wrapped;
}

/// For the block of the clusters t and s. If `nested`, both must be small; else one will do.
HMGLIB_INLINE bool holds_feature(Features features, const TreeView& rows, Index t,
                                 const TreeView& cols, Index s, bool nested) {
  for (int f = 0; f < features.count; ++f) {
    const Feature& feature = features.list[f];
    const BlockSpan span =
        span_of(feature, rows.box(t), cols.box(s), rows.dimension, rows.inverse_scales);
    const double a = std::sqrt(span.nearest);
    const double size =
        std::sqrt(nested ? greater(span.rows, span.cols) : lesser(span.rows, span.cols));
    if (feature.is_edge ? a < 1 && span.farthest > 1
                        : a < feature.reach && size > feature.detail + feature.slope * a) {
      return true;
    }
  }
  return false;
}

}  // namespace hmglib
