// What a solve needs to know about the matrix that an operator approximates.
#pragma once

#include <vector>

#include "core/operator.hpp"

namespace hmglib {

/// Whether the kernel's matrix on any one set of points is positive semidefinite.
bool is_semidefinite(const PreparedKernel& kernel);

/// The row points in the user's order, one after the other.
std::vector<double> row_points(const Operator& matrix, const Context& context);

/// The rows that an answer is checked on, for a process that holds `rows` of `all_rows`. They are a
/// stratified sample: one from each of some equal runs of the indices.
std::vector<Index> checked_rows(Index rows, Index all_rows, int process);

/// Those rows of the exact matrix, or of its transpose, times `v`.
std::vector<double> exact_products(const Operator& matrix, const std::vector<Index>& which,
                                   ConstView v, bool transposed, const Context& context);

}  // namespace hmglib
