#include <mutex>

#include "backends/batched/cuda/spectral/operator.hpp"
#include "backends/batched/cuda/spectral/schedule.cuh"
#include "backends/batched/resident.hpp"
#include "compression/spectral/blocks.hpp"
#include "geometry/box_tree.hpp"

namespace hmglib::gpu {
namespace {

class DeviceSpectral : public ResidentOperator {
 public:
  using ResidentOperator::ResidentOperator;
  ~DeviceSpectral() override {
    release_all([&] { forget(); });
  }

  void compress(const Budget& budget, const Context& context) override {
    if (rows == 0 || cols == 0) return;
    call("compressing", context, [&] {
      forget();
      MemoryPlan memory(settings, free_memory());
      plan_ =
          make_plan(kernel, settings, budget, trees_[0], settings.square ? nullptr : &trees_[1]);
      if (settings.rate) rate_ = DeviceKernel(*settings.rate);
      schedule_ = make_schedule(plan_, (settings.rate ? rate_ : kernel_).formula(), rows, cols,
                                settings.square);
      memory.require(bytes(), "its points, boxes and waves");
      workspace_ = Array<double>::uninitialised(schedule_.workspace());
    });
  }

  /// Like `blocks`, it copies the boxes to the host.
  Stats stats() const override {
    Stats stats = spectral::count_blocks(plan_on_host(), settings.symmetric);
    stats.bytes = bytes();
    return stats;
  }

  std::vector<BlockInfo> blocks() const override {
    return spectral::list_blocks(plan_on_host(), settings.symmetric);
  }

 private:
  void forget() {
    workspace_ = {};
    schedule_ = {};
    plan_ = {};
    rate_ = {};
  }

  Entries entries(int to) const {
    return kernel_.between(points_of(tree(to)), points_of(tree(1 - to)));
  }

  spectral::Plan plan_on_host() const {
    const Scope scope(device_, nullptr);
    return plan_to_host(plan_);
  }

  Index bytes() const {
    Index sum =
        bytes_in_trees() + schedule_.bytes() + schedule_.workspace() * Index{sizeof(double)};
    for (const auto& level : plan_.levels) sum += bytes_in(level.boxes, level.neighbours);
    return sum;
  }

  void multiply_within_scope(ConstView v, View out, bool transposed) const override {
    const int to = transposed && !settings.square;
    const Entries between = entries(to);
    const OwnedVectors x = load_vectors(v, between.sides[1].indices, v.rows), y(out.rows, out.cols);
    // A product that finds the workspace in use takes another.
    const std::unique_lock<std::mutex> lock(workspace_mutex_, std::try_to_lock);
    auto spare = Array<double>::uninitialised(lock ? 0 : schedule_.workspace());
    double* const workspace = (lock ? workspace_ : spare).data();
    // The workspace is not free for another stream before this one is done with it.
    const Scope until_done(device_, Scope::current->stream());
    const Pass pass{schedule_.view, between.sides[0], between.sides[1],        between.weights, to,
                    1 - to,         workspace,        settings.rate != nullptr};

    sum_near_field(pass, schedule_, x.view, y.view);
    for (Index k = 0; k < v.cols && workspace; ++k) {
      poll(static_cast<double>(k) / static_cast<double>(v.cols));
      expand_points(pass, schedule_, &x.view(0, k));
      translate(pass, schedule_);
      add_series(pass, schedule_, &y.view(0, k * components));
    }
    store_vectors(y.view, between.sides[0].indices, kernel.variance(), out);
  }

  DeviceKernel rate_;
  DevicePlan plan_;
  Schedule schedule_;
  mutable Array<double> workspace_;
  mutable std::mutex workspace_mutex_;
};

}  // namespace

std::unique_ptr<Operator> make_spectral(const Backend& owner, const PreparedKernel& kernel,
                                        const Settings& settings, int device, DeviceTree rows,
                                        DeviceTree cols) {
  return std::make_unique<DeviceSpectral>(owner, kernel, settings, device, std::move(rows),
                                          std::move(cols));
}

}  // namespace hmglib::gpu
