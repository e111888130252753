// The choice among format "spectral", nested bases and the exact sum, by what a whole job costs.
//
// A spectral plan is cheap to make and knows what its products cost. So it is made first, and kept
// unless it loses to the rough model of the others in cost_model.hpp. Costs do not depend on the
// threads, so neither does the choice.
#pragma once

#include <memory>

#include "compression/gradient/gradient.hpp"

namespace hmglib {

/// The verified matrix. An open format is chosen for a setup and about 20 products.
std::unique_ptr<Operator> build_matrix(const Backend& backend, const Problem& problem,
                                       const Options& options, const Context& context);

/// out = A v within the options' tolerance, in the way that is cheapest for this one product.
void sum_once(const Backend& backend, const Problem& problem, ConstView v, View out,
              Options options, const Context& context);

/// The verified gradient. An open format is chosen for so many vectors in all, by default about 20.
/// The sums are exact if `vectors` is 0, if that is cheapest, or if nothing else keeps `tol`.
std::unique_ptr<Gradient> build_gradient(const Backend& backend, Problem problem,
                                         const Options& options, std::optional<double> vectors,
                                         const Context& context);

/// Why format "spectral" cannot serve a problem on a back end whatever its points, or nothing.
std::string spectral_obstacle(const Backend& backend, const PreparedKernel& kernel,
                              const Options& options);

}  // namespace hmglib
