// A matrix in format "spectral" on the "cpu" back end.
#pragma once

#include "backends/cpu/spectral/passes.hpp"
#include "core/operator.hpp"
#include "kernels/entries.hpp"

namespace hmglib {

class SpectralOperator : public Operator {
 public:
  /// The trees hold just the points. `col_points` is empty if the matrix is square.
  SpectralOperator(PreparedKernel prepared, Settings chosen, Tree row_points, Tree col_points);

  void compress(const Budget& budget, const Context& context) override;
  void multiply(ConstView v, View out, bool transposed, const Context& context) const override;
  std::vector<double> product_rows(const std::vector<Index>& which, ConstView v,
                                   const Context& context) const override;
  ExactRows exact_rows(const std::vector<Index>& which, ConstView v,
                       const Context& context) const override;
  Stats stats() const override;
  std::vector<BlockInfo> blocks() const override;
  Snapshot snapshot(const Context& context) const override;

 private:
  const Tree& col_tree() const { return settings.square ? row_tree_ : col_tree_; }
  Index bytes() const;
  /// Runs the far and the near field, for a pass that lacks only its scratch space.
  void run(spectral::Pass pass) const;
  /// Calls take(k, y, stride, factors) for each column k of `v`. Axis a of its gradient is then
  /// factors[a] y[a * stride + position], at least at the wanted positions.
  template <class Take>
  void differentiate(ConstView v, bool transposed, const std::vector<Index>* wanted,
                     Take take) const;

  Tree row_tree_, col_tree_;
  const Entries entries_;
  spectral::Plan plan_;
  spectral::NearField near_;
  mutable BufferCache vectors_, workspaces_;
};

}  // namespace hmglib
