// The defaults of eta and leaf_size, for every back end, and the survey of the points behind them.
//
// Both follow the points' intrinsic dimension d, since a surface in space behaves like a plane. If
// r_1, ..., r_k are the distances from a point to its nearest neighbours and R is the next, then
//
//   1 / d ≈ the mean of log(R / r_j).
//
// This is Levina and Bickel's maximum likelihood estimate; see lbmle in the manual of the R package
// ider. Here it sees only a sample of fixed size, so it costs the same for any number of points.
#pragma once

#include "core/operator.hpp"

namespace hmglib {

/// A rough picture of a problem's points, wherever they live.
Cloud survey(const Backend& backend, const Problem& problem, const Context& context);

/// Both need the format and the tolerance or rank of the settings.
double default_eta(const Settings& settings, const Cloud& cloud);
Index default_leaf_size(const Settings& settings, const Cloud& cloud, const PreparedKernel& kernel);

}  // namespace hmglib
