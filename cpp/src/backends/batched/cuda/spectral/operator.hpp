// Format "spectral" on a CUDA device, where it is both built and applied.
#pragma once

#include "backends/batched/entries.hpp"
#include "core/operator.hpp"

namespace hmglib::gpu {

/// Within a Scope on `device`. The trees hold just the points, and `cols` none if it is square.
std::unique_ptr<Operator> make_spectral(const Backend& owner, const PreparedKernel& kernel,
                                        const Settings& settings, int device, DeviceTree rows,
                                        DeviceTree cols);

}  // namespace hmglib::gpu
