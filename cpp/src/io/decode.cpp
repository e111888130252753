// Reads the contents of a file. Back ends trust what comes out, so everything is checked here.
#include <algorithm>
#include <limits>
#include <tuple>

#include "compression/spectral/plan.hpp"
#include "core/settings.hpp"
#include "io/contents.hpp"
#include "io/geometry.hpp"
#include "kernels/terms.hpp"
#include "runtime/threads.hpp"

namespace hmglib::io {
namespace {

constexpr Index kLargest = std::numeric_limits<Index>::max();
constexpr Index kLargestInt = std::numeric_limits<std::int32_t>::max();

Range read_range(Reader& in, Index end, const char* part) {
  const Index begin = in.integer(0, end, part);
  return {begin, in.integer(begin, end, part)};
}

template <class T>
const T* read_finite(Reader& in, Index rows, Index cols, const char* part) {
  const T* const values = in.array<T>(rows, cols, part);
  int bad = 0;
  for (Index i = 0; i < rows * cols; ++i) {
    bad |= !(std::fabs(values[i]) <= std::numeric_limits<T>::max());
  }
  expect(!bad, part);
  return values;
}

Stored read_matrix(Reader& in, Index rows, Index cols, const char* part) {
  poll();
  if (in.flag(part)) return {read_finite<float>(in, rows, cols, part), true, cols};
  return {read_finite<double>(in, rows, cols, part), false, cols};
}

std::vector<double> read_reals(Reader& in, const char* part) {
  const Index count = in.count(1, part);
  const double* const values = in.array<double>(count, 1, part);
  return {values, values + count};
}

Kernel read_part(Reader& in, int depth) {
  expect(depth <= kDeepestKernel, "depth of the kernel");
  Kernel kernel{in.choice(kFamilyCodes, "kernel family")};
  kernel.variance = in.real("variance");
  kernel.shape = in.real("shape of the kernel");
  kernel.length_scale = read_reals(in, "length scales");
  kernel.rotation = read_reals(in, "rotation");
  for (Index left = in.count(1, "parts of the kernel"); left > 0; --left) {
    kernel.parts.push_back(read_part(in, depth + 1));
  }
  return kernel;
}

void read_kernel(Reader& in, Contents& contents) {
  Kernel& kernel = contents.kernel;
  kernel.family = in.choice(kFamilyCodes, "kernel family");
  kernel.variance = in.real("variance");
  kernel.shape = in.real("shape of the kernel");
  contents.symmetric_kernel = in.flag("symmetry of the kernel");
  const Index dimension = in.integer(1, kLargestInt, "dimension");
  const double* const scales = in.array<double>(dimension, 1, "dimension");
  kernel.length_scale.assign(scales, scales + dimension);
  expect(kernel.family <= Family::custom || kernel.family == Family::sum, "kernel family");
  if (kernel.family == Family::sum) kernel.parts.push_back(read_part(in, 0));
}

void read_rotation(Reader& in, Contents& contents) {
  const Index d = length(contents.kernel.length_scale), count = in.count(1, "rotation");
  expect(count == 0 || count == d * d, "rotation");
  const double* const entries = read_finite<double>(in, count, 1, "rotation");
  contents.rotation.assign(entries, entries + count);
}

void read_settings(Reader& in, Contents& contents) {
  Options& options = contents.options;
  options.format = in.choice(kFormatCodes, "format");
  if (const double tol = in.real("tol"); tol != 0) options.tol = tol;
  if (const Index rank = in.integer(0, kLargest, "rank")) options.rank = rank;
  expect(options.tol || options.rank, "tol");
  const bool spectral = options.format == Format::spectral;
  const double eta = in.real("eta");
  if (!spectral) options.eta = eta;
  if (const Index size = in.integer(!spectral, kLargest, "leaf_size")) options.leaf_size = size;
  options.split = in.choice(kSplitCodes, "split");
  expect(!spectral || (eta == 0 && !options.rank && options.split == Split::prefix &&
                       contents.kernel.family != Family::custom &&
                       length(contents.kernel.length_scale) <= spectral::kMostAxes),
         "settings for format spectral");
  options.store = in.choice(kStoreCodes, "store");
  if (const Index bytes = in.integer(0, kLargest, "max_memory")) options.max_memory = bytes;
  contents.attempts = static_cast<int>(in.integer(0, kLargestInt, "number of attempts"));
  contents.square = in.flag("flag for a square matrix");
  contents.symmetric = in.flag("flag for a symmetric matrix");
  expect(!contents.symmetric || (contents.square && contents.symmetric_kernel),
         "flag for a symmetric matrix");
  contents.presentation.transposed = in.flag("flag for a transposed matrix");
  contents.presentation.float32 = in.flag("flag for float32");
  contents.presentation.takes_indices = in.flag("flag for a kernel of indices");
}

/// Holds the kernel and the options to the rules for new ones, and returns the inverse scales.
std::vector<double> check_parameters(const Contents& contents) {
  Kernel kernel = contents.kernel;
  if (kernel.family == Family::custom) kernel.family = Family::gaussian;
  const auto dimension = static_cast<int>(kernel.length_scale.size());
  try {
    const PreparedKernel prepared(kernel.parts.empty() ? kernel : kernel.parts[0], dimension);
    resolve_settings(prepared, {static_cast<double>(dimension)}, contents.square, contents.options);
    return prepared.inverse_scales();
  } catch (const Error& error) {
    throw FileFormatError(std::string("the file is corrupted: ") + error.what());
  }
}

void read_witnesses(Reader& in, Contents& contents) {
  const bool custom = contents.kernel.family == Family::custom;
  const Index rows = contents.row_tree().count;
  const bool needed = custom && rows > 0 && contents.col_tree().count > 0;
  contents.witnesses.resize(in.integer(needed, needed * kMostWitnesses, "number of witnesses"));
  Index least = 0;
  for (Witness& witness : contents.witnesses) {
    witness = {in.integer(least, rows - 1, "witness"), in.real("witness"), in.real("witness")};
    least = witness.row + 1;
  }
}

std::vector<Factors> read_factors(Reader& in, const Contents& contents) {
  std::vector<Factors> all;
  for (const Block& block : contents.snapshot.partition.far) {
    Factors& factors = all.emplace_back();
    factors.rank = in.integer(0, kLargest, "rank of a block");
    if (factors.rank == 0) continue;
    factors.scale = *read_finite<double>(in, 1, 1, "scale of a block");
    factors.u =
        read_matrix(in, factors.rank, contents.row_tree().clusters[block.row].size(), "factor");
    factors.v =
        read_matrix(in, factors.rank, contents.col_tree().clusters[block.col].size(), "factor");
  }
  return all;
}

/// Reads a transfer whose candidates lie before `known`, and whose skeleton starts at `next`.
Transfer read_transfer(Reader& in, Index known, Index next, Index extent) {
  Transfer transfer{read_range(in, known, "candidates of a transfer"), {}, nullptr, {}};
  const Index count = transfer.candidates.size();
  const Index rank = in.integer(0, std::min(count, extent - next), "rank of a transfer");
  transfer.skeleton = {next, next + rank};
  if (!in.flag("kind of a transfer")) {
    expect(rank == count, "rank of a transfer");
    return transfer;
  }
  transfer.order = in.array<std::int32_t>(count, 1, "order of a transfer");
  expect(is_permutation(transfer.order, count), "order of a transfer");
  transfer.coefficients = read_matrix(in, rank, count - rank, "coefficients of a transfer");
  return transfer;
}

/// The skeletons follow each other, and each element is a candidate at most once, so that the
/// transfers of a level can run at once.
void read_transfers(Reader& in, const Tree& tree, Bases& bases) {
  const Index extent = tree.count + length(bases.positions);
  const auto position = [&](Index e) {
    return e < tree.count ? e : bases.positions[e - tree.count];
  };
  std::vector<bool> used(extent);
  Index next = tree.count;
  bases.levels.resize(in.integer(0, length(tree.levels), "number of levels"));
  for (auto& level : bases.levels) {
    const Index known = next;
    level.resize(in.count(4, "number of transfers"));
    for (Transfer& transfer : level) {
      transfer = read_transfer(in, known, next, extent);
      for (Index e = transfer.candidates.begin; e < transfer.candidates.end; ++e) {
        expect(!used[e], "candidates, which overlap");
        used[e] = true;
      }
      for (Index i = 0; i < transfer.skeleton.size(); ++i, ++next) {
        const Index chosen = transfer.candidates.begin + (transfer.order ? transfer.order[i] : i);
        expect(position(next) == position(chosen), "position of a skeleton point");
      }
    }
  }
  expect(next == extent, "number of skeleton points");
}

Bases read_bases(Reader& in, const Tree& tree) {
  Bases bases;
  const Index count = in.count(1, "number of skeleton points");
  const Index* const positions = in.array<Index>(count, 1, "number of skeleton points");
  bases.positions.assign(positions, positions + count);
  std::vector<bool> used(count);
  for (const Cluster& cluster : tree.clusters) {
    const Range skeleton = read_range(in, tree.count + count, "skeleton of a cluster");
    for (Index p = skeleton.begin - tree.count; p < skeleton.end - tree.count; ++p) {
      expect(p >= 0 && !used[p] && cluster.points.begin <= positions[p] &&
                 positions[p] < cluster.points.end,
             "skeleton of a cluster");
      used[p] = true;
    }
    bases.skeletons.push_back(skeleton);
  }
  bases.skeletons.shrink_to_fit();
  read_transfers(in, tree, bases);
  return bases;
}

void read_compression(Reader& in, Contents& contents) {
  const Tree &rows = contents.row_tree(), &cols = contents.col_tree();
  Snapshot& snapshot = contents.snapshot;
  expect(rows.count > 0 && cols.count > 0, "blocks of an empty matrix");
  snapshot.partition = read_partition(in, rows, cols);
  if (contents.options.format == Format::h) {
    snapshot.factors = read_factors(in, contents);
  } else {
    snapshot.row_bases = read_bases(in, rows);
    if (!contents.symmetric) snapshot.col_bases = read_bases(in, cols);
  }
  check_tiling(contents);
}

Contents read_contents(Reader& in, Index version, bool is_part) {
  Contents contents;
  if (is_part) {
    const double* const coefficient = read_finite<double>(in, 2, 1, "coefficient of a part");
    contents.coefficient = {coefficient[0], coefficient[1]};
  }
  read_kernel(in, contents);
  if (version >= kTurnedVersion) read_rotation(in, contents);
  read_settings(in, contents);
  expect(version >= first_version_with(contents), "format");
  const std::vector<double> inverse_scales = check_parameters(contents);
  Snapshot& snapshot = contents.snapshot;
  const bool spectral = contents.options.format == Format::spectral;
  const auto next_tree = [&] {
    Tree tree = read_points(in, inverse_scales);
    if (!spectral) read_clusters(in, tree, *contents.options.leaf_size);
    return tree;
  };
  snapshot.row_tree = next_tree();
  if (!contents.square) snapshot.col_tree = next_tree();
  read_witnesses(in, contents);
  snapshot.complete = in.integer(0, !spectral, "flag for stored blocks");
  if (snapshot.complete) read_compression(in, contents);
  return contents;
}

/// What the parts of a complex matrix have in common.
auto shared_by_parts(const Contents& part) {
  const Presentation& shown = part.presentation;
  return std::tuple(part.row_tree().count, part.col_tree().count, part.row_tree().dimension,
                    part.square, part.options.tol, shown.transposed, shown.float32,
                    shown.takes_indices);
}

}  // namespace

std::vector<Contents> decode(const char* data, Index size) {
  Reader in(data, size);
  const Index version = version_of(data);
  const Index coefficients = version >= kComplexVersion ? in.integer(0, 2, "number of parts") : 0;
  std::vector<Contents> parts;
  while (length(parts) < std::max<Index>(coefficients, 1)) {
    parts.push_back(read_contents(in, version, coefficients > 0));
  }
  expect(shared_by_parts(parts[0]) == shared_by_parts(parts.back()), "second part");
  expect(in.at_end(), "data after the matrix");
  return parts;
}

}  // namespace hmglib::io
