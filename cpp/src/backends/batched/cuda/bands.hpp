// Bands: the one kind of matrix that the tiled engine multiplies with.
//
// A band is some consecutive rows times a list of runs of columns. It is either tiles of kernel
// values that have the same rows, side by side, or a factor with a row per cross. One pass over it
// gives both products,
//
//   row sums = A x[columns],   column sums = Aᵀ x[rows],
//
// so an entry that stands for its mirror image too is read or evaluated once.
//
// Bands overlap in their outputs. So each piece of a band writes partial sums to a place of its
// own, and a second launch adds those up in the order of the bands. That needs no atomics, and the
// bits depend neither on timing nor on how bands are batched or stored.
#pragma once

#include "backends/batched/cover.hpp"
#include "backends/batched/cuda/warp.cuh"
#include "backends/batched/vectors.hpp"
#include "linalg/stored.hpp"

namespace hmglib::gpu {

/// A warp takes a piece of at most so many rows and columns. Choices: a lane keeps the sums of two
/// rows in registers, and the partial sums then add 8% to the traffic of a full piece in float32.
inline constexpr int kPieceRows = 2 * kWarp, kPieceColumns = 8 * kWarp;

/// A stored band lies in chunks of 32 columns, each row by row, so that a warp reads it in order.
struct BandLayout {
  /// The last chunk's width is rounded up to this, so that rows start at a sector of 32 bytes.
  static constexpr int kPadding = 8;

  int height, width;
  bool single;

  HMGLIB_INLINE int padded_width() const { return (width + kPadding - 1) / kPadding * kPadding; }
  /// From one row to the next, in column j.
  HMGLIB_INLINE int stride(int j) const {
    const int left = padded_width() - j / kWarp * kWarp;
    return left < kWarp ? left : kWarp;
  }
  HMGLIB_INLINE Index offset(int i, int j) const {
    return Index{j / kWarp * kWarp} * height + Index{i} * stride(j) + j % kWarp;
  }
  Index bytes() const { return Index{height} * padded_width() * element_bytes(single); }
};

/// Consecutive columns of a band.
struct Run {
  Index shift;    ///< column j of the band is element shift + j of the vector
  int end;        ///< among the band's columns
  bool diagonal;  ///< its column sums are not used
};

struct Band {
  BandLayout layout;
  Index input;  ///< the element of x that the first row stands for; of kernel values, its point too
  Index output;  ///< the element that the first row's sum is added to
  double scale;  ///< of the row sums
  void* values;  ///< null if it is evaluated
  Index first_run;
  // The rest is set by its batch.
  Index row_sums = 0, column_sums = 0;  ///< among the partial sums
  int first_piece = 0;

  HMGLIB_INLINE int pieces_down() const { return (layout.height + kPieceRows - 1) / kPieceRows; }
  HMGLIB_INLINE int pieces_across() const {
    return (layout.width + kPieceColumns - 1) / kPieceColumns;
  }
  Index partial_sums() const {
    return Index{pieces_across()} * layout.height + Index{pieces_down()} * layout.width;
  }
};

/// For each element of a vector, the partial sums that add to it.
class PartialSums {
 public:
  /// Element i of its range gets the partial sums at shift + i + c * stride, for c < copies.
  struct Term {
    Index shift;
    int copies, stride;
  };

  PartialSums() = default;
  PartialSums(const std::vector<Range>& ranges, const std::vector<Term>& terms);

  void add(Vectors partial, Vectors y) const;
  Index bytes() const { return cover_.bytes() + bytes_in(terms_); }

 private:
  Cover cover_;
  Array<Term> terms_;
};

/// Bands that one launch serves.
class BandBatch {
 public:
  BandBatch() = default;
  /// Numbers the bands' pieces and partial sums. With `joint`, row and column sums are always taken
  /// together, and added to one vector.
  BandBatch(std::vector<Band>& bands, const std::vector<Run>& runs, bool joint);

  /// Takes the same bands again, and evaluates those that now have room for their values.
  void store(const std::vector<Band>& bands, const Entries* entries);

  /// y[0] += the row sums and y[1] += the column sums, where that has any length. The other
  /// arguments are for bands that are not stored: `entries` is on the device, and its shape may be
  /// composite.
  void apply(const Product& product, const Entries* entries = nullptr,
             bool composite = false) const;

  Index bytes() const {
    return bytes_in(bands_, runs_, owners_) + sums_[0].bytes() + sums_[1].bytes();
  }

  struct View {
    const Band* bands;
    const Run* runs;
    const int* owners;
    int pieces;
  };

 private:
  View view() const {
    return {bands_.data(), runs_.data(), owners_.data(), static_cast<int>(owners_.size())};
  }

  Array<Band> bands_;
  Array<Run> runs_;
  Array<int> owners_;    ///< the band of each piece
  PartialSums sums_[2];  ///< of rows and of columns, or both in the first
  Index partial_sums_ = 0, entries_ = 0;
  bool joint_ = false, has_single_ = false, has_double_ = false;
};

}  // namespace hmglib::gpu
