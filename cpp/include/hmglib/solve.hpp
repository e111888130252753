// Linear systems with a shifted kernel matrix.
#pragma once

#include <string>
#include <vector>

#include "hmglib/hmatrix.hpp"

namespace hmglib {

struct SolveOptions {
  std::vector<double> shift = {0.0};  ///< added to the diagonal: one number, or one per point
  double rtol = 1e-6;
  Index max_iterations = 1000;
};

struct SolveReport {
  Index iterations = 0;
  /// |b - (A + shift) x| / |b| in the worst column, for the exact A, estimated from sampled rows.
  double residual = 0;
};

/// The residual stayed above `rtol`. The message names the cause and the cure.
class ConvergenceError : public Error {
 public:
  ConvergenceError(const std::string& message, SolveReport reached)
      : Error(message), report(reached) {}
  SolveReport report;
};

/// Solves (A + shift) x = b for each column of `b`, by preconditioned conjugate gradients, or by
/// GMRES if the system is not positive definite. Both arrays are on the host and may overlap, and
/// `x` is float64. After a ConvergenceError, `x` holds the last iterate.
SolveReport solve(const HMatrix& matrix, ConstView b, View x, const SolveOptions& options = {},
                  const Context& context = {});

}  // namespace hmglib
