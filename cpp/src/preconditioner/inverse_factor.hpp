// A sparse and a low-rank factor C = Fᵀ G, with Cᵀ C ≈ (A + L Lᵀ)⁻¹.
//
// G is a sparse inverse Cholesky factor, G A Gᵀ ≈ I, with the pattern of supernodes.hpp and the
// values of vecchia_block.hpp. If a low-rank part L was taken out first, then with W = G L
//
//     G (A + L Lᵀ) Gᵀ ≈ I + W Wᵀ = (F Fᵀ)⁻¹,
//
// for the F of low_rank.hpp. Where the matrix is not even conditionally definite, G is diagonal.
// Cᵀ C is always positive definite.
#pragma once

#include <vector>

#include "preconditioner/block_rows.hpp"
#include "preconditioner/low_rank.hpp"
#include "preconditioner/pooling.hpp"

namespace hmglib {

class InverseFactor {
 public:
  InverseFactor() = default;
  /// It may take as long as `unpooled` points warrant. For `breadth`, see preconditioner.hpp.
  InverseFactor(ShiftedKernel matrix, Index unpooled, Index breadth);

  /// out = C^T C v, C v or C^T v, in the user's order. The two may be the same.
  void apply(ConstView v, View out, Part part) const;

  /// Of the matrix that C^T C is the inverse of.
  double log_determinant() const { return root.log_determinant - 2 * g.log_diagonal(); }

  // G and F are in tree order.
  std::vector<Index> order;
  BlockRows g;
  InverseRoot root;

  Index repeats = 0;  ///< points that coincide with an earlier one, with no shift on either

 private:
  double* apply_in_tree_order(double* x, double* spare, Index lanes, Part part) const;
};

}  // namespace hmglib
