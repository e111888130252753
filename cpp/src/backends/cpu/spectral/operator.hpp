// A matrix in format "spectral" on the "cpu" back end.
#pragma once

#include "backends/cpu/host_operator.hpp"
#include "backends/cpu/spectral/passes.hpp"

namespace hmglib {

/// Its trees hold just the points.
class SpectralOperator : public HostOperator {
 public:
  using HostOperator::HostOperator;

  void compress(const Budget& budget, const Context& context) override;
  void multiply(ConstView v, View out, bool transposed, const Context& context) const override;
  std::vector<double> product_rows(const std::vector<Index>& which, ConstView v,
                                   const Context& context) const override;
  Stats stats() const override;
  std::vector<BlockInfo> blocks() const override;

 private:
  Index bytes() const;
  /// Runs the far and the near field, for a pass that lacks only its scratch space.
  void run(spectral::Pass pass) const;
  /// Calls take(k, y, stride, factors) for each column k of `v`. Axis a of its gradient is then
  /// factors[a] y[a * stride + position], at least at the wanted positions.
  template <class Take>
  void differentiate(ConstView v, bool transposed, const std::vector<Index>* wanted,
                     Take take) const;

  spectral::Plan plan_;
  spectral::NearField near_;
  mutable BufferCache vectors_, workspaces_;
};

}  // namespace hmglib
