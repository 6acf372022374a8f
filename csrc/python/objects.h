// The little that the module needs on top of Python's C API. A binding library would take a quarter
// of the build's time, and its conversions as long as solving a lone problem.
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <memory>

namespace cepfast {

// Thrown while Python has an exception set.
struct PythonError {};

inline void require(bool succeeded) {
  if (!succeeded) throw PythonError{};
}

using Object = std::unique_ptr<PyObject, void (*)(PyObject*)>;

// Takes over the new reference that a function of Python's has returned.
inline Object owned(PyObject* result) {
  require(result);
  return {result, Py_DecRef};
}

template <class Number>
Number unless_failed(Number value) {
  require(value != -1 || !PyErr_Occurred());
  return value;
}

}  // namespace cepfast
