// Native work on behalf of a Python call.
#pragma once

#include "arguments.hpp"
#include "runtime/reentry.hpp"
#include "runtime/threads.hpp"

namespace hmglib::python {

/// Runs work(context) as a job, without the GIL.
template <class Work>
auto run(int threads, pybind11::handle progress, Work work) {
  const Context context = to_context(progress);
  const pybind11::gil_scoped_release released;
  return run_job(threads > 0 ? threads : default_threads(), context.monitor,
                 [&] { return work(context); });
}

}  // namespace hmglib::python
