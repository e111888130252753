// The cluster tree and the block partition, built on the host, for code that does not include
// Thrust.
#pragma once

#include "compression/admissibility.hpp"

namespace hmglib {

/// The checked points in the user's order, with no clusters.
Tree host_points(ConstView points, const std::vector<double>& inverse_scales, const char* name);

Tree host_tree(ConstView points, const std::vector<double>& inverse_scales, const char* name,
               Index leaf_size, Split split);

Partition host_partition(const Tree& rows, const Tree& cols, const Admissibility& rule);

struct Turn;
/// See turn_points in turn.hpp.
std::vector<double> host_turn(ConstView x, ConstView y, const Turn& turn);

}  // namespace hmglib
