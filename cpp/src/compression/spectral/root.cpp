#include "compression/spectral/root.hpp"

#include <algorithm>

#include "compression/spectral/chebyshev.hpp"
#include "compression/spectral/costs.hpp"
#include "compression/spectral/splitting.hpp"

namespace hmglib::spectral {
namespace {

// Below this side, squared distances would vanish.
constexpr double kSmallestSide = 1e-100;
// The root's waves cost the cube of the radians across it, so beyond so many it is not enlarged for
// the leaves' sake. A choice: four wavelengths, where they take a fifth of 65,536 points' product.
constexpr double kMostRadiansToEnlarge = 25;

/// The points in a leaf at which its pairs and its part of its parent's waves cost the same, if
/// these have the bandwidth times cutoff c. The orders are calibrated on plans for Matérn and 1/r.
double balanced_count(double c, int axes, const Settings& settings) {
  const double d = settings.cloud.dimension;
  const auto waves = static_cast<Index>(2 * c + 1);
  const int order = static_cast<int>(1.2 * c + 5), cell_order = 2 * order / 3;
  const double box = wave_cost(order, waves, 3 * tensor_size(waves, axes) / 4, axes) +
                     std::pow(2, d) * (transfer_cost(cell_order, order, axes) + kLeafStart);
  NearKernel near;
  near.form = NearKernel::Form::polynomial;
  near.single = c < 15;
  near.for_gradient = settings.rate != nullptr;
  near.terms = static_cast<int>(c);
  // A gradient's series are longer still. Calibrated on Matérn and 1/r: 1 to 2.4 differ by 15%.
  const double growth = settings.rate ? 1.6 : 1;
  // Per point, the pairs cost 3^d count, or half of that by symmetry, and a box 1 / (2^d count).
  return growth *
         std::sqrt((settings.square ? 2 : 1) * box / (std::pow(6, d) * pair_cost(near, axes)));
}

/// The best side for the leaves of typical points, or infinity if it is not for us to choose.
double ideal_leaf_side(const PreparedKernel& kernel, const Settings& settings, const Budget& budget,
                       int axes, Index cols) {
  const Cloud& cloud = settings.cloud;
  if (settings.leaf_size > 0 || cloud.local_spacing == HUGE_VAL) return HUGE_VAL;
  double count = double(power(4, axes));
  const auto side = [&] { return cloud.local_spacing * std::pow(count, 1 / cloud.dimension); };
  for (int pass = 0; pass < 2; ++pass) {
    // c is about log(size / error), for the part of the kernel that is not smooth on such a leaf.
    const auto in_squares = [&](double t) { return kernel(side() * std::sqrt((t + 1) / 2)); };
    const double size = std::fabs(Chebyshev::interpolating(in_squares, 4).coefficients[2]);
    const double neighbours = std::min(std::pow(6, cloud.dimension) * count, double(cols));
    double error = budget.tol * budget.row_norm / std::sqrt(neighbours);
    if (settings.rate) error = value_error(error, 2 * side());
    count = balanced_count(std::clamp(std::log(size / error), 3.0, 35.0), axes, settings);
  }
  return side();
}

/// A level has 2^d times the boxes of the last, so a larger root gives the sizes between. With 8,
/// 7, 6 or 5 eighths of it filled, the boxes from the third level on still end where the points do.
double side_for_leaves(double extent, double leaf) {
  const auto miss = [&](double side) {
    return std::fabs(std::remainder(std::log2(side / leaf), 1));
  };
  double best = extent;
  for (const int eighths : {7, 6, 5}) {
    const double side = extent * 8 / eighths, aligned_from = eighths == 6 ? 4 : 8;
    if (side / leaf > std::sqrt(2.0) * aligned_from && miss(side) < miss(best)) best = side;
  }
  return best;
}

}  // namespace

Root choose_root(const PreparedKernel& kernel, const Settings& settings, const Budget& budget,
                 const Extent& extent, double cutoff) {
  const std::vector<double>& inverse_scales = kernel.inverse_scales();
  const int axes = kernel.dimension();
  double side = 0;
  for (int axis = 0; axis < axes; ++axis) {
    side =
        std::max(side, (extent.bounds[axis].high - extent.bounds[axis].low) * inverse_scales[axis]);
  }
  side = side == 0 ? 1 : std::max(side, kSmallestSide);
  Root root{{axes}, std::max(box_diameter(extent.bounds, axes, inverse_scales.data()), side)};

  const double leaf = ideal_leaf_side(kernel, settings, budget, axes, extent.cols);
  const bool resolvable = kernel.smooth_diameter(budget.tol) > 1;
  if (cutoff < side && (resolvable || (leaf < HUGE_VAL && cutoff < std::sqrt(2.0) * leaf))) {
    // One level does all the work, and its boxes are best as small as the cutoff radius.
    side = cutoff * std::exp2(std::ceil(std::log2(side / cutoff)));
  } else if (!resolvable && kernel.wavenumber() * side < kMostRadiansToEnlarge) {
    side = side_for_leaves(side, leaf);
  }
  root.cube.side = side;
  for (int axis = 0; axis < axes; ++axis) {
    root.cube.corner[axis] = extent.bounds[axis].low;
    root.cube.width[axis] = side / inverse_scales[axis];
  }
  return root;
}

}  // namespace hmglib::spectral
