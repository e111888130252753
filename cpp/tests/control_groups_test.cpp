// The limits of containers, read from mock /proc and /sys folders.
#include "runtime/os/control_groups.hpp"

#include <doctest/doctest.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>

namespace hmglib {
namespace {

namespace fs = std::filesystem;

const std::string kNoLimit = "9223372036854771712";

/// A temporary root folder, for a process that /proc/self/cgroup places in `groups`.
class System {
 public:
  explicit System(const std::string& groups)
      : root_((fs::temp_directory_path() / "hmglib-XXXXXX").string()) {
    REQUIRE(mkdtemp(root_.data()) != nullptr);
    write("/proc/self/cgroup", groups);
  }
  ~System() { fs::remove_all(root_); }

  void write(const std::string& path, const std::string& text) const {
    fs::create_directories(fs::path(root_ + path).parent_path());
    std::ofstream(root_ + path) << text << "\n";
  }
  /// A file below the usual mount point.
  void set(const std::string& path, const std::string& text) const {
    write("/sys/fs/cgroup/" + path, text);
  }
  /// Shows `group` at `folder`: in version 1 if there are controllers.
  void mount(const std::string& group, const std::string& folder,
             const std::string& controllers = "") {
    mounts_ +=
        "\n33 23 0:30 " + group + " " + folder + " rw,relatime shared:9 - " +
        (controllers.empty() ? "cgroup2 cgroup2 rw,nsdelegate" : "cgroup cgroup rw," + controllers);
    write("/proc/self/mountinfo", mounts_);
  }

  std::optional<Index> memory() const { return ControlGroups(root_).memory_left(); }
  std::optional<double> cores() const { return ControlGroups(root_).core_quota(); }

 private:
  std::string root_, mounts_ = "23 1 8:1 / / rw - ext4 /dev/sda1 rw";
};

TEST_CASE("cache and slab are free but shared memory is not in version 2") {
  System system("0::/");
  system.mount("/", "/sys/fs/cgroup");
  system.set("memory.max", "8000");
  system.set("memory.current", "7990");
  system.set("memory.stat",
             "anon 500\nfile 7000\nshmem 900\nunevictable 100\ninactive_file 1000\n"
             "active_file 5000\nslab_reclaimable 400\nslab_unreclaimable 90\nslab 490");
  CHECK(system.memory() == 8000 - 500 - 900 - 100 - 90);
}

TEST_CASE("cache is free but shared memory is not in version 1") {
  System system("4:memory:/job");
  system.mount("/", "/sys/fs/cgroup/memory", "memory");
  system.set("memory/job/memory.limit_in_bytes", "8000");
  system.set("memory/job/memory.usage_in_bytes", "7500");
  system.set("memory/job/memory.stat",
             "inactive_file 1\nactive_file 2\ntotal_cache 7000\ntotal_rss 500\ntotal_shmem 1000\n"
             "total_inactive_file 1000\ntotal_active_file 5000");
  CHECK(system.memory() == 8000 - 500 - 1000);
}

TEST_CASE("the lower of high and max binds") {
  System system("0::/");
  system.mount("/", "/sys/fs/cgroup");
  system.set("memory.current", "100");
  const auto left = [&](const char* high, const char* max) {
    system.set("memory.high", high);
    system.set("memory.max", max);
    return system.memory();
  };
  CHECK(left("max", "max") == std::nullopt);
  CHECK(left("600", "max") == 500);
  CHECK(left("600", "900") == 500);
  CHECK(left("600", "400") == 300);
  CHECK(left("50", "400") == 0);
}

TEST_CASE("every ancestor binds and no other group") {
  for (const std::string tightest : {"", "a/", "a/b:c d/", "a/b:c d/e/"}) {
    CAPTURE(tightest);
    System system("0::/a/b:c d/e");
    system.mount("/", "/sys/fs/cgroup");
    for (const std::string group : {"", "a/", "a/b:c d/", "a/b:c d/e/"}) {
      // The group that leaves least has the highest limit, but siblings have filled it.
      system.set(group + "memory.max", group == tightest ? "9000" : "1000");
      system.set(group + "memory.current", group == tightest ? "8700" : "100");
      system.set(group + "cpu.max", group == tightest ? "300000 200000" : "200000 50000");
    }
    for (const std::string other : {"e/", "a/other/", "a/b:c d/e/below/"}) {
      system.set(other + "memory.max", "1");
      system.set(other + "cpu.max", "1000 100000");
    }
    REQUIRE(system.memory() == 300);
    REQUIRE(system.cores() == 1.5);
  }
}

TEST_CASE("joined controllers beside an empty version 2") {
  System system("5:cpuset:/other\n4:blkio,memory:/m/job\n3:cpuacct,cpu:/c/job\n0::/other");
  system.mount("/", "/sys/fs/cgroup/unified");
  system.mount("/", "/sys/fs/cgroup/cpuset", "cpuset");
  system.mount("/", "/sys/fs/cgroup/cpu,cpuacct", "cpu,cpuacct");
  system.mount("/", "/sys/fs/cgroup/blkio,memory", "blkio,memory");
  for (const auto& [group, quota] : {std::pair{"c/job", "-1"}, {"c", "250000"}, {"other", "10"}}) {
    system.set(std::string("cpu,cpuacct/") + group + "/cpu.cfs_quota_us", quota);
    system.set(std::string("cpu,cpuacct/") + group + "/cpu.cfs_period_us", "100000");
  }
  system.set("blkio,memory/m/job/memory.limit_in_bytes", kNoLimit);
  CHECK(system.memory() == std::nullopt);
  system.set("blkio,memory/m/memory.limit_in_bytes", "700");
  CHECK(system.memory() == 700);
  CHECK(system.cores() == 2.5);
  system.set("blkio,memory/m/memory.use_hierarchy", "0");
  CHECK(system.memory() == std::nullopt);
}

TEST_CASE("a mount of a part of the tree") {
  // The mount's group may be recorded, hidden, or named as in another namespace.
  for (const std::string top : {"/docker/abc", "/", "/../..", "/dock"}) {
    CAPTURE(top);
    System system("0::/docker/abc/job");
    system.mount(top, "/sys/fs/cgroup");
    system.set("memory.max", "900");
    system.set("docker/memory.max", "1");
    REQUIRE(system.memory() == 900);
    system.set("job/memory.max", "400");
    REQUIRE(system.memory() == 400);
  }
}

TEST_CASE("a group outside the namespace is not looked for outside the mount") {
  System system("0::/../job");
  system.mount("/", "/sys/fs/cgroup");
  system.write("/sys/fs/job/memory.max", "1");
  system.set("job/memory.max", "2");
  system.set("memory.max", "900");
  CHECK(system.memory() == 900);
}

TEST_CASE("hidden ancestors in version 1") {
  System system("4:memory:/pod/abc");
  system.mount("/pod/abc", "/sys/fs/cgroup/memory", "memory");
  system.set("memory/memory.limit_in_bytes", kNoLimit);
  system.set("memory/memory.usage_in_bytes", "100");
  system.set("memory/memory.stat", "cache 0\nhierarchical_memory_limit 600");
  CHECK(system.memory() == 500);
}

TEST_CASE("an unusual mount point") {
  System system("0::/job");
  system.mount("/", "/run/control\\0401");
  system.write("/run/control 1/job/cpu.max", "50000 100000");
  CHECK(system.cores() == 0.5);
}

TEST_CASE("the usual places if no mount is listed") {
  for (const std::string groups : {"3:cpu,cpuacct:/docker/abc\n2:memory:/docker/abc", ""}) {
    System system(groups);
    system.set("memory/memory.limit_in_bytes", "700");
    system.set("cpu,cpuacct/cpu.cfs_quota_us", "200000");
    system.set("cpu,cpuacct/cpu.cfs_period_us", "100000");
    REQUIRE(system.memory() == 700);
    REQUIRE(system.cores() == 2.0);
  }
  System system("0::/job");
  system.set("job/memory.max", "300");
  CHECK(system.memory() == 300);
}

TEST_CASE("missing and malformed files set no limit") {
  CHECK(ControlGroups("/no/such/folder").memory_left() == std::nullopt);
  CHECK(ControlGroups("/no/such/folder").core_quota() == std::nullopt);
  System system("nonsense\n1:cpu\n2:memory:job\n0::/job");
  system.mount("/", "/sys/fs/cgroup");
  for (const std::string text : {"", "max", "max 100000", "-1", "-1 0", "many"}) {
    CAPTURE(text);
    system.set("job/memory.max", text);
    system.set("job/cpu.max", text);
    REQUIRE(system.memory() == std::nullopt);
    REQUIRE(system.cores() == std::nullopt);
  }
  // The counters are not read at one instant, so the cache can seem to exceed the usage.
  system.set("job/memory.max", "500");
  system.set("job/memory.current", "100");
  system.set("job/memory.stat", "active_file 130");
  CHECK(system.memory() == 500);
}

}  // namespace
}  // namespace hmglib
