// The check of a compressed matrix K against some rows of the exact matrix A.
//
// For a random vector z with independent entries of mean 0 and variance 1,
//
//   E[((a_i − k_i) · z)²] = ‖a_i − k_i‖²,
//
// so a few products estimate the error of each sampled row, and their sum the Frobenius error. This
// is Hutchinson's estimator for the trace of (A − K)ᵀ(A − K); see trace_hutchinson in the manual of
// PyLops. Here only a sample of the rows is taken, since an exact product would cost N², and z is
// uniform, since random signs can cancel on repeated points.
#pragma once

#include <cstdint>

#include "core/operator.hpp"
#include "hmglib/errors.hpp"
#include "runtime/threads.hpp"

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
  RowSample(const Approximation& matrix, Index count, Index probes, std::uint64_t seed,
            const Context& context);

  /// For Budget::row_norm.
  double row_norm() const;
  /// For Budget::sampled.
  SampledRows summary() const;
  Errors errors(const Context& context) const;
  /// The same from one product, with the first random vector plus a multiple of the ones. The
  /// multiple gives both their errors the same allowance, and each error then includes the other.
  Errors mixed_errors(const Context& context) const;

 private:
  /// From the errors of `probes` random vectors and then the ones, row by row.
  Errors summarise(const std::vector<double>& errors, Index probes) const;
  /// The components of a row's exact product with a vector.
  const double* exact(Index row, Index vector) const {
    return &exact_.products[(row * vectors_ + vector) * matrix_.components];
  }
  /// The size of its sum.
  double sum_of(Index row) const;
  double constant_fraction() const;

  const Approximation& matrix_;
  std::uint64_t seed_;
  Index vectors_;
  HeldView probes_;
  std::vector<Index> which_;
  ExactRows exact_;
};

/// Compresses, and tightens until sampled rows keep the tolerance. Throws ToleranceError if they
/// never do.
void compress_verified(Approximation& matrix, const Context& context);

/// Compresses and verifies the matrix that create(settings) makes. If the format is left open and
/// nested bases cannot keep the tolerance, it starts over with flat blocks, which assume less about
/// the kernel. `settings` are the back end's for these options.
template <class Create>
auto build_verified(const Backend& backend, const Problem& problem, Options options,
                    Settings settings, const Context& context, Create create) {
  for (;;) {
    Job::phase("ordering points");
    auto matrix = create(settings);
    try {
      compress_verified(*matrix, context);
      return matrix;
    } catch (const ToleranceError&) {
      if (options.format != Format::automatic || settings.format == Format::h) throw;
    }
    matrix = {};
    options.format = Format::h;
    settings = backend.resolve(problem, options, context);
  }
}

}  // namespace hmglib
