// What is decided about the blocks of formats "h" and "h2" before any is compressed.
#pragma once

#include "compression/admissibility.hpp"
#include "compression/row_norms.hpp"
#include "core/settings.hpp"

namespace hmglib {

/// The arrays of a RowNorms, in the memory in which the blocks are chosen.
struct RowNormsView {
  const double *least, *greatest, *cutoffs;
};

/// The rule for a matrix with so many rows and columns together. Flat blocks are kept small enough
/// to be dealt out to `workers`. Under a fixed rank it is the plain condition, and `norms` is
/// unused. `features` are the kernel's, in the same memory as `norms`.
Admissibility choose_admissibility(const PreparedKernel& kernel, Features features,
                                   const Settings& settings, const Budget& budget,
                                   RowNormsView norms, Index points, Index workers);

/// The same decisions for trees on the host.
struct Planner {
  const PreparedKernel& kernel;
  const Settings& settings;
  const Tree &rows, &cols;
  const Budget& budget;
  const RowNorms& row_norms;

  Partition partition(Index workers = 1) const;
  /// Sets Block::single.
  void choose_precision(std::vector<Block>& list) const;
};

}  // namespace hmglib
