// What a file holds, as docs/reference/file-format.md describes it.
#pragma once

#include <algorithm>
#include <array>
#include <complex>

#include "core/snapshot.hpp"
#include "hmglib/storage.hpp"
#include "io/words.hpp"

namespace hmglib::io {

/// How Python presents a matrix.
struct Presentation {
  bool transposed = false;
  bool float32 = false;
  bool takes_indices = false;  ///< its custom kernel does, rather than points
};

/// An exact row of a custom kernel, by which the kernel is recognised on loading.
struct Witness {
  Index row;
  double norm;
  double product;  ///< with the vector of cos(j)
};

inline constexpr Index kMostWitnesses = 16;

/// A real matrix.
struct Contents {
  /// Set if it is a part of a complex matrix, which is Σ coefficient part over one or two of them.
  std::optional<std::complex<double>> coefficient;
  /// With a length scale per axis, and no source. For a built-in kernel that is not plain, it is a
  /// sum with that as its one part, and with the variance and the scales that the rest refers to.
  Kernel kernel;
  bool symmetric_kernel = false;
  std::vector<double> rotation;  ///< see Problem
  Options options;               ///< those that do not depend on the machine or the back end
  bool square = false, symmetric = false;
  int attempts = 1;
  Presentation presentation;
  std::vector<Witness> witnesses;
  Snapshot snapshot;

  const Tree& row_tree() const { return snapshot.row_tree; }
  const Tree& col_tree() const { return square ? snapshot.row_tree : snapshot.col_tree; }
};

// A file holds a value's place in these tables, so they may only grow at their ends.
inline constexpr std::array kFamilyCodes = {Family::custom,
                                            Family::gaussian,
                                            Family::matern,
                                            Family::rational_quadratic,
                                            Family::inverse_multiquadric,
                                            Family::multiquadric,
                                            Family::thin_plate_spline,
                                            Family::linear,
                                            Family::cubic,
                                            Family::quintic,
                                            Family::inverse_distance,
                                            Family::log_distance,
                                            Family::yukawa,
                                            Family::sum,
                                            Family::product,
                                            Family::constant,
                                            Family::spherical,
                                            Family::wendland,
                                            Family::periodic,
                                            Family::radial_periodic,
                                            Family::helmholtz_cos,
                                            Family::helmholtz_sin};
inline constexpr std::array kSplitCodes = {Split::prefix, Split::median};
inline constexpr std::array kStoreCodes = {Store::automatic, Store::none, Store::factors,
                                           Store::all};
inline constexpr std::array kFormatCodes = {Format::h, Format::h2, Format::spectral};

inline bool has_waves(const Kernel& kernel) {
  return kernel.family == Family::helmholtz_cos || kernel.family == Family::helmholtz_sin ||
         std::any_of(kernel.parts.begin(), kernel.parts.end(), has_waves);
}

/// From this version on, a file starts with its number of coefficients.
inline constexpr Index kComplexVersion = 4;
/// From this one on, the kernel is followed by the rotation that has turned the points.
inline constexpr Index kTurnedVersion = 5;

/// The first version that can hold the contents. A file gets that one, so that older releases can
/// read it.
inline Index first_version_with(const Contents& contents) {
  if (!contents.rotation.empty()) return kTurnedVersion;
  if (contents.coefficient || has_waves(contents.kernel)) return kComplexVersion;
  if (contents.kernel.family == Family::sum) return 3;
  return contents.options.format == Format::spectral ? 2 : 1;
}

enum BlockFlag : Index { kRowFar = 1, kColFar = 2, kSingle = 4 };

/// The result points into `matrix`.
Contents capture(const HMatrix& matrix, const Presentation& presentation, const Context& context);
/// Of a real matrix, or the parts of a complex one. Returns the file's size.
Index encode(const std::vector<Contents>& parts, Writer writer);

/// Checks every size, index and number. The result points into `data`.
std::vector<Contents> decode(const char* data, Index size);
HMatrix revive(Contents contents, const LoadOptions& options, const Context& context);

}  // namespace hmglib::io
