// A checked kernel, with what the compression needs to know about it.
#pragma once

#include "hmglib/kernel.hpp"
#include "kernels/features.hpp"
#include "kernels/shapes.hpp"

namespace hmglib {

struct Composition;
struct Derivative;

/// Distances r are in length scales, and values leave out the variance. A kernel is plain if it is
/// custom or has one of the shapes before Shape::composite; composition.hpp says what r and the
/// variance are for any other.
class PreparedKernel {
 public:
  /// Throws InvalidArgument if the kernel is bad, or does not fit points of this dimension.
  PreparedKernel(Kernel kernel, int dimension);
  /// A derivative of a built-in kernel, with the same r, variance and description.
  PreparedKernel(const PreparedKernel& kernel, const Derivative& derivative);

  /// As it was given, unless it multiplies out to a plain one.
  const Kernel& description() const { return kernel_; }
  /// Null for a built-in kernel. The functions below assume nothing about any other.
  const EntrySource* source() const { return source_.get(); }
  /// Null for a plain kernel.
  const Composition* composition() const { return composition_.get(); }
  const Formula& formula() const { return formula_; }
  const std::vector<double>& inverse_scales() const { return inverse_scales_; }
  int dimension() const { return static_cast<int>(inverse_scales_.size()); }
  double variance() const { return variance_; }
  bool symmetric() const { return source() ? source()->symmetric() : !is_odd_; }
  /// Whether φ(y, x) = -φ(x, y), as for an axis of a gradient.
  bool is_odd() const { return is_odd_; }

  /// Whether it is built in, and a function of r alone.
  bool is_radial() const { return !source() && formula_.is_radial; }
  /// Whether a factor repeats.
  bool is_periodic() const;
  /// The most radians by which its waves turn per unit of r; 0 if it has none.
  double wavenumber() const;
  /// The value of a radial kernel at distance r, or of any built-in one at 0.
  double operator()(double r) const;
  /// Whether it may vary where neither r nor its decay say so. It then gets more samples.
  bool is_irregular() const;
  /// Whether its values are as tame in float32 as those of a plain kernel.
  bool allows_single() const { return is_tame_ && !is_irregular(); }
  /// The places that blocks of low rank must avoid.
  Features features() const;

  /// Whether its size has a bound that falls steadily to 0 with r.
  bool decays() const { return decays_; }
  /// That bound, which is the kernel itself if that is plain.
  const Formula& envelope() const { return envelope_; }
  double envelope(double r) const;
  /// The cutoff radius, beyond which all values are below `bound`; infinite if there is none.
  double cutoff_radius(double bound) const;
  /// Roughly -log of the envelope at distance r, where the decay is exponential or as steep; else
  /// 0.
  double decay_exponent(double r) const {
    if (!decays_) return 0;
    return composition_ ? composite_exponent(r) : shapes::decay_exponent(formula_, r);
  }
  /// The least whole q with |phi'(r)| <= r^-q near r = 0, or for a product a bound on it.
  int steepness() const;
  /// Blocks within this diameter have low rank at accuracy `tol`, even on the diagonal.
  double smooth_diameter(double tol) const;

  /// If that is positive, the kernel is 1 at r = 0.
  Definiteness definiteness() const;
  /// Whether a positive definite kernel is so rough that near points screen off far ones.
  bool screens() const;

 private:
  void adopt(std::shared_ptr<const Composition> composition);
  double composite_exponent(double r) const;

  Kernel kernel_;
  std::shared_ptr<const EntrySource> source_;
  std::vector<double> inverse_scales_;
  double variance_ = 1;
  Formula formula_, envelope_;
  bool decays_ = false, is_tame_ = true, is_odd_ = false;
  std::shared_ptr<const FittedMatern> matern_;
  std::shared_ptr<const Composition> composition_;
};

}  // namespace hmglib
