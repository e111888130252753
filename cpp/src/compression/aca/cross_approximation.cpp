#include "compression/aca/cross_approximation.hpp"

#include <algorithm>
#include <utility>

#include "compression/aca/rules.hpp"
#include "runtime/threads.hpp"

namespace hmglib {

using Lines = CrossWorkspace::Lines;

void Lines::reset(const Points<double>& lines) {
  points = lines;
  stride = simd().padded(lines.count);
  pivots.clear();
  seen.clear();
  box.clear();
  distances.assign(stride, HUGE_VAL);
}

double* Lines::next(Index rank) {
  if (length(factor) < (rank + 1) * stride) factor.resize((rank + 1 + rank / 4) * stride);
  return &factor[rank * stride];
}

namespace {

// Choices, like those in rules.hpp.
// Beside the random probes, so many of the rows and of the columns farthest from all pivots.
constexpr Index kFarthestProbes = 2;
// A line in a spot of its own is small if it alone is within this fraction of the allowed error.
constexpr double kLoneLineFraction = 0.5;
// Blocks with more lines can be interrupted after each cross.
constexpr Index kLinesWorthPolling = 2048;

class CrossSearch {
 public:
  CrossSearch(const Entries& entries, const CrossRequest& request, CrossWorkspace& work)
      : entries_(entries),
        request_(request),
        rows_(work.rows),
        cols_(work.cols),
        weights_(work.weights),
        random_(request.seed) {
    rows_.reset(request.rows);
    cols_.reset(request.cols);
  }

  Crosses run() {
    Index row = nearest_row();
    for (bool forced = false; row >= 0 && rank_ < request_.max_rank;) {
      if (rows_.stride + cols_.stride > kLinesWorthPolling) poll();
      const Index next = add_cross(row, forced);
      // A check that fails names a row whose cross is kept however small, so the loop advances.
      if (next < 0 && forced) break;
      forced = next < 0;
      row = forced ? failing_row() : next;
    }
    return {rank_, rank_ < request_.max_rank, rows_.factor.data(), cols_.factor.data(), norm_};
  }

 private:
  double allowed() const { return aca::allowed_error(request_.error, rank_, norm_); }

  Index nearest(Lines& among, const Points<double>& to, Index j) const {
    approach(among, to, j);
    const auto first = among.distances.begin();
    const Index best = std::min_element(first, first + among.points.count) - first;
    among.distances.assign(among.stride, HUGE_VAL);
    return best;
  }

  /// Where a decaying kernel is largest.
  Index nearest_row() const {
    return nearest(rows_, cols_.points, nearest(cols_, rows_.points, rows_.points.count / 2));
  }

  /// Lowers the distances of the lines to those from one point.
  void approach(Lines& lines, const Points<double>& points, Index i) const {
    entries_.routines.approach({entries_.dimension, scales()}, points.part(i, 1), lines.points,
                               lines.distances.data());
  }

  /// The line that it returns counts as explored from then on.
  Index farthest_from_pivots(Lines& lines) const {
    for (const Index pivot : lines.pivots) approach(lines, lines.points, pivot);
    std::fill(lines.distances.begin() + lines.points.count, lines.distances.end(), 0.0);
    lines.pivots.assign(1, entries_.routines.peak(lines.distances.data(), lines.points.count).at);
    return lines.pivots[0];
  }

  /// Leaves the residual of line `i` of `own` in the next row of the other factor.
  Peak residual(const Lines& own, Index i, Lines& other) {
    double* const line = other.next(rank_);
    if (&own == &rows_) {
      entries_.evaluate(own.points.part(i, 1), other.points, line, other.stride);
    } else {
      entries_.evaluate_transposed(other.points, own.points.part(i, 1), line, other.stride);
    }
    // R[i, :] = A[i, :] − Σ_l u_l[i] v_l, or the same for a column
    weights_.resize(rank_ + 1);
    for (Index l = 0; l < rank_; ++l) weights_[l] = -own.factor[l * own.stride + i];
    entries_.routines.float64.gemv(other.factor.data(), other.stride, rank_, other.points.count,
                                   nullptr, nullptr, weights_.data(), line);
    return entries_.routines.peak(line, other.points.count);
  }

  /// Adds the cross through `row`, unless it is small. Returns the row to try next, or -1.
  Index add_cross(Index row, bool forced) {
    Peak in_row = residual(rows_, row, cols_);
    double* const v = cols_.next(rank_);
    if (v[in_row.at] == 0) return -1;
    const Index col = in_row.at;
    const Peak in_col = residual(cols_, col, rows_);
    double* const u = rows_.next(rank_);
    if (std::fabs(u[in_col.at]) > aca::kGrowth * std::fabs(v[col])) {
      in_row = residual(rows_, row = in_col.at, cols_);
    }
    if (std::fabs(v[col]) < aca::kSmallestPivot) return -1;
    const double inverse = 1 / v[col];
    // ‖u vᵀ‖_F = ‖R[:, j]‖ ‖R[i, :]‖ / |R[i, j]|
    const double size = std::sqrt(in_col.squares) * std::fabs(inverse) * std::sqrt(in_row.squares);
    if (size <= allowed() && !forced) return -1;
    for (Index i = 0; i < rows_.stride; ++i) u[i] *= inverse;
    norm_ = std::hypot(norm_, size);
    rows_.pivots.push_back(row);
    cols_.pivots.push_back(col);
    rows_.seen.push_back(row);
    cols_.seen.push_back(col);
    ++rank_;
    const double at_pivot = std::exchange(u[row], 0);
    const Index next = entries_.routines.peak(u, rows_.points.count).at;
    u[row] = at_pivot;
    return next;
  }

  /// A row through a probed residual that is too large, or -1 if the probes agree.
  Index failing_row() {
    for (const bool by_row : {true, false}) {
      Lines &own = by_row ? rows_ : cols_, &other = by_row ? cols_ : rows_;
      const Index count = own.points.count;
      double sum = 0, worst = 0;
      Index row = -1;
      for (Index p = 0; p < request_.probes + kFarthestProbes; ++p) {
        const Index i = p >= request_.probes ? farthest_from_pivots(own)
                                             : (p * count + random_.below(count)) / request_.probes;
        const Peak peak = residual(own, i, other);
        sum += peak.squares;
        if (peak.squares > worst) worst = peak.squares, row = by_row ? i : peak.at;
      }
      const double mean = sum / static_cast<double>(request_.probes + kFarthestProbes);
      if (aca::too_large(mean, count, allowed())) return row;
    }
    return entries_.kernel.decays() ? failing_unseen_row() : -1;
  }

  const double* scales() const { return entries_.kernel.inverse_scales().data(); }

  /// Sets the lines' box if need be, and returns its diameter.
  double measure(Lines& lines) const {
    for (Index axis = length(lines.box); axis < entries_.dimension; ++axis) {
      const double* const x = lines.points.data + axis * lines.points.stride;
      Interval side{x[0], x[0]};
      for (Index i = 1; i < lines.points.count; ++i) side = hull(side, x[i]);
      lines.box.push_back(side);
    }
    return box_diameter(lines.box.data(), entries_.dimension, scales());
  }

  template <class Box>
  double distance_to(const Lines& other, Box box) const {
    return std::sqrt(squared_box_distance(box, other.box.data(), entries_.dimension, scales()));
  }

  /// A row through a line that is too large, and out of sight of all pivots and small probes; or
  /// -1.
  Index failing_unseen_row() {
    const double diameter = std::min(measure(rows_), measure(cols_));
    const double sight = aca::sight([&](double r) { return entries_.kernel.envelope(r); },
                                    distance_to(cols_, rows_.box.data()), diameter);
    if (sight == HUGE_VAL) return -1;
    const double cutoff = entries_.kernel.cutoff_radius(aca::kEntryFraction * allowed());
    const Index row = probe_unseen(rows_, cols_, sight, cutoff);
    return row >= 0 ? row : probe_unseen(cols_, rows_, sight, cutoff);
  }

  /// Among the lines within `cutoff` of the other side, probes those out of sight, and the nearest
  /// new one, whose entries are largest.
  Index probe_unseen(Lines& own, Lines& other, double sight, double cutoff) {
    const std::vector<double> explored =
        std::exchange(own.distances, std::vector<double>(own.stride));
    std::vector<double> away(own.points.count);
    for (Index i = 0; i < own.points.count; ++i) {
      away[i] = distance_to(other, PointBox{own.points.data + i, own.points.stride});
      own.distances[i] = away[i] > cutoff ? 0 : HUGE_VAL;
    }
    for (const Index seen : own.seen) approach(own, own.points, seen);
    Index row = -1, nearest = -1;
    const auto probe = [&](Index i) {
      poll();
      const Peak peak = residual(own, i, other);
      if (std::sqrt(peak.squares) > kLoneLineFraction * allowed()) {
        row = &own == &rows_ ? i : peak.at;
      } else {
        own.seen.push_back(i);
        approach(own, own.points, i);
      }
    };
    for (Index i = 0; i < own.points.count; ++i) {
      if (own.distances[i] > 0 && (nearest < 0 || away[i] < away[nearest])) nearest = i;
    }
    if (nearest >= 0) probe(nearest);
    for (Index i = 0; i < own.points.count && row < 0; ++i) {
      if (own.distances[i] > sight * sight) probe(i);
    }
    own.distances = explored;
    return row;
  }

  const Entries& entries_;
  const CrossRequest& request_;
  Lines &rows_, &cols_;
  std::vector<double>& weights_;
  Random random_;
  Index rank_ = 0;
  double norm_ = 0;
};

}  // namespace

Crosses cross_approximation(const Entries& entries, const CrossRequest& request,
                            CrossWorkspace& work) {
  return CrossSearch(entries, request, work).run();
}

}  // namespace hmglib
