// The arrays of a space whose memory the host reaches only by copies.
#pragma once

#include <memory>
#include <type_traits>
#include <utility>
#include <vector>

namespace hmglib::HMGLIB_SPACE {

inline constexpr bool kSeparateMemory = true;

template <class T>
class Array {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  Array() = default;
  explicit Array(Index count) { resize(count); }
  explicit Array(const std::vector<T>& on_host) : Array(uninitialised(length(on_host))) {
    if (size_ > 0) upload(data(), on_host.data(), bytes(size_));
  }
  static Array uninitialised(Index count) {
    Array result;
    if (count > 0) result.items_.reset(static_cast<T*>(allocate(bytes(count))));
    result.size_ = count;
    return result;
  }
  Array(Array&& other) noexcept { *this = std::move(other); }
  Array& operator=(Array&& other) noexcept {
    items_ = std::move(other.items_);
    size_ = std::exchange(other.size_, 0);
    return *this;
  }

  T* data() { return items_.get(); }
  const T* data() const { return items_.get(); }
  Index size() const { return size_; }

  void resize(Index count) {
    if (count > size_) {
      Items grown(static_cast<T*>(allocate(bytes(count))));
      if (size_ > 0) copy_within(grown.get(), data(), bytes(size_));
      clear(grown.get() + size_, bytes(count - size_));
      items_ = std::move(grown);
    }
    size_ = count;
  }

  T get(Index i) const {
    T item;
    download(&item, data() + i, bytes(1));
    return item;
  }
  std::vector<T> to_host() const {
    std::vector<T> items(size_);
    if (size_ > 0) download(items.data(), data(), bytes(size_));
    return items;
  }

 private:
  struct Release {
    void operator()(T* items) const { release(items); }
  };
  using Items = std::unique_ptr<T, Release>;

  static std::size_t bytes(Index count) { return static_cast<std::size_t>(count) * sizeof(T); }

  Items items_;
  Index size_ = 0;
};

/// A device sorts an array whole.
template <class Sort>
void sort_in_parts(Index*, Index*, Index count, Sort sort) {
  sort(Range{0, count});
}

}  // namespace hmglib::HMGLIB_SPACE
