// The back ends of this build, by name.
#pragma once

#include "core/operator.hpp"
#include "hmglib/errors.hpp"

namespace hmglib {

class BatchedBackend : public Backend {
 public:
  /// How it was built, and on what it runs.
  virtual std::string details() const = 0;
  /// As obstacle(), which speaks of the current device, for the one given.
  virtual std::string obstacle_on(int /*device*/) const { return obstacle(); }
  /// Device memory for a result that outlives the call.
  virtual std::shared_ptr<void> allocate(int /*device*/, Index /*bytes*/) const { refuse(); }
  /// Copies between such memory and the host's, either way.
  virtual void copy_bytes(int /*device*/, void* /*to*/, const void* /*from*/, Index) const {
    refuse();
  }

 private:
  [[noreturn]] void refuse() const {
    throw BackendError("the back end \"" + name() + "\" has no device memory");
  }
};

const Backend& cpu_backend();
const Backend& thrust_host_backend();

/// Defined if the library was built with CUDA. A program that must stay free of CUDA defines it
/// itself to return null, and the linker then leaves the library's CUDA objects out.
const Backend* linked_cuda_backend();

/// Adds a back end that lives in another module. It must outlive every matrix.
void register_backend(const Backend& backend);

/// Usable or not.
const std::vector<const Backend*>& registered_backends();

/// Why no back end "cuda" is registered. Whoever fails to load one says so here.
std::string& why_no_cuda();

/// The back end that `options` names, or else the one for arrays on `device`. Throws if it is
/// unknown or not usable here.
const Backend& choose_backend(const Options& options, int device);

}  // namespace hmglib
