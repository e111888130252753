// What a back end implements. Arguments reach it checked.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "compression/budget.hpp"
#include "core/mixing.hpp"
#include "core/probes.hpp"
#include "core/settings.hpp"
#include "core/snapshot.hpp"
#include "linalg/views.hpp"

namespace hmglib {

class Backend;
class Gradient;

/// Where the work on some points is done: on the device that has any of them.
inline int device_of(const ConstView& x, const std::optional<ConstView>& y) {
  return x.device == kHost && y ? y->device : x.device;
}

/// A matrix to build. The views are the caller's, and live only as long as the construction.
struct Problem {
  PreparedKernel kernel;
  ConstView x;
  std::optional<ConstView> y;
  /// If the views are of turned copies instead: what owns those.
  std::shared_ptr<const void> copies = nullptr;
  /// The R that has turned the user's points, row by row; or empty.
  std::vector<double> rotation = {};

  Index rows() const { return x.rows; }
  Index cols() const { return y ? y->rows : x.rows; }
  /// Rows and columns, with a point that is both counted once.
  Index points() const { return x.rows + (y ? y->rows : 0); }
  int dimension() const { return static_cast<int>(x.cols); }
  int device() const { return device_of(x, y); }
};

/// Some rows of the exact matrix, applied to k vectors.
struct ExactRows {
  std::vector<double> products;  ///< k per row
  std::vector<double> norms;     ///< the 2-norm of each row
};

/// The problem on an array of the rows' points, with the columns' below them unless it is square.
inline Problem problem_on(PreparedKernel kernel, const HeldView& points, Index rows, bool square,
                          std::vector<double> rotation) {
  std::optional<ConstView> y;
  if (!square) y = rows_of(points.view, rows, points.view.rows - rows);
  return {std::move(kernel), rows_of(points.view, 0, rows), y, points.owner, std::move(rotation)};
}

/// A rotation of points about their centre, and the conditions under which its rounding is
/// harmless.
struct Turn {
  std::vector<double> rotation;  ///< row by row
  double most_radius;            ///< of the points' bounding box
  double least_gap;              ///< between points that differ, in such radii
};

/// What is compressed and then checked against exact rows: a matrix, or its gradient. Every call
/// runs within a Job. All indices are the user's, and a list of them rises.
class Approximation {
 public:
  Approximation(const Backend& owner, PreparedKernel prepared, Settings chosen, Index row_count,
                Index col_count, bool is_gradient)
      : backend(owner),
        kernel(std::move(prepared)),
        settings(std::move(chosen)),
        rows(row_count),
        cols(col_count),
        components(is_gradient ? kernel.dimension() : 1) {}
  virtual ~Approximation() = default;

  /// Replaces any earlier compression.
  virtual void compress(const Budget& budget, const Context& context) = 0;

  /// Every back end takes host arrays too. A matrix reads all of `v` before it writes `out`. A
  /// transposed gradient is taken at the columns' points.
  virtual void multiply(ConstView v, View out, bool transposed, const Context& context) const = 0;

  /// The probes, with a row per column of the matrix, in the memory where its points live.
  virtual HeldView tabulate(const Probes& probes, const Context& context) const;

  /// Some rows of K v. `v` is on the host or comes from `tabulate`. An override may save the work
  /// for the other rows, and round differently.
  virtual std::vector<double> product_rows(const std::vector<Index>& which, ConstView v,
                                           const Context& context) const;

  /// Works before compression as well. `v` is as above.
  virtual ExactRows exact_rows(const std::vector<Index>& which, ConstView v,
                               const Context& context) const = 0;

  const Backend& backend;
  const PreparedKernel kernel;
  const Settings settings;
  const Index rows, cols;
  /// The numbers in an entry. A row of a product has those for its first vector, then its second.
  const int components;
  int attempts = 0;
};

/// A matrix on one back end. It is made with its trees, then compressed, and then never changes.
class Operator : public Approximation {
 public:
  Operator(const Backend& owner, PreparedKernel prepared, const Settings& chosen, Index row_count,
           Index col_count)
      : Approximation(owner, std::move(prepared), chosen, row_count, col_count,
                      chosen.rate != nullptr) {}

  /// y = K x or Kᵀ x without the variance, for host vectors that are in the trees' order and laid
  /// out as in linalg/product.hpp. `y` comes as zeros. It serves the parts of a distributed matrix,
  /// which have no nested bases of their own, and throws where a format cannot be such a part.
  virtual void multiply_ordered(double* x, double* y, Index width, bool transposed,
                                const Context& context) const;

  /// A copy of the rows' points, and unless it is square the columns' below them, where they live.
  virtual HeldView points(const Context& context) const;

  /// All but the back end, the format and the attempts.
  virtual Stats stats() const = 0;
  virtual std::vector<BlockInfo> blocks() const = 0;
  virtual Snapshot snapshot(const Context& context) const = 0;

  std::vector<double> rotation;  ///< see Problem
  /// Built at its first use, and read and written atomically.
  mutable std::shared_ptr<const Gradient> gradient;

 protected:
  /// The statistics that follow from cluster trees, wherever they live.
  template <class AnyTree>
  void describe_trees(const AnyTree& row_tree, const AnyTree& col_tree, Stats& stats) const {
    stats.symmetric = settings.symmetric;
    stats.eta = settings.eta;
    stats.leaf_size = settings.leaf_size;
    stats.depth = greater(length(row_tree.levels), length(col_tree.levels));
  }
};

class Backend {
 public:
  virtual ~Backend() = default;
  virtual std::string name() const = 0;
  /// What keeps it from running here, or nothing.
  virtual std::string obstacle() const { return {}; }
  /// Whether it takes arrays that live on a CUDA device.
  virtual bool takes_device_arrays() const { return false; }
  /// Whether `create` takes format "spectral".
  virtual bool has_spectral() const { return false; }
  /// About how many cores of the host would apply a kernel as fast.
  virtual double speedup() const { return 1; }
  /// The settings for a problem, with this back end's defaults.
  virtual Settings resolve(const Problem& problem, const Options& options,
                           const Context& context) const;
  /// Some rows of a caller's array, one after the other on the host.
  virtual std::vector<double> copy_rows(ConstView array, const std::vector<Index>& which,
                                        const Context& context) const;
  /// A row-major float64 array in a device's memory or the host's, with no values yet.
  virtual HeldView make_array(int device, Index rows, Index cols, const Context& context) const;
  /// See mixing.hpp. The arrays may live anywhere, and must not overlap.
  virtual void mix(const std::vector<MixingTerm>& terms, ConstView table, ConstView in, View out,
                   const Context& context) const;
  /// The rows' points and then the columns', turned where they live. Without an owner if they do
  /// not meet the turn's conditions.
  virtual HeldView turn(const Problem& problem, const Turn& turn, const Context& context) const;
  virtual std::unique_ptr<Operator> create(const Problem& problem, const Settings& settings,
                                           const Context& context) const = 0;
  /// The compressed matrix that a complete and valid snapshot describes. It copies what it needs.
  virtual std::unique_ptr<Operator> restore(const PreparedKernel& kernel, const Settings& settings,
                                            Snapshot snapshot, const Context& context) const = 0;
  /// A matrix in format "h" of just the blocks that a snapshot lists, which has no factors yet.
  virtual std::unique_ptr<Operator> compress_blocks(const PreparedKernel& kernel,
                                                    const Settings& settings, Snapshot blocks,
                                                    const FlatBudget& budget,
                                                    const Context& context) const = 0;
  virtual void direct(const Problem& problem, ConstView v, View out,
                      const Context& context) const = 0;
  /// Some exact rows for each of some kernels that have the problem's inverse scales.
  virtual std::vector<ExactRows> exact_rows(const Problem& problem,
                                            const std::vector<PreparedKernel>& kernels,
                                            const std::vector<Index>& which, ConstView v,
                                            const Context& context) const = 0;
};

}  // namespace hmglib
