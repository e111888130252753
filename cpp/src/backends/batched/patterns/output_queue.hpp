// Pattern: a write-only queue that the threads of a launch fill at once.
#pragma once

#include "backends/batched/patterns/space.hpp"

namespace hmglib::HMGLIB_SPACE {

template <class T>
class OutputQueue {
 public:
  struct Writer {
    T* items;
    Index* head;
    HMGLIB_HD void put(const T& item) const { items[atomic_add(head, 1)] = item; }
  };

  /// A writer with room for `more` items, valid until the next call.
  Writer reserve(Index more) {
    // Reading the head means waiting for the device, so that is put off while there surely is room.
    if (promised_ + more > items_.size()) {
      promised_ = head_.get(0);
      if (promised_ + more > items_.size())
        items_.resize(greater(2 * (promised_ + more), kFirstRoom));
    }
    promised_ += more;
    return {items_.data(), head_.data()};
  }

  /// All that was put, in no fixed order.
  Array<T> finish() && {
    items_.resize(head_.get(0));
    return std::move(items_);
  }

 private:
  /// A choice, which spares the first levels of a tree their waits.
  static constexpr Index kFirstRoom = 1024;

  Array<T> items_;
  Index promised_ = 0;  ///< at least the head
  Array<Index> head_{Index{1}};
};

}  // namespace hmglib::HMGLIB_SPACE
