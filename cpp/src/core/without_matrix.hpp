// Products and gradients without an HMatrix, as predictions and automatic differentiation need
// them. They are not part of the public API.
#pragma once

#include "hmglib/hmatrix.hpp"

namespace hmglib {

class Gradient;

/// As `direct`, but by a compressed matrix of the options' tol where that is cheaper.
void sum_once(const Kernel& kernel, ConstView x, ConstView y, ConstView v, View out,
              const Options& options, const Context& context);

/// As HMatrix::gradient, but built at once, for so many vectors in all.
class KernelGradient {
 public:
  KernelGradient(const Kernel& kernel, ConstView x, std::optional<ConstView> y, double vectors,
                 const Options& options, const Context& context);
  void apply(ConstView v, View out, bool transposed, const Context& context) const;
  const Gradient& implementation() const { return *gradient_; }

 private:
  std::shared_ptr<const Gradient> gradient_;
};

}  // namespace hmglib
