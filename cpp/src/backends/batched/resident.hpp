// What all matrices have whose points live in this space, whatever their format.
#pragma once

#include "backends/batched/exact.hpp"
#include "geometry/points.hpp"

namespace hmglib::HMGLIB_SPACE {

/// Runs work(device) within a Scope, and waits for it.
template <class Work>
void run_call(int device, int threads, const char* phase, const Context& context, Work work) {
  // In a module of its own, the back end cannot see its caller's Job.
  std::optional<Job> job;
  if (kSeparateMemory) {
    job.emplace(threads, context.monitor);
    Job::phase(phase);
  }
  const Scope scope(device, context.stream);
  work(scope.device());
  scope.finish();
}

/// Runs release(), which frees arrays, outside of any call.
template <class Release>
void release_on(int device, Release release) {
  try {
    const Scope scope(device, nullptr);
    release();
  } catch (const Error&) {
    // The device is gone, as at exit or in a forked child, and its memory with it.
  }
}

/// Lets a row-major array outlive the call that made it.
inline HeldView hold(Array<double> values, Index rows, Index cols, int device) {
  const auto release = [device](Array<double>* held) {
    release_on(device, [&] { *held = {}; });
    delete held;
  };
  const std::shared_ptr<Array<double>> owner(new Array<double>(std::move(values)), release);
  return {view(owner->data(), rows, cols, device), owner};
}

inline Index tree_bytes(const DeviceTree& tree) {
  return bytes_in(tree.order, tree.coordinates, tree.clusters, tree.boxes, tree.diameters);
}

/// Writes a tree's points row by row, in the user's order.
inline void copy_user_points(const DeviceTree& tree, double* to) {
  const PointBatch from = points_of(tree);
  launch(from.count, from.dimension, [=] HMGLIB_HD(Index i) {
    for (int axis = 0; axis < from.dimension; ++axis) {
      to[from.indices[i] * from.dimension + axis] = from.coordinates[axis * from.stride + i];
    }
  });
}

/// Row by row.
inline Array<double> tabulate_probes(const Probes probes, Index length) {
  auto values = Array<double>::uninitialised(length * probes.vectors());
  double* const value = values.data();
  launch(length, 8 * probes.vectors(),
         [=] HMGLIB_HD(Index j) { probes.write(j, value + j * probes.vectors()); });
  return values;
}

class ResidentOperator : public Operator {
 public:
  /// Within a Scope on `device`. `col_tree` is empty if the matrix is square.
  ResidentOperator(const Backend& owner, const PreparedKernel& prepared, const Settings& chosen,
                   int device, DeviceTree row_tree, DeviceTree col_tree)
      : Operator(owner, prepared, chosen, row_tree.count,
                 chosen.square ? row_tree.count : col_tree.count),
        device_(device),
        kernel_(kernel),
        trees_{std::move(row_tree), std::move(col_tree)} {}

  HeldView tabulate(const Probes& probes, const Context& context) const override {
    HeldView result;
    call("sampling rows", context,
         [&] { result = hold(tabulate_probes(probes, cols), cols, probes.vectors(), device_); });
    return result;
  }

  HeldView points(const Context& context) const override {
    const Index count = trees_[0].count + trees_[1].count, d = kernel.dimension();
    HeldView result;
    call("copying", context, [&] {
      auto joined = Array<double>::uninitialised(count * d);
      copy_user_points(trees_[0], joined.data());
      copy_user_points(trees_[1], joined.data() + rows * d);
      result = hold(std::move(joined), count, d, device_);
    });
    return result;
  }

  std::vector<double> product_rows(const std::vector<Index>& which, ConstView v,
                                   const Context& context) const override {
    std::vector<double> result;
    call("checking", context, [&] {
      auto product = Array<double>::uninitialised(rows * v.cols * components);
      const View out = view(product.data(), rows, v.cols * components, device_);
      multiply_within_scope(v, out, false);
      result = gather_rows(out, Array<Index>(which)).to_host();
    });
    return result;
  }

  void multiply(ConstView v, View out, bool transposed, const Context& context) const override {
    expect_on(device_, v, "v");
    expect_on(device_, out, "out");
    call("multiplying", context, [&] { multiply_within_scope(v, out, transposed); });
  }

  ExactRows exact_rows(const std::vector<Index>& which, ConstView v,
                       const Context& context) const override {
    ExactRows result;
    call("sampling rows", context,
         [&] { result = sample_rows(kernel_, kernel.variance(), tree(0), tree(1), which, v); });
    return result;
  }

  /// Just the trees.
  Snapshot snapshot(const Context& context) const override {
    Snapshot result;
    result.complete = false;
    call("copying", context, [&] {
      result.row_tree = to_host(trees_[0]);
      result.col_tree = to_host(trees_[1]);
    });
    return result;
  }

 protected:
  virtual void multiply_within_scope(ConstView v, View out, bool transposed) const = 0;

  template <class Work>
  void call(const char* phase, const Context& context, Work work) const {
    run_call(device_, settings.threads, phase, context, [&](int) { work(); });
  }

  /// For the destructor of a format, whose own arrays release_parts() frees.
  template <class Release>
  void release_all(Release release_parts) {
    release_on(device_, [&] {
      release_parts();
      trees_[0] = {}, trees_[1] = {};
      kernel_ = {};
      trim_workspace();
    });
  }

  const DeviceTree& tree(int side) const { return trees_[settings.square ? 0 : side]; }
  Index bytes_in_trees() const { return tree_bytes(trees_[0]) + tree_bytes(trees_[1]); }

  const int device_;
  DeviceKernel kernel_;
  DeviceTree trees_[2];
};

}  // namespace hmglib::HMGLIB_SPACE
