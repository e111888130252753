// The polynomials that a conditionally definite kernel is definite away from.
//
// For splines and multiquadrics, ± wᵀ K w > 0 holds only for weights w ≠ 0 with Σ_j w_j p(x_j) = 0
// for every polynomial p up to some degree. Given nodes z_c with a Lagrange basis ℓ_c of those
// polynomials, the vectors e_j - Σ_c ℓ_c(x_j) e_{z_c} span such weights. The nodes are picked by
// Gauss-Jordan elimination with complete pivoting on the monomials' values, which keeps ℓ_c small.
#pragma once

#include "kernels/entries.hpp"
#include "linalg/dense.hpp"

namespace hmglib {

Index monomial_count(int dimension, int degree);

/// A row per monomial, up to a degree of 2, in (points - centre) * scales.
void evaluate_monomials(const Points<double>& points, const std::vector<double>& centre,
                        const std::vector<double>& scales, int degree, Dense& values);

/// Recombines the rows of `values` until row i is 1 at the i-th node and 0 at the others. Returns
/// the nodes: at most `most` points, where `preference` times the pivot was largest and above
/// `least`.
std::vector<Index> make_lagrange_basis(Dense& values, const std::vector<double>& preference,
                                       Index most, double least);

/// The anchors: positions in the tree at which values determine a polynomial on all its points.
/// They give every row of the factor a set of nodes, even where its neighbours lie on a line.
std::vector<Index> find_anchors(const Tree& tree, int degree);

}  // namespace hmglib
