// An approximate inverse C^T C of a shifted kernel matrix, built from its points alone.
//
// C = F^T G. A row of the sparse G predicts one point from its nearest coarser neighbours, as in
// Vecchia's approximation, or as an approximate cardinal function if the kernel is conditionally
// definite. F accounts for a low-rank part, if one was taken out first. Where the matrix is of no
// such kind, G is diagonal. C^T C is always positive definite.
#pragma once

#include <cstdint>
#include <vector>

#include "solvers/low_rank.hpp"

namespace hmglib {

/// Every call runs within a Job.
class Preconditioner {
 public:
  /// `shift` has an entry per point.
  Preconditioner(const PreparedKernel& kernel, ConstView points, const std::vector<double>& shift);

  enum class Part { whole, factor, transposed_factor };
  /// out = C^T C v, C v or C^T v, in the user's order.
  void apply(ConstView v, View out, Part part = Part::whole) const;

  /// Of the matrix that C^T C is the inverse of.
  double log_determinant() const;

  // G and F are in tree order. Row i of G has `width` entries, of which the last is on point i.
  std::vector<Index> order;
  Index width = 1;
  std::vector<std::int32_t> columns;
  std::vector<double> weights;
  InverseRoot root;

  Index repeats = 0;  ///< points that coincide with an earlier one, with no shift on either

 private:
  bool fill_rows(ShiftedKernel& matrix, const CoarseToFine& sequence, Index neighbours);
  void fill_diagonal(const ShiftedKernel& matrix);
  void list_crossings();
  template <int lanes>
  void apply_lanes(ConstView v, View out, Index first, Part part) const;

  /// Per band of G's columns, its entries in the rows of other bands.
  std::vector<std::vector<Index>> crossings_;
};

}  // namespace hmglib
