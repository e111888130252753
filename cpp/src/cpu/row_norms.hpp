// The norms that the rows' errors are measured against.
#pragma once

#include "core/budget.hpp"
#include "cpu/entries.hpp"

namespace hmglib {

/// Per row cluster, a low estimate of the norms of its rows, at most budget.row_norm.
std::vector<double> estimate_row_norms(const Entries& entries, const Tree& rows, const Tree& cols,
                                       const Budget& budget);

/// Per row cluster, the distance beyond which its entries are negligible.
std::vector<double> reaches(const PreparedKernel& kernel, const std::vector<double>& norms,
                            Index cols, const Budget& budget);

}  // namespace hmglib
