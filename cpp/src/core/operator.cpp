#include "core/operator.hpp"

#include "compression/storage.hpp"
#include "compression/tuning.hpp"
#include "geometry/host.hpp"
#include "hmglib/errors.hpp"
#include "runtime/memory.hpp"
#include "runtime/threads.hpp"

namespace hmglib {

void Operator::multiply_ordered(double*, double*, Index, bool, const Context&) const {
  throw BackendError("this matrix cannot serve as a part of a distributed one");
}

HeldView Operator::points(const Context& context) const {
  const Snapshot whole = snapshot(context);
  const auto joined = std::make_shared<std::vector<double>>(user_points(whole.row_tree));
  const std::vector<double> below = user_points(whole.col_tree);
  joined->insert(joined->end(), below.begin(), below.end());
  return {view(joined->data(), settings.square ? rows : rows + cols, kernel.dimension()), joined};
}

HeldView Approximation::tabulate(const Probes& probes, const Context&) const {
  const auto buffer = std::make_shared<Buffer>();
  const auto fill = [&](auto* values) -> ConstView {
    for (Index j = 0; j < cols; ++j) {
      if (j % 65536 == 0) poll();
      probes.write(j, values + j * probes.vectors());
    }
    return view(values, cols, probes.vectors());
  };
  const Index size = cols * probes.vectors();
  return {
      probes.shift == 0 ? fill(buffer->reserve<float>(size)) : fill(buffer->reserve<double>(size)),
      buffer};
}

std::vector<double> Approximation::product_rows(const std::vector<Index>& which, ConstView v,
                                                const Context& context) const {
  Buffer buffer;
  const Index width = v.cols * components;
  double* const product = buffer.reserve<double>(rows * width);
  multiply(v, view(product, rows, width), false, context);
  std::vector<double> result;
  for (const Index row : which)
    result.insert(result.end(), product + row * width, product + (row + 1) * width);
  return result;
}

Settings Backend::resolve(const Problem& problem, const Options& options,
                          const Context& context) const {
  return resolve_settings(problem.kernel, survey(*this, problem, context), !problem.y, options);
}

HeldView Backend::make_array(int, Index rows, Index cols, const Context&) const {
  const auto buffer = std::make_shared<Buffer>();
  return {view(buffer->reserve<double>(rows * cols), rows, cols), buffer};
}

void Backend::mix(const std::vector<MixingTerm>& terms, ConstView table, ConstView in, View out,
                  const Context&) const {
  constexpr Index kTermsPerTask = 1 << 16;
  parallel_ranges(out.rows, kTermsPerTask / (length(terms) + 1) + 1, [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      mix_row(terms.data(), length(terms), table, in, i, out.cols,
              [&](Index c, double value) { write(out, i, c, value); });
    }
  });
}

HeldView Backend::turn(const Problem& problem, const Turn& turn, const Context&) const {
  foresee_host_points(problem.points(), problem.dimension(), kSetupBytesPerPoint);
  const auto turned = std::make_shared<std::vector<double>>(
      host_turn(problem.x, problem.y.value_or(ConstView()), turn));
  if (turned->empty()) return {};
  return {view(turned->data(), problem.points(), problem.dimension()), turned};
}

std::vector<double> Backend::copy_rows(ConstView array, const std::vector<Index>& which,
                                       const Context&) const {
  std::vector<double> result;
  result.reserve(which.size() * array.cols);
  for (const Index row : which) {
    for (Index col = 0; col < array.cols; ++col) result.push_back(read(array, row, col));
  }
  return result;
}

}  // namespace hmglib
