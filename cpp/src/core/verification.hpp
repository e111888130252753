// Compares a compressed matrix with some rows of the exact one.
#pragma once

#include <cstdint>

#include "core/operator.hpp"

namespace hmglib {

/// Relative errors, as far as the sampled rows show them.
struct Errors {
  double frobenius = 0;
  double on_ones = 0;     ///< of the row sums, in which errors of one sign add up
  double median_row = 0;  ///< of a row against its own norm, which huge entries cannot hide

  double worst() const;
};

class RowSample {
 public:
  /// Applies `count` random exact rows to `probes` random vectors and to the vector of ones.
  RowSample(const Operator& matrix, Index count, Index probes, std::uint64_t seed,
            const Context& context);

  /// For Budget::row_norm.
  double row_norm() const;
  Errors errors(const Context& context) const;

 private:
  const Operator& matrix_;
  Index vectors_;
  std::vector<Index> which_;
  std::vector<float> probes_;
  ExactRows exact_;
};

/// Compresses, and tightens until sampled rows keep the tolerance. Throws ToleranceError if they
/// never do.
void compress_verified(Operator& matrix, const Context& context);

}  // namespace hmglib
