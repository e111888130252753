#include "core/backends.hpp"

#include "hmglib/hmatrix.hpp"

namespace hmglib {
namespace {

std::vector<const Backend*>& registry() {
  static std::vector<const Backend*> backends{&cpu_backend()};
  return backends;
}

}  // namespace

void register_backend(const Backend& backend) { registry().push_back(&backend); }

const Backend& choose_backend(const Options& options, int device) {
  const std::string name = options.backend.value_or(device == kHost ? "cpu" : "cuda");
  for (const Backend* backend : registry()) {
    if (backend->name() != name) continue;
    const std::string obstacle = backend->obstacle();
    if (obstacle.empty()) return *backend;
    throw BackendError("the back end \"" + name + "\" is not usable here: " + obstacle);
  }
  if (name == "cuda") {
    throw BackendError("this build has no back end \"cuda\"; reinstall with nvcc on the PATH");
  }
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
