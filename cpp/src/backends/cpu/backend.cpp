// The "cpu" back end: threads and SIMD.
#include "backends/cpu/exact.hpp"
#include "backends/cpu/operator.hpp"
#include "backends/cpu/spectral/operator.hpp"
#include "compression/storage.hpp"
#include "core/backends.hpp"
#include "core/exact_rows.hpp"
#include "geometry/host.hpp"

namespace hmglib {
namespace {

// What a direct sum needs for a point beside its coordinates: its index and two vectors.
constexpr Index kDirectBytesPerPoint = 24;

class CpuBackend : public Backend {
 public:
  std::string name() const override { return "cpu"; }
  bool has_spectral() const override { return true; }

  std::unique_ptr<Operator> create(const Problem& problem, const Settings& settings,
                                   const Context&) const override {
    foresee_host_points(problem.points(), problem.dimension(), kSetupBytesPerPoint);
    const bool spectral = settings.format == Format::spectral;
    const auto tree = [&](ConstView points, const char* label) {
      const auto& scales = problem.kernel.inverse_scales();
      return spectral ? host_points(points, scales, label)
                      : host_tree(points, scales, label, settings.leaf_size, settings.split);
    };
    Tree rows = tree(problem.x, "x"), cols = problem.y ? tree(*problem.y, "y") : Tree();
    if (spectral) {
      return std::make_unique<SpectralOperator>(problem.kernel, settings, std::move(rows),
                                                std::move(cols));
    }
    return std::make_unique<CpuOperator>(problem.kernel, settings, std::move(rows),
                                         std::move(cols));
  }

  std::unique_ptr<Operator> restore(const PreparedKernel& kernel, const Settings& settings,
                                    Snapshot snapshot, const Context&) const override {
    auto matrix = std::make_unique<CpuOperator>(kernel, settings, std::move(snapshot.row_tree),
                                                std::move(snapshot.col_tree));
    matrix->restore(std::move(snapshot));
    return matrix;
  }

  std::unique_ptr<Operator> compress_blocks(const PreparedKernel& kernel, const Settings& settings,
                                            Snapshot blocks, const FlatBudget& budget,
                                            const Context&) const override {
    auto matrix = std::make_unique<CpuOperator>(kernel, settings, std::move(blocks.row_tree),
                                                std::move(blocks.col_tree));
    if (matrix->rows > 0) matrix->compress_flat(std::move(blocks.partition), budget);
    return matrix;
  }

  void direct(const Problem& problem, ConstView v, View out, const Context&) const override {
    const auto [rows, cols] = load(problem);
    exact_product(Entries(problem.kernel), rows, problem.y ? cols : rows, v, out);
  }

  std::vector<ExactRows> exact_rows(const Problem& problem,
                                    const std::vector<PreparedKernel>& kernels,
                                    const std::vector<Index>& which, ConstView v,
                                    const Context&) const override {
    const auto [rows, cols] = load(problem);
    std::vector<ExactRows> result;
    for (const PreparedKernel& kernel : kernels) {
      result.push_back(
          hmglib::exact_rows(Entries(kernel), rows, problem.y ? cols : rows, which, v));
    }
    return result;
  }

 private:
  /// The checked points, in the user's order.
  static std::pair<Tree, Tree> load(const Problem& problem) {
    foresee_host_points(problem.points(), problem.dimension(), kDirectBytesPerPoint);
    const auto& scales = problem.kernel.inverse_scales();
    return {host_points(problem.x, scales, "x"),
            problem.y ? host_points(*problem.y, scales, "y") : Tree()};
  }
};

}  // namespace

const Backend& cpu_backend() {
  static const CpuBackend backend;
  return backend;
}

}  // namespace hmglib
