#include "geometry/host.hpp"

#include "geometry/block_partition.hpp"
#include "geometry/cluster_tree.hpp"
#include "geometry/turn.hpp"

namespace hmglib {

Tree host_points(ConstView points, const std::vector<double>& inverse_scales, const char* name) {
  return host::to_host(host::load_points(points, inverse_scales, name));
}

Tree host_tree(ConstView points, const std::vector<double>& inverse_scales, const char* name,
               Index leaf_size, Split split) {
  auto tree = host::load_points(points, inverse_scales, name);
  host::build_clusters(tree, leaf_size, split);
  return host::to_host(std::move(tree));
}

Partition host_partition(const Tree& rows, const Tree& cols, const Admissibility& rule) {
  if (rows.count == 0 || cols.count == 0) return {};
  auto blocks = host::partition_blocks(rows.view(), cols.view(), length(cols.clusters), rule);
  return {std::move(blocks.far).to_host(), std::move(blocks.near).to_host()};
}

std::vector<double> host_turn(ConstView x, ConstView y, const Turn& turn) {
  return host::turn_points({x, y}, turn).to_host();
}

}  // namespace hmglib
