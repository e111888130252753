// macOS has no affinity and no quotas.
#include <mach/mach.h>
#include <unistd.h>

#include "runtime/os/system.hpp"

namespace hmglib::os {

int usable_cores() { return static_cast<int>(sysconf(_SC_NPROCESSORS_ONLN)); }

Index free_memory() {
  const mach_port_t machine = mach_host_self();
  vm_statistics64_data_t pages{};
  mach_msg_type_number_t words = HOST_VM_INFO64_COUNT;
  const kern_return_t status =
      host_statistics64(machine, HOST_VM_INFO64, reinterpret_cast<host_info64_t>(&pages), &words);
  mach_port_deallocate(mach_task_self(), machine);
  if (status != KERN_SUCCESS) return sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE) / 2;
  // The system keeps few pages free, and gives up the inactive ones on demand.
  return (Index{pages.free_count} + pages.inactive_count) * static_cast<Index>(vm_kernel_page_size);
}

}  // namespace hmglib::os
