// The limits that Linux control groups, of version 1 or 2, put on this process.
//
// A limit on a group binds all groups below it, so each answer is the least over the process's own
// group and its ancestors. A file that is missing or holds no number sets no limit.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "hmglib/array.hpp"

namespace hmglib {

/// The number after `key` in a file of "key value" lines, or without a key the file's first word.
std::optional<Index> read_number(const std::string& path, const std::string& key = "");

class ControlGroups {
 public:
  /// `root` is the folder that holds proc/ and sys/. Only the mounts are read once and for all.
  explicit ControlGroups(std::string root);

  /// Bytes that can be taken before the process is throttled or killed, if there is a limit. What
  /// the system would reclaim first, without swapping, counts as free.
  std::optional<Index> memory_left() const;
  /// The processor time allowed per unit of time, if there is a quota.
  std::optional<double> core_quota() const;

 private:
  struct Mount {
    std::string controllers;  ///< separated by commas; empty in version 2
    std::string group;        ///< the one that `folder` shows, as /proc/self/cgroup names it
    std::string folder;
  };
  struct Group {
    std::string folder;
    bool version2;
    bool own;  ///< the process's own, not an ancestor
  };

  /// The process's group under `controller`, and those of its ancestors that a mount shows.
  std::vector<Group> lineage(const std::string& controller) const;

  std::string root_;
  std::vector<Mount> mounts_;
};

/// Those of the running system.
const ControlGroups& control_groups();

}  // namespace hmglib
