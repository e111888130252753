// The cross approximation with a block of threads for each block of the matrix.
#pragma once

#include "backends/batched/cuda/bands.hpp"
#include "backends/batched/engine.hpp"

namespace hmglib::gpu {

/// A far block as scale u^T v. Each factor lies as a band does, with a row per cross.
struct BandFactors {
  Index rank = 0;  ///< or FactorBatch::kDense
  double scale = 1;
  BandLayout layouts[2] = {};
  Index part = 0;    ///< of the storage
  Index offset = 0;  ///< of u in that part, in bytes; v follows u

  Index offset_of(int side) const { return offset + side * layouts[0].bytes(); }
  Index end() const { return offset_of(1) + layouts[1].bytes(); }
};

struct PackedFactors {
  std::vector<BandFactors> blocks;
  std::vector<Array<char>> storage;
};

/// `on_device` is a copy of `blocks`.
PackedFactors approximate_each(const AcaProblem& problem, const std::vector<FarBlock>& blocks,
                               const FarBlock* on_device);

}  // namespace hmglib::gpu
