// Reads a call's settings and arrays from two dicts.
#pragma once

#include "call.h"
#include "python/objects.h"

namespace cepfast {

// Throws for an unknown name, and for an array that the kernels cannot read.
void read_call(PyObject* settings, PyObject* arrays, Call& call);

// Tells whether the kernels can take a call's inputs as they are. Python converts those that they
// cannot, or names the fault.
struct Gate {
  PyObject *ndarray, *tensor, *parameter;
  PyObject* watchers;  // a tuple of functions that say whether torch has to see every call
  PyObject* is_grad_enabled;
  int most_users, most_antennas, most_entries;

  // The shape [..., antennas] of a result, or null.
  PyObject* admit(PyObject* inputs) const;
};

}  // namespace cepfast
