#include "runtime/os/control_groups.hpp"

#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <sstream>
#include <utility>

namespace hmglib {
namespace {

// Version 1 writes "no limit" as 2^63 rounded down to a page.
constexpr Index kUnlimitedFrom = Index{1} << 62;

bool lists(const std::string& controllers, const std::string& controller) {
  return ("," + controllers + ",").find("," + controller + ",") != std::string::npos;
}

/// In mountinfo, white space and backslashes in a path are a backslash and three octal digits.
std::string unescape(std::string path) {
  for (std::size_t at = 0; (at = path.find('\\', at)) != std::string::npos; ++at) {
    if (std::min(path.find_first_not_of("01234567", at + 1), path.size()) < at + 4) continue;
    path.replace(at, 4, 1, static_cast<char>(std::stoi(path.substr(at + 1, 3), nullptr, 8)));
  }
  return path;
}

/// The root becomes "", so that every path is a sequence of "/name".
std::string without_last_slash(std::string path) {
  if (!path.empty() && path.back() == '/') path.pop_back();
  return path;
}

/// The path of `group` in a mount at `folder` that shows the group `top`. A container may see its
/// group under the host's name, yet have only a part of the tree mounted, and no record of which.
/// So this is the longest tail of the name that exists, which at the least is the mount itself.
std::string locate(std::string group, const std::string& top, const std::string& folder) {
  if ((group + "/").rfind(top + "/", 0) == 0) group.erase(0, top.size());
  // A group outside the process's namespace starts with "/..", and is in no folder below this one.
  if ((group + "/").rfind("/../", 0) == 0) return "";
  while (!group.empty() && access((folder + group).c_str(), F_OK) != 0) {
    group.erase(0, group.find('/', 1));
  }
  return group;
}

template <class T>
void lower(std::optional<T>& least, std::optional<T> value) {
  if (value && (!least || *value < *least)) least = value;
}

std::optional<Index> read_limit(const std::string& path, const std::string& key = "") {
  const auto limit = read_number(path, key);
  return limit && *limit >= 0 && *limit < kUnlimitedFrom ? limit : std::nullopt;
}

std::optional<Index> memory_limit(const std::string& folder, bool version2, bool own) {
  std::optional<Index> limit;
  if (version2) {
    lower(limit, read_limit(folder + "/memory.max"));
    // Above this one a process is not killed, but slowed almost to a halt.
    lower(limit, read_limit(folder + "/memory.high"));
  } else if (own || read_number(folder + "/memory.use_hierarchy") != 0) {
    lower(limit, read_limit(folder + "/memory.limit_in_bytes"));
    // This one also knows of the ancestors that no mount shows.
    lower(limit, read_limit(folder + "/memory.stat", "hierarchical_memory_limit"));
  }
  return limit;
}

/// The usage less the page cache, active or not, and the reclaimable slab, which only version 2
/// reports. The totals "file" and "cache" would not do: they include tmpfs, shared memory and
/// locked pages, which cannot be dropped and are on neither of the two lists of file pages.
Index memory_held(const std::string& folder, bool version2) {
  const auto stat = [&](const char* key) {
    return read_number(folder + "/memory.stat", key).value_or(0);
  };
  const auto usage =
      read_number(folder + (version2 ? "/memory.current" : "/memory.usage_in_bytes"));
  const Index reclaimable =
      version2 ? stat("active_file") + stat("inactive_file") + stat("slab_reclaimable")
               : stat("total_active_file") + stat("total_inactive_file");
  return std::max<Index>(usage.value_or(0) - reclaimable, 0);
}

std::optional<double> quota_of(const std::string& folder, bool version2) {
  double quota = 0, period = 0;
  if (version2) {
    std::ifstream(folder + "/cpu.max") >> quota >> period;
  } else {
    std::ifstream(folder + "/cpu.cfs_quota_us") >> quota;
    std::ifstream(folder + "/cpu.cfs_period_us") >> period;
  }
  return quota > 0 && period > 0 ? std::optional(quota / period) : std::nullopt;
}

}  // namespace

std::optional<Index> read_number(const std::string& path, const std::string& key) {
  std::ifstream file(path);
  for (std::string word; !key.empty() && file >> word && word != key;) {
  }
  Index value = 0;
  return file >> value ? std::optional(value) : std::nullopt;
}

ControlGroups::ControlGroups(std::string root) : root_(without_last_slash(std::move(root))) {
  // A line is "id parent device group folder options [tags] - type source controllers".
  std::ifstream table(root_ + "/proc/self/mountinfo");
  for (std::string line; std::getline(table, line);) {
    const std::size_t dash = line.find(" - cgroup");
    if (dash == std::string::npos) continue;
    std::string skipped, group, folder, type;
    std::istringstream(line) >> skipped >> skipped >> skipped >> group >> folder;
    std::istringstream(line.substr(dash)) >> skipped >> type;
    mounts_.push_back({type == "cgroup2" ? "" : line.substr(line.rfind(' ') + 1),
                       without_last_slash(unescape(group)), root_ + unescape(folder)});
  }
  if (!mounts_.empty()) return;
  // Some sandboxes list no mounts, but keep to the usual places.
  for (const std::string controllers : {"", "memory", "cpu", "cpu,cpuacct"}) {
    mounts_.push_back(
        {controllers, "", without_last_slash(root_ + "/sys/fs/cgroup/" + controllers)});
  }
}

std::vector<ControlGroups::Group> ControlGroups::lineage(const std::string& controller) const {
  // A line is "id:controllers:group". Version 2 names no controllers, and has all that version 1
  // has not taken.
  std::string names[2];
  std::ifstream table(root_ + "/proc/self/cgroup");
  for (std::string line; std::getline(table, line);) {
    std::istringstream fields(line);
    std::string id, controllers, name;
    std::getline(std::getline(std::getline(fields, id, ':'), controllers, ':'), name);
    if (name.empty() || name[0] != '/') continue;
    if (controllers.empty() || lists(controllers, controller)) names[controllers.empty()] = name;
  }
  std::vector<Group> groups;
  for (const Mount& mount : mounts_) {
    const bool version2 = mount.controllers.empty();
    if (!version2 && !lists(mount.controllers, controller)) continue;
    std::string path = locate(without_last_slash(names[version2]), mount.group, mount.folder);
    groups.push_back({mount.folder + path, version2, true});
    while (!path.empty()) {
      path.erase(path.rfind('/'));
      groups.push_back({mount.folder + path, version2, false});
    }
  }
  return groups;
}

std::optional<Index> ControlGroups::memory_left() const {
  std::optional<Index> left;
  for (const Group& group : lineage("memory")) {
    if (const auto limit = memory_limit(group.folder, group.version2, group.own)) {
      lower(left, {std::max<Index>(*limit - memory_held(group.folder, group.version2), 0)});
    }
  }
  return left;
}

std::optional<double> ControlGroups::core_quota() const {
  std::optional<double> quota;
  for (const Group& group : lineage("cpu")) lower(quota, quota_of(group.folder, group.version2));
  return quota;
}

const ControlGroups& control_groups() {
  // Never destroyed, since other threads may still ask while the process exits.
  static const ControlGroups* const groups = new ControlGroups("/");
  return *groups;
}

}  // namespace hmglib
