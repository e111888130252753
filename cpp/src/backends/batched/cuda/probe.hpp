// Whether this build's device code runs on this machine.
#pragma once

#include <string>

namespace hmglib::gpu {

/// What keeps kernels from running on a device, or nothing. kHost stands for the current device.
///
/// Only a launch shows that the driver takes this build's code. So this launches a kernel, until
/// that has worked once. It starts CUDA on that device alone, which takes some of its memory and
/// which a forked child cannot use: call it only for those who ask for CUDA.
std::string obstacle_on(int device);

/// The release of CUDA and the architectures.
std::string describe_build();
/// The driver and the devices, each after a semicolon.
std::string describe_machine();

}  // namespace hmglib::gpu
