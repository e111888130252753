// Writes the contents of a file. decode.cpp reads them in the same order.
#include "io/contents.hpp"

namespace hmglib::io {
namespace {

void write_range(Writer& out, Range range) {
  out.integer(range.begin);
  out.integer(range.end);
}

void write_matrix(Writer& out, Stored matrix, Index rows, Index cols) {
  const Index element = element_bytes(matrix.single);
  out.integer(matrix.single);
  for (Index i = 0; i < rows; ++i) {
    out.bytes(static_cast<const char*>(matrix.data) + i * matrix.stride * element, cols * element);
  }
  out.pad();
}

void write_reals(Writer& out, const std::vector<double>& values) {
  out.integer(length(values));
  for (const double value : values) out.real(value);
}

void write_part(Writer& out, const Kernel& kernel) {
  out.choice(kFamilyCodes, kernel.family);
  out.real(kernel.variance);
  out.real(kernel.shape);
  write_reals(out, kernel.length_scale);
  write_reals(out, kernel.rotation);
  out.integer(length(kernel.parts));
  for (const Kernel& part : kernel.parts) write_part(out, part);
}

void write_kernel(Writer& out, const Contents& contents) {
  const Kernel& kernel = contents.kernel;
  out.choice(kFamilyCodes, kernel.family);
  out.real(kernel.variance);
  out.real(kernel.shape);
  out.integer(contents.symmetric_kernel);
  write_reals(out, kernel.length_scale);
  if (kernel.family == Family::sum) write_part(out, kernel.parts[0]);
}

void write_settings(Writer& out, const Contents& contents) {
  const Options& options = contents.options;
  out.choice(kFormatCodes, options.format);
  out.real(options.tol.value_or(0));
  out.integer(options.rank.value_or(0));
  out.real(options.eta.value_or(0));
  out.integer(options.leaf_size.value_or(0));
  out.choice(kSplitCodes, options.split);
  out.choice(kStoreCodes, options.store);
  out.integer(options.max_memory.value_or(0));
  out.integer(contents.attempts);
  out.integer(contents.square);
  out.integer(contents.symmetric);
  out.integer(contents.presentation.transposed);
  out.integer(contents.presentation.float32);
  out.integer(contents.presentation.takes_indices);
}

void write_tree(Writer& out, const Tree& tree) {
  out.integer(tree.count);
  out.bytes(tree.order.data(), tree.count * kWord);
  for (int axis = 0; axis < tree.dimension; ++axis) {
    out.bytes(tree.coordinates.data() + axis * tree.stride(), tree.count * kWord);
  }
  for (const Cluster& cluster : tree.clusters) {
    out.integer(cluster.leaf() ? 0 : tree.clusters[cluster.child].size());
  }
}

void write_blocks(Writer& out, const std::vector<Block>& blocks) {
  out.integer(length(blocks));
  for (const Block& block : blocks) {
    out.integer(block.row);
    out.integer(block.col);
    out.integer(block.row_far * kRowFar + block.col_far * kColFar + block.single * kSingle);
  }
}

void write_factors(Writer& out, const Contents& contents) {
  const std::vector<Block>& far = contents.snapshot.partition.far;
  for (Index b = 0; b < length(far); ++b) {
    const Factors& factors = contents.snapshot.factors[b];
    out.integer(factors.rank);
    if (factors.rank == 0) continue;
    out.real(factors.scale);
    write_matrix(out, factors.u, factors.rank, contents.row_tree().clusters[far[b].row].size());
    write_matrix(out, factors.v, factors.rank, contents.col_tree().clusters[far[b].col].size());
  }
}

void write_bases(Writer& out, const Bases& bases) {
  out.integer(length(bases.positions));
  out.bytes(bases.positions.data(), length(bases.positions) * kWord);
  for (const Range skeleton : bases.skeletons) write_range(out, skeleton);
  out.integer(length(bases.levels));
  for (const auto& level : bases.levels) {
    out.integer(length(level));
    for (const Transfer& transfer : level) {
      const Index count = transfer.candidates.size(), rank = transfer.skeleton.size();
      write_range(out, transfer.candidates);
      out.integer(rank);
      out.integer(transfer.order != nullptr);
      if (!transfer.order) continue;
      out.bytes(transfer.order, count * 4);
      out.pad();
      write_matrix(out, transfer.coefficients, rank, count - rank);
    }
  }
}

void write_contents(Writer& out, const Contents& contents, Index version) {
  const Snapshot& snapshot = contents.snapshot;
  if (contents.coefficient) {
    out.real(contents.coefficient->real());
    out.real(contents.coefficient->imag());
  }
  write_kernel(out, contents);
  if (version >= kTurnedVersion) write_reals(out, contents.rotation);
  write_settings(out, contents);
  write_tree(out, snapshot.row_tree);
  if (!contents.square) write_tree(out, snapshot.col_tree);
  out.integer(length(contents.witnesses));
  for (const Witness& witness : contents.witnesses) {
    out.integer(witness.row);
    out.real(witness.norm);
    out.real(witness.product);
  }
  out.integer(snapshot.complete);
  if (!snapshot.complete) return;
  write_blocks(out, snapshot.partition.near);
  write_blocks(out, snapshot.partition.far);
  if (contents.options.format == Format::h) {
    write_factors(out, contents);
  } else {
    write_bases(out, snapshot.row_bases);
    if (!contents.symmetric) write_bases(out, snapshot.col_bases);
  }
}

}  // namespace

Index encode(const std::vector<Contents>& parts, Writer out) {
  const Index version = std::max(first_version_with(parts[0]), first_version_with(parts.back()));
  out.start(version);
  if (version >= kComplexVersion) out.integer(parts[0].coefficient ? length(parts) : 0);
  for (const Contents& part : parts) write_contents(out, part, version);
  return out.finish();
}

}  // namespace hmglib::io
