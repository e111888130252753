#include "core/backends.hpp"

#include "hmglib/hmatrix.hpp"

namespace hmglib {
namespace {

std::vector<const Backend*>& registry() {
  static std::vector<const Backend*> backends = [] {
    std::vector<const Backend*> linked{&cpu_backend(), &thrust_host_backend()};
#ifdef HMGLIB_WITH_CUDA
    if (linked_cuda_backend()) linked.push_back(linked_cuda_backend());
#endif
    return linked;
  }();
  return backends;
}

}  // namespace

void register_backend(const Backend& backend) { registry().push_back(&backend); }

const std::vector<const Backend*>& registered_backends() { return registry(); }

std::string& why_no_cuda() {
  static std::string reason =
      "this build has no CUDA code; build it from source, on Linux with nvcc on the PATH";
  return reason;
}

const Backend& choose_backend(const Options& options, int device) {
  const std::string name = options.backend.value_or(device == kHost ? "cpu" : "cuda");
  const auto unusable = [&](const std::string& obstacle) {
    return BackendError("the back end \"" + name + "\" is not usable here: " + obstacle);
  };
  for (const Backend* backend : registry()) {
    if (backend->name() != name) continue;
    const auto* const batched = dynamic_cast<const BatchedBackend*>(backend);
    const std::string obstacle = batched ? batched->obstacle_on(device) : backend->obstacle();
    if (obstacle.empty()) return *backend;
    throw unusable(obstacle);
  }
  if (name == "cuda") throw unusable(why_no_cuda());
  throw InvalidArgument("unknown backend \"" + name + "\"; choose cpu, cuda or thrust-host");
}

std::vector<std::string> backends() {
  std::vector<std::string> names;
  for (const Backend* backend : registry()) {
    if (backend->obstacle().empty()) names.push_back(backend->name());
  }
  return names;
}

}  // namespace hmglib
