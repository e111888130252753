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
