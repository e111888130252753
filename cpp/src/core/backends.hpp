// The back ends of this build, by name.
#pragma once

#include "core/operator.hpp"

namespace hmglib {

const Backend& cpu_backend();

/// Adds a back end that lives in another module. It must outlive every matrix.
void register_backend(const Backend& backend);

/// The back end that `options` names, or else the one for arrays on `device`. Throws if it is
/// unknown or not usable here.
const Backend& choose_backend(const Options& options, int device);

}  // namespace hmglib
