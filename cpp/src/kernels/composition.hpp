// A composite kernel as data for the loops over factors.hpp, and what follows from its factors.
//
// Trees measure the distance r with one weight per axis: the largest that any factor has there.
// Where a factor's length scales are proportional to those, its own distance is a multiple of r.
// Any other lies between two multiples of r, which carry its bounds over.
#pragma once

#include <algorithm>

#include "kernels/features.hpp"
#include "kernels/shapes.hpp"
#include "kernels/terms.hpp"

namespace hmglib {

/// One of the kernels that the gradient of another is made of. By the product rule,
///
///     ∇φ(δ) = Σ_g Ψ_g(δ) offset_g(δ).
///
/// The factors whose distance is a function of r form one group g, and any other is its own.
struct Derivative {
  static constexpr int kRadial = -1;
  int group = kRadial;  ///< or a place in Composition::parts
  int axis = -1;        ///< if not negative, it is this axis of ∇φ, and not Ψ of a group
};

/// Its lists point into `numbers`, so it stays where it is.
struct Composition {
  /// Custom factors are left out of everything.
  Composition(const Expansion& expansion, int dimension);
  /// A derivative of a built-in kernel, divided by `unit`.
  Composition(const Expansion& expansion, int dimension, Derivative derivative, double unit);
  Composition(const Composition&) = delete;

  /// One of the distinct factors.
  struct Part {
    Formula formula;
    Distance distance;
    double least, most;  ///< bounds on its own distance, before any wrapping, over r
    int group = Derivative::kRadial;
    int axis = -1;  ///< see Factor

    bool is_wrapped() const { return distance.wrap != Wrap::none; }
  };

  /// A term over parts.
  struct Product {
    double coefficient;
    std::vector<Part> parts;

    template <class Test>
    bool all(Test test) const {
      return std::all_of(parts.begin(), parts.end(), test);
    }
  };

  std::vector<double> inverse_scales;
  /// What all coefficients are divided by. If `positive`, it is the value at r = 0.
  double variance = 1;
  /// All coefficients are positive, and all factors lie between 0 and their value 1 at r = 0.
  bool positive = false;
  Formula formula;
  /// A radial bound on |φ| that falls steadily to 0. It has no factors if there is none.
  Formula envelope;
  double support = HUGE_VAL;  ///< the r from which it is 0
  int steepness = 0;
  double wavenumber = 0;
  Definiteness definiteness;

  std::vector<Part> parts;
  std::vector<Factor> factors, envelope_factors;
  std::vector<Feature> features;
  std::vector<double> numbers;  ///< the matrices and the Matérn tables

 private:
  /// Lists the factors of the terms, and sets all that follows from them but the variance.
  void assemble(std::vector<Product> terms, int dimension, bool built_in);
};

/// The entries of an expansion with custom factors.
std::shared_ptr<const EntrySource> compose_sources(const Expansion& expansion, int dimension);

}  // namespace hmglib
