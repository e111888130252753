// Carries the user's vectors into tree order and back.
#pragma once

#include <functional>

#include "geometry/tree.hpp"
#include "linalg/product.hpp"
#include "runtime/memory.hpp"

namespace hmglib {

/// A tree, and the length of its vectors with any skeletons.
struct Layout {
  const Tree& tree;
  Index extent;
};

/// Where the points with these distinct indices of the user's stand in a tree on the host.
std::vector<Index> positions_of(const Tree& tree, const std::vector<Index>& indices);

/// Writes zeros, on all threads.
void clear(double* values, Index count);

/// Copies columns [first, first + count) of `v` to `x`, laid out as in Product.
void load_vectors(ConstView v, Index first, Index count, const Tree& tree, double* x, Index width);

/// out[i, first + a] = factors[a] y[a * stride + the position of i].
void store_columns(const double* y, Index stride, const std::vector<double>& factors,
                   const Tree& tree, View out, Index first);

/// out = factor * (what `apply` makes of v). It gets (x, y, width) with y zero, several times if
/// there are many vectors. `v` and `out` may overlap.
void multiply_in_tree_order(ConstView v, const Layout& from, View out, const Layout& to,
                            double factor, Buffer& workspace,
                            const std::function<void(double*, double*, Index)>& apply);

/// Only the rows at some positions, one after the other. `apply` gets all vectors at once.
std::vector<double> rows_in_tree_order(ConstView v, const Layout& from,
                                       const std::vector<Index>& positions, const Layout& to,
                                       double factor, Buffer& workspace,
                                       const std::function<void(double*, double*, Index)>& apply);

/// The `width` of a Product that holds `count` vectors.
inline Index width_for(Index count) { return count == 1 ? 1 : round_up(count, 4); }

}  // namespace hmglib
