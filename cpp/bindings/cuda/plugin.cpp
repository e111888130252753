// The module hmglib_py._cuda, which only hands its back end to hmglib_py._cpu.
//
// It has its own copy of the library. Objects and exceptions cross between the two, since the C++
// run time compares types by name; static and thread-local state does not.
#include <Python.h>

#include "core/backends.hpp"

PyMODINIT_FUNC PyInit__cuda() {
  static PyModuleDef definition{
      PyModuleDef_HEAD_INIT, "_cuda", nullptr, -1, nullptr, nullptr, nullptr, nullptr, nullptr};
  auto* const backend = const_cast<hmglib::Backend*>(hmglib::linked_cuda_backend());
  PyObject* module = PyModule_Create(&definition);
  if (!module) return nullptr;
  PyObject* const capsule = PyCapsule_New(backend, "hmglib_py._cuda.backend", nullptr);
  if (PyModule_AddObjectRef(module, "backend", capsule) < 0) Py_CLEAR(module);
  Py_XDECREF(capsule);
  return module;
}
