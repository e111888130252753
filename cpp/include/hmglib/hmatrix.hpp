// The compressed kernel matrix and the exact product.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "hmglib/array.hpp"
#include "hmglib/errors.hpp"
#include "hmglib/kernel.hpp"
#include "hmglib/options.hpp"

namespace hmglib {

class Operator;

/// An approximation K of A[i, j] = kernel(x_i, y_j). It keeps its own copy of the points and never
/// changes, so copies are cheap and any number of threads may use one at once.
class HMatrix {
 public:
  /// Without `y` the matrix is square, with y = x.
  HMatrix(const Kernel& kernel, ConstView x, std::optional<ConstView> y = {},
          const Options& options = {}, const Context& context = {});

  Index rows() const;
  Index cols() const;

  /// out = K v. The two may overlap.
  void multiply(ConstView v, View out, const Context& context = {}) const;
  /// out = K^T v.
  void multiply_transposed(ConstView v, View out, const Context& context = {}) const;

  /// The gradient of the field sum_j kernel(x, y_j) v_j at each row's point, for a built-in kernel.
  /// With d axes, `out` has d times the k columns of `v`, and must not overlap it. Its column a k +
  /// c is axis a for column c. A point y_j adds nothing to the gradient at y_j itself.
  ///
  /// The derivatives keep the matrix's `tol` in the same sense as its entries do, or 1e-6 if it has
  /// a fixed rank. The first call builds and checks what they need.
  void gradient(ConstView v, View out, const Context& context = {}) const;
  /// The same for the transpose: of sum_i kernel(x_i, y) v_i at each column's point.
  void gradient_transposed(ConstView v, View out, const Context& context = {}) const;

  /// |A - K|_F / |A|_F, estimated from exact rows that the construction did not see.
  double estimate_error(Index sampled_rows = 256, const Context& context = {}) const;

  Stats stats() const;
  std::vector<BlockInfo> blocks() const;

  /// For the library's own use; Operator is not part of the API.
  explicit HMatrix(std::shared_ptr<const Operator> built) : operator_(std::move(built)) {}
  const Operator& implementation() const { return *operator_; }

 private:
  std::shared_ptr<const Operator> operator_;
};

/// out = A v, exactly and in O(n) memory. Of the options, `backend` and `threads` apply.
void direct(const Kernel& kernel, ConstView x, std::optional<ConstView> y, ConstView v, View out,
            const Options& options = {}, const Context& context = {});

/// The names of the back ends that are usable here.
std::vector<std::string> backends();

}  // namespace hmglib
