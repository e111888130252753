// Adaptive cross approximation as a state machine, so that many blocks can step in lockstep. The
// method and its stop are in rules.hpp; this is what one block decides in a step.
//
// A step evaluates the residual of one row, and then of one column. The two either form a cross, or
// they are probes. A block stops after an unbroken run of small probes, whose kinds take turns: far
// from all earlier lines and where the kernel can be large, random, and farthest from earlier
// lines.
#pragma once

#include <cmath>

#include "compression/aca/rules.hpp"

namespace hmglib {

struct FarBlock {
  Range sides[2];
  Index clusters[2];
  double error;    ///< allowed, in the Frobenius norm
  double scale;    ///< of the result
  Index max_rank;  ///< 0 skips the block
  bool truncates;  ///< its crosses are kept even if `max_rank` of them miss `error`
};

/// The first of the largest values.
struct Best {
  double value;
  Index at;
};

/// Of one side of a block.
struct Summary {
  double squares;  ///< of the residual
  Best peak;       ///< its largest magnitude
  Best suspect;    ///< the line that most deserves a probe
};

struct MergeSummaries {
  HMGLIB_INLINE static Best better(Best a, Best b) {
    return b.value > a.value || (b.value == a.value && b.at < a.at) ? b : a;
  }
  HMGLIB_INLINE Summary operator()(const Summary& a, const Summary& b) const {
    return {a.squares + b.squares, better(a.peak, b.peak), better(a.suspect, b.suspect)};
  }
};

/// The suspicion of a line that can matter, and is out of sight of all visited ones.
inline constexpr double kUnseen = HUGE_VAL;

/// How much a line deserves the next probe.
struct Suspicion {
  double sight;    ///< the square of aca::sight
  double matters;  ///< an entry above this can matter
  bool weighted;   ///< by how large the line's entries can be

  /// Of a line whose entries are at most `bound`, at the squared distance `gap` from visited ones.
  HMGLIB_INLINE double operator()(double gap, double bound) const {
    if (gap > sight && bound > matters) return kUnseen;
    return weighted ? gap * bound * bound : gap;
  }
};

/// The squared gap of a line before any is visited. It is finite, so that it can be weighted.
inline constexpr double kNothingVisited = 1e100;

enum class Probe { likely, random, farthest };

/// Lines are counted within the block.
struct AcaState {
  enum class Mode { pivoting, forced, probing, converged, exhausted };

  /// The run of probes has so many steps for each random probe that the rules ask for.
  static constexpr Index kStepsPerRandomProbe = 4;

  FarBlock block;
  Index id;  ///< within the batch
  Mode mode;
  Index rank, steps;
  Index passed;      ///< probes in a row that were small
  Index lines[2];    ///< the row and the column of this step
  Index visited[2];  ///< the same, once they are a cross or have passed; else -1
  bool crossing;     ///< this step's column goes through its row's peak
  bool added;        ///< and the two became a cross
  bool unseen_columns;
  double sight;  ///< the square of aca::sight
  double pivot, row_squares, norm;

  HMGLIB_INLINE bool done() const { return mode == Mode::converged || mode == Mode::exhausted; }

  /// Whether the block did not converge, and is better kept dense.
  HMGLIB_INLINE bool dense() const { return mode == Mode::exhausted && !block.truncates; }

  /// The rule for the lines of `side` in the next step.
  HMGLIB_INLINE Suspicion suspicion(int side) const {
    // A row is chosen one step ahead of its column.
    const Probe next = kind(mode == Mode::probing ? passed + 1 - side : 0);
    return {sight, aca::kEntryFraction * allowed(), next == Probe::likely};
  }

  /// `row` sums up the row's residual, whose value at the peak is `signed_peak`.
  HMGLIB_INLINE void choose_column(const Summary& row, double signed_peak) {
    if (mode == Mode::probing && too_large(row, 0)) mode = Mode::forced;
    pivot = signed_peak;
    row_squares = row.squares;
    if (mode != Mode::probing && !(std::fabs(pivot) >= aca::kSmallestPivot)) {
      // A row of zeros does not count as a probe, since it was not chosen as one.
      mode = mode == Mode::forced ? Mode::converged : Mode::probing;
      passed = -1;
    }
    crossing = mode != Mode::probing;
    unseen_columns = row.suspect.value == kUnseen;
    lines[1] = crossing ? row.peak.at : probe(1, row);
  }

  /// `column` sums up the column's residual, without the pivot if there is one.
  HMGLIB_INLINE void choose_row(const Summary& column, Index probes) {
    ++steps;
    Index next = column.peak.at;
    if (!crossing && too_large(column, 1)) {
      mode = Mode::forced;
    } else if (!crossing) {
      visit();
      const bool unseen = unseen_columns || column.suspect.value == kUnseen;
      if (++passed >= probes && !unseen) mode = Mode::converged;
      next = probe(0, column);
    } else if (!(column.peak.value > aca::kGrowth * std::fabs(pivot))) {
      // ‖u vᵀ‖_F = ‖R[i, :]‖ ‖R[:, j]‖ / |R[i, j]|
      const double size =
          std::sqrt(row_squares) * (std::sqrt(column.squares + pivot * pivot) / std::fabs(pivot));
      if (size <= allowed() && mode != Mode::forced) {
        mode = Mode::probing;
        passed = 0;
        next = probe(0, column);
      } else {
        add_cross(size);
      }
    }
    lines[0] = next;
  }

 private:
  HMGLIB_INLINE static Probe kind(Index number) {
    return number < 0 || number % 3 == 1 ? Probe::random
           : number % 3 == 0             ? Probe::likely
                                         : Probe::farthest;
  }

  HMGLIB_INLINE double allowed() const { return aca::allowed_error(block.error, rank, norm); }

  HMGLIB_INLINE bool too_large(const Summary& line, int side) const {
    return aca::too_large(line.squares, block.sides[side].size(), allowed());
  }

  HMGLIB_INLINE Index probe(int side, const Summary& summary) const {
    if (kind(passed) != Probe::random || summary.suspect.value == kUnseen)
      return summary.suspect.at;
    const auto place = static_cast<std::uint64_t>(block.clusters[0]) << 32 ^ block.clusters[1];
    return Random(Random(place).bits() + 2 * steps + side).below(block.sides[side].size());
  }

  HMGLIB_INLINE void visit() { visited[0] = lines[0], visited[1] = lines[1]; }

  HMGLIB_INLINE void add_cross(double size) {
    visit();
    added = true;
    norm = ::hypot(norm, size);
    const bool exact = ++rank == lesser(block.sides[0].size(), block.sides[1].size());
    mode = exact ? Mode::converged : rank == block.max_rank ? Mode::exhausted : Mode::pivoting;
  }
};

}  // namespace hmglib
