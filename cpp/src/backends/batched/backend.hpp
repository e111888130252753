// A batched back end. Each space derives its own from this one, in a single translation unit.
#pragma once

#include "backends/batched/operator.hpp"
#include "compression/aca/on_host.hpp"
#include "core/backends.hpp"
#include "geometry/turn.hpp"

namespace hmglib::HMGLIB_SPACE {

class Batched : public BatchedBackend {
 public:
  bool takes_device_arrays() const override { return kSeparateMemory; }
  std::string details() const override { return "batched GEMV: " + gemv_description(); }

  /// Nested bases are smaller and faster, but are built on the host. So whoever tunes the batched
  /// construction, or brings device code for it, gets flat blocks.
  Settings resolve(const Problem& problem, const Options& options,
                   const Context& context) const override {
    expect_runnable(problem.kernel);
    Options chosen = options;
    const bool flat = problem.kernel.source() || tunes_aca(options);
    if (options.format == Format::automatic && flat) chosen.format = Format::h;
    return Backend::resolve(problem, chosen, context);
  }

  std::vector<double> copy_rows(ConstView array, const std::vector<Index>& which,
                                const Context& context) const override {
    if (array.device == kHost) return Backend::copy_rows(array, which, context);
    std::vector<double> result;
    run_call(array.device, 1, "ordering points", context,
             [&](int) { result = gather_rows(array, Array<Index>(which)).to_host(); });
    return result;
  }

  HeldView make_array(int device, Index rows, Index cols, const Context& context) const override {
    if (device == kHost) return Backend::make_array(device, rows, cols, context);
    HeldView result;
    run_call(device, 1, "multiplying", context, [&](int) {
      result = hold(Array<double>::uninitialised(rows * cols), rows, cols, device);
    });
    return result;
  }

  void mix(const std::vector<MixingTerm>& terms, ConstView table, ConstView in, View out,
           const Context& context) const override {
    const int wanted = greater(table.device, greater(in.device, out.device));
    if (wanted == kHost) return Backend::mix(terms, table, in, out, context);
    run_call(wanted, 1, "multiplying", context, [&](int) { mix_rows(terms, table, in, out); });
  }

  HeldView turn(const Problem& problem, const Turn& turn, const Context& context) const override {
    if (problem.device() == kHost) return Backend::turn(problem, turn, context);
    HeldView result;
    run_call(problem.device(), 1, "ordering points", context, [&](int device) {
      const ConstView given = problem.y.value_or(ConstView());
      expect_on(device, given, "y");
      const Readable x(problem.x), y(given);
      Array<double> turned = turn_points({x.view(), y.view()}, turn);
      if (turned.size() > 0)
        result = hold(std::move(turned), problem.points(), problem.dimension(), device);
    });
    return result;
  }

  std::unique_ptr<Operator> create(const Problem& problem, const Settings& settings,
                                   const Context& context) const override {
    std::unique_ptr<Operator> matrix;
    run_call(problem.device(), settings.threads, "ordering points", context, [&](int device) {
      auto [rows, cols] = load(problem, device, kOrderingBytes);
      if (settings.format == Format::h) {
        build_clusters(rows, settings.leaf_size, settings.split);
        build_clusters(cols, settings.leaf_size, settings.split);
      }
      matrix = make_operator(problem.kernel, settings, device, std::move(rows), std::move(cols));
    });
    return matrix;
  }

  std::unique_ptr<Operator> restore(const PreparedKernel& kernel, const Settings& settings,
                                    Snapshot snapshot, const Context& context) const override {
    expect_runnable(kernel);
    std::unique_ptr<BatchedOperator> matrix;
    run_call(kHost, settings.threads, "loading", context, [&](int device) {
      matrix = std::make_unique<BatchedOperator>(*this, kernel, settings, device,
                                                 from_host(std::move(snapshot.row_tree)),
                                                 from_host(std::move(snapshot.col_tree)));
      matrix->adopt(snapshot);
    });
    return matrix;
  }

  /// The factors are found on the host. The device could not find them again, so it stores them.
  std::unique_ptr<Operator> compress_blocks(const PreparedKernel& kernel, const Settings& settings,
                                            Snapshot blocks, const FlatBudget& budget,
                                            const Context& context) const override {
    run_call(kHost, settings.threads, "compressing", context,
             [&](int) { factor_on_host(kernel, settings, budget, blocks); });
    Settings storing = settings;
    if (storing.store == Store::none) storing.store = Store::factors;
    return restore(kernel, storing, std::move(blocks), context);
  }

  void direct(const Problem& problem, ConstView v, View out,
              const Context& context) const override {
    expect_runnable(problem.kernel);
    const int wanted = greater(problem.device(), greater(v.device, out.device));
    run_call(wanted, Job::threads(), "summing", context, [&](int device) {
      expect_on(device, v, "v");
      expect_on(device, out, "out");
      sum_directly(problem, device, v, out);
      trim_workspace();
    });
  }

  std::vector<ExactRows> exact_rows(const Problem& problem,
                                    const std::vector<PreparedKernel>& kernels,
                                    const std::vector<Index>& which, ConstView v,
                                    const Context& context) const override {
    std::vector<ExactRows> result;
    run_call(problem.device(), Job::threads(), "sampling rows", context, [&](int device) {
      const auto [rows, cols] = load(problem, device, kDirectBytes);
      for (const PreparedKernel& kernel : kernels) {
        result.push_back(sample_rows(DeviceKernel(kernel), kernel.variance(), rows,
                                     problem.y ? cols : rows, which, v));
      }
    });
    return result;
  }

 protected:
  /// Within a Scope on `device`.
  virtual std::unique_ptr<Operator> make_operator(const PreparedKernel& kernel,
                                                  const Settings& settings, int device,
                                                  DeviceTree rows, DeviceTree cols) const {
    return std::make_unique<BatchedOperator>(*this, kernel, settings, device, std::move(rows),
                                             std::move(cols));
  }

 private:
  /// Estimates of what a point needs beside two copies of its coordinates.
  static constexpr Index kOrderingBytes = 150, kDirectBytes = 32;

  void expect_runnable(const PreparedKernel& kernel) const {
    if (!kernel.source() || dynamic_cast<const DeviceEntrySource*>(kernel.source())) return;
    throw BackendError("the back end \"" + name() +
                       "\" cannot run a kernel that is a host callback; use backend=\"cpu\", or "
                       "hmglib::device_kernel in C++");
  }

  /// The checked points. Fails at once if the work on them would not fit.
  static std::pair<DeviceTree, DeviceTree> load(const Problem& problem, int device,
                                                Index bytes_per_point) {
    const Index coordinates = 2 * problem.dimension() * element_bytes(false);
    foresee_points(problem.points(), coordinates + bytes_per_point, free_memory());
    const auto tree = [&](ConstView given, const char* label) {
      expect_on(device, given, label);
      return load_points(Readable(given).view(), problem.kernel.inverse_scales(), label);
    };
    return {tree(problem.x, "x"), problem.y ? tree(*problem.y, "y") : DeviceTree()};
  }

  static void sum_directly(const Problem& problem, int device, ConstView v, View out) {
    const auto trees = load(problem, device, kDirectBytes);
    const DeviceTree &rows = trees.first, &cols = problem.y ? trees.second : rows;
    const DeviceKernel kernel(problem.kernel);
    const OwnedVectors x = load_vectors(v, cols.order.data(), cols.count);
    const OwnedVectors y =
        exact_product(kernel.between(points_of(rows), points_of(cols)), x.view, nullptr);
    store_vectors(y.view, rows.order.data(), problem.kernel.variance(), out);
  }
};

}  // namespace hmglib::HMGLIB_SPACE
