// The far and the near field of a spectral product on the CPU. compression/spectral/plan.hpp has
// the formulas. Every number is summed in one fixed order, so the bits do not depend on the
// threads.
#pragma once

#include <algorithm>
#include <atomic>

#include "backends/cpu/spectral/routines.hpp"
#include "runtime/threads.hpp"

namespace hmglib::spectral {

/// y += K x or Kᵀ x in tree order, without the variance. Element k of point i is at
/// [i * width + k].
struct Pass {
  const Plan& plan;
  const Tree &rows, &cols;  ///< one and the same if the matrix is square
  bool transposed;
  const double* x;
  double* y;
  Index width, vectors;
  /// If not null, only these rows need to come out right. They are positions, in rising order.
  const std::vector<Index>* wanted = nullptr;
  /// If not 0, y gets the gradient per length scale of one vector, with its axes so far apart.
  Index axis_stride = 0;
  double* scratch = nullptr;  ///< `scratch_size` numbers for each thread
  Index scratch_size = 0;

  /// Calls body(task, scratch) for each task, on all threads.
  template <class Body>
  void for_each(Index tasks, Body body) const {
    // Runs of tasks keep neighbours on one core, and enough of them even out the load.
    const Index threads = std::min<Index>(Job::threads(), tasks);
    const Index run = std::clamp<Index>(tasks / (16 * threads + 1), 1, 64);
    std::atomic<Index> next{0};
    parallel_for(threads, [&](Index thread) {
      for (Index first; (first = next.fetch_add(run)) < tasks; poll()) {
        for (Index task = first; task < std::min(first + run, tasks); ++task) {
          body(task, scratch + thread * scratch_size);
        }
      }
    });
  }

  /// The wanted rows within a range.
  Range wanted_in(Range range) const {
    const auto at = [&](Index i) { return std::lower_bound(wanted->begin(), wanted->end(), i); };
    return {at(range.begin) - wanted->begin(), at(range.end) - wanted->begin()};
  }
};

/// What add_far_field needs per thread, and once.
Index far_scratch_size(const Plan& plan);
Index far_workspace_size(const Plan& plan);
void add_far_field(const Pass& pass, double* workspace);

class NearField {
 public:
  NearField() = default;
  explicit NearField(const Plan& plan);

  void add(const Pass& pass) const;
  Index bytes() const;

 private:
  /// Siblings write only to their own and their neighbours' points. So families whose parents'
  /// places have the same parities, a colour, can run at once.
  struct Colour {
    int level;
    std::vector<Range> families;  ///< their boxes
  };
  std::vector<Colour> colours_;
};

}  // namespace hmglib::spectral
