// Default values of eta and leaf_size.
#pragma once

#include "core/settings.hpp"

namespace hmglib {

/// Roughly in how many dimensions host points lie, seen up close: 2 for a surface in space.
double intrinsic_dimension(ConstView points, const std::vector<double>& inverse_scales);

/// Both need the format and the tolerance or rank of the settings.
double default_eta(const Settings& settings, double dimension);
Index default_leaf_size(const Settings& settings, double dimension);

}  // namespace hmglib
