// Options, checked and with every default filled in.
#pragma once

#include <optional>

#include "hmglib/options.hpp"
#include "kernels/prepared.hpp"

namespace hmglib {

/// What guides the defaults.
struct Cloud {
  double dimension;  ///< in how many the points lie, seen up close: 2 for a surface in space
  /// The diameter, in length scales, of their bounding box's room per point.
  double spacing = HUGE_VAL;
  /// The side, in length scales, of a cube that holds one point where the typical point lies.
  double local_spacing = HUGE_VAL;
};

/// The best other way to do a job. Format "spectral" gives up if its products cost more.
struct Rival {
  double cost = HUGE_VAL;  ///< in the units of spectral/costs.hpp
  double vectors = 1;      ///< in a product
};

struct Settings {
  double tol;  ///< 0 if the rank is fixed
  Index rank;  ///< 0 if the tolerance is
  double eta;
  Index leaf_size;  ///< 0 if format "spectral" is to choose its leaves by their cost
  Split split;
  Store store;
  std::optional<Index> max_memory;
  Format format;  ///< never automatic
  int threads;
  bool batching;
  std::optional<Index> bs_aca, bs_dense;
  bool square;     ///< y is x, so one tree serves both
  bool symmetric;  ///< so is the kernel
  Cloud cloud;
  Rival rival;
  /// If set, format "spectral" gives the kernel's gradient in place of its values, and this is
  /// φ'(r) / r.
  std::shared_ptr<const PreparedKernel> rate;
};

// Whoever sets the size of a kind of batch, or turns batches off, asks for the paper's algorithm
// for those blocks. These take Options or Settings.
template <class Chosen>
bool tunes_aca(const Chosen& chosen) {
  return chosen.bs_aca || !chosen.batching;
}
template <class Chosen>
bool tunes_dense(const Chosen& chosen) {
  return chosen.bs_dense || !chosen.batching;
}
template <class Chosen>
bool tunes_batches(const Chosen& chosen) {
  return tunes_aca(chosen) || tunes_dense(chosen);
}

int resolve_threads(const Options& options);

Settings resolve_settings(const PreparedKernel& kernel, const Cloud& cloud, bool square,
                          const Options& options);

/// Keeps count of a matrix's bytes against `max_memory`, or against a part of the free memory.
class MemoryPlan {
 public:
  MemoryPlan(const Settings& settings, Index free_bytes);

  /// Counts bytes that the matrix cannot do without. Throws OutOfMemory if they do not fit.
  void require(Index bytes, const char* what);
  /// Throws as require would, but counts nothing.
  void foresee(Index bytes, const char* what) const;
  /// What is left for blocks that can be either stored or recomputed.
  Index spare() const;
  void spend(Index bytes) { used_ += bytes; }

 private:
  bool explicit_limit_;
  Index hard_limit_, soft_limit_, used_ = 0;
};

}  // namespace hmglib
