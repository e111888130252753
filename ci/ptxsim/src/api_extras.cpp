// The functions of ptxsim.hpp.
#include "api.hpp"
#include "ledger.hpp"
#include "memory.hpp"
#include "ptxsim.hpp"

using namespace ptxsim;
using Lock = std::lock_guard<std::recursive_mutex>;

void ptxsim_report(const char* title) {
  const Lock lock(api_mutex());
  report(title);
}

double ptxsim_model(const char* gpu) {
  const Lock lock(api_mutex());
  return modelled_seconds(gpu);
}

u64 ptxsim_count(const char* name) {
  const Lock lock(api_mutex());
  const Ledger& l = ledger();
  const std::pair<std::string, u64> counts[] = {
      {"calls", l.calls},
      {"launches", l.launches},
      {"uploads", l.events[int(Event::upload)]},
      {"uploaded_bytes", l.bytes[int(Event::upload)]},
      {"downloads", l.events[int(Event::download)]},
      {"downloaded_bytes", l.bytes[int(Event::download)]},
      {"device_copies", l.events[int(Event::device_copy)]},
      {"fills", l.events[int(Event::fill)]},
      {"syncs", l.events[int(Event::synchronisation)]},
      {"allocations", l.events[int(Event::allocation)]},
      {"allocated_bytes", l.bytes[int(Event::allocation)]},
      {"refused_allocations", l.refused_allocations},
      {"live_allocations", l.live_allocations},
      {"live_bytes", l.live_bytes}};
  for (const auto& [known, count] : counts) {
    if (known == name) return count;
  }
  fatal(std::string("there is no count of ") + name);
}

u64 ptxsim_launches_on(const void* stream) {
  const Lock lock(api_mutex());
  return ledger().launches_on[stream];
}

void ptxsim_fail_allocations(u64 after, u64 count) {
  const Lock lock(api_mutex());
  ledger().to_grant = after;
  ledger().to_refuse = count;
}

void* ptxsim_host_view(const void* on_device) {
  const u64 address = reinterpret_cast<u64>(on_device);
  return device_memory().contains(address) ? device_memory().backing(address) : nullptr;
}

void* ptxsim_device_address(const void* view) {
  const DeviceMemory& memory = device_memory();
  const u64 address = memory.address_of(view);
  return memory.contains(address) ? reinterpret_cast<void*>(address) : nullptr;
}
