// Takes the GIL from code that runs without it.
#pragma once

#include <Python.h>

#include <chrono>
#include <thread>

namespace hmglib::python {

/// Holds the GIL, on any thread, during `call`, which must not throw. An exiting interpreter
/// unwinds every other thread that asks for the GIL, which would abort the process: it sleeps here.
template <class Call>
void with_gil(Call call) {
  try {
    const PyGILState_STATE state = PyGILState_Ensure();
    call();
    PyGILState_Release(state);
  } catch (...) {
    for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

}  // namespace hmglib::python
