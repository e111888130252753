// Fits the table behind Matern kernels that have no closed form.
#pragma once

#include <memory>
#include <vector>

#include "kernels/formulas.hpp"

namespace hmglib {

/// Owns the coefficients of a MaternTable.
struct FittedMatern {
  double nu;
  std::vector<double> coefficients;
  MaternTable table;
};

std::shared_ptr<const FittedMatern> fit_matern(double nu);

}  // namespace hmglib
