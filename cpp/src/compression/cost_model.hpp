// What the ways to a product cost, as far as that is known before any of them is built.
//
// Times are nanoseconds of one core, as in spectral/costs.hpp, which has those of a finished plan.
#pragma once

#include "core/operator.hpp"

namespace hmglib {

/// What a job costs in format "h2".
struct NestedCosts {
  double setup, stored_product, product;
};

/// What evaluating the kernel once for several vectors costs beside doing so for one.
inline double amortised(double vectors) { return 1 + (vectors - 1) / 8; }

/// A rough model, calibrated on Matérn, 1/r and Gaussian kernels on even points at 6 and 10 digits.
NestedCosts nested_costs(const Problem& problem, const Settings& settings);

/// Of the exact sum for so many vectors.
double exact_cost(const Problem& problem, double vectors);

/// What a spectral setup costs before its plan can tell whether it pays.
double spectral_setup_cost(const Backend& backend, const Problem& problem);

/// About the least that a spectral product costs. A plan that cannot win is then not even made.
double least_spectral_product(const Problem& problem, const Settings& settings);

}  // namespace hmglib
