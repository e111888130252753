// Turns the points, so that a rotated kernel becomes one with a length scale per axis:
//
//     φ(‖(x - y) R / ℓ‖) = φ(‖(x' - y') / ℓ‖),   with  x' = (x - c) R  and c the points' centre.
//
// Trees then follow the anisotropy, and the kernel is radial again, with all the formats and the
// speed of one that never was rotated. The price is that x' is rounded before the differences are
// taken. Where that could be seen, the problem stays as it is, and the kernel rotates each
// difference.
#pragma once

#include "core/operator.hpp"

namespace hmglib {

/// A problem with the same entries to well within `tol`: turned, if its factors share a rotation.
Problem along_principal_axes(const Backend& backend, Problem problem, std::optional<double> tol,
                             const Context& context);

}  // namespace hmglib
