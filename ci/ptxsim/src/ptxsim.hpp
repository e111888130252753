// What ptxsim offers beyond CUDA's API. The README says what each function does.
#pragma once

#include <cstdint>

#pragma GCC visibility push(default)
extern "C" {
void ptxsim_report(const char* title);
double ptxsim_model(const char* gpu);
std::uint64_t ptxsim_count(const char* name);
std::uint64_t ptxsim_launches_on(const void* stream);
void ptxsim_fail_allocations(std::uint64_t after, std::uint64_t count);
void* ptxsim_host_view(const void* on_device);
void* ptxsim_device_address(const void* view);
}
#pragma GCC visibility pop
