// The back end "cuda": the batched source, built by nvcc.
#include "backends/batched/backend.hpp"
#include "backends/batched/cuda/magma.hpp"
#include "backends/batched/cuda/probe.hpp"
#include "backends/batched/cuda/spectral/operator.hpp"

namespace hmglib {
namespace {

class Cuda : public gpu::Batched {
 public:
  std::string name() const override { return "cuda"; }
  std::string obstacle() const override { return gpu::obstacle_on(kHost); }
  std::string obstacle_on(int device) const override { return gpu::obstacle_on(device); }
  bool has_spectral() const override { return true; }
  /// A choice within the model's range: an exact Matérn sum takes 20 times less on an RTX 4090 than
  /// on one core, and 160 times less on an A100.
  double speedup() const override { return 50; }

  std::string details() const override {
    std::string text = gpu::describe_build() + "; " + Batched::details();
    if (obstacle().empty()) {
      const gpu::Scope scope(kHost, nullptr);
      const std::string fault = magma_fault(scope.device(), nullptr);
      if (!fault.empty()) text += ", but the built-in one serves, since " + fault;
    }
    return text + gpu::describe_machine();
  }

  std::shared_ptr<void> allocate(int device, Index bytes) const override {
    const gpu::Scope scope(device, nullptr);
    const auto size = static_cast<std::size_t>(greater(bytes, Index{1}));
    void* memory = nullptr;
    gpu::obtain(size, [&] { return cudaMalloc(&memory, size); });
    return {memory, [device](void* allocated) {
              // Its last user may still have work queued, on a stream that is not known here.
              gpu::release_on(device, [&] {
                gpu::dismiss(cudaDeviceSynchronize());
                gpu::dismiss(cudaFree(allocated));
              });
            }};
  }

  void copy_bytes(int device, void* to, const void* from, Index bytes) const override {
    const gpu::Scope scope(device, nullptr);
    gpu::copy(to, from, static_cast<std::size_t>(bytes), cudaMemcpyDefault);
    scope.finish();
  }

 private:
  std::unique_ptr<Operator> make_operator(const PreparedKernel& kernel, const Settings& settings,
                                          int device, gpu::DeviceTree rows,
                                          gpu::DeviceTree cols) const override {
    if (settings.format == Format::spectral) {
      return gpu::make_spectral(*this, kernel, settings, device, std::move(rows), std::move(cols));
    }
    return Batched::make_operator(kernel, settings, device, std::move(rows), std::move(cols));
  }
};

}  // namespace

const Backend* linked_cuda_backend() {
  static const Cuda backend;
  return &backend;
}

}  // namespace hmglib
