// The Python module, which cepfast/_native.pyi describes.
#include <pthread.h>

#include <stdexcept>

#include "build_facts.h"
#include "chunks.h"
#include "cpu/backend.h"
#include "cpu/multipath.h"
#include "describe.h"
#include "python/arrays.h"
#include "python/objects.h"
#include "python/reading.h"
#if CEPFAST_WITH_CUDA
#include "cuda/backend.h"
#endif

namespace cepfast {
namespace {

template <class... Fields>
void parse(PyObject* arguments, const char* format, Fields*... fields) {
  require(PyArg_ParseTuple(arguments, format, fields...));
}

struct WithoutGil {
  PyThreadState* const state = PyEval_SaveThread();
  ~WithoutGil() { PyEval_RestoreThread(state); }
};

struct WithGil {
  const PyGILState_STATE state = PyGILState_Ensure();
  ~WithGil() { PyGILState_Release(state); }
};

unsigned long main_thread;  // the only one that Python's signal handlers run in

bool a_signal_handler_raised() {
  if (PyThread_get_thread_ident() != main_thread) return false;
  const WithGil held;
  return PyErr_CheckSignals() != 0;
}

// Calls work(watch) without the GIL, and raises what a signal handler has raised meanwhile.
template <class Work>
void interruptibly(Work work) {
  cpu::Watch watch(a_signal_handler_raised);
  {
    const WithoutGil released;
    work(watch);
  }
  require(!PyErr_Occurred());
}

Job read_job(PyObject* settings, PyObject* arrays) {
  Call call;
  read_call(settings, arrays, call);
  return describe(call);
}

PyObject* three(long long first, long long second, long long third) {
  return Py_BuildValue("LLL", first, second, third);
}

PyObject* run_cpu(PyObject* arguments) {
  PyObject *settings, *arrays;
  int threads;
  parse(arguments, "O!O!i", &PyDict_Type, &settings, &PyDict_Type, &arrays, &threads);
  Job job = read_job(settings, arrays);
  Status status{};
  interruptibly([&](cpu::Watch& watch) { status = cpu::run(job, threads, watch); });
  return three(status.invalid, status.out_of_reach, status.diverged);
}

PyObject* sum_paths(PyObject* arguments) {
  long long paths, rows, count_paths, count_rows, antennas;
  int wide, threads;
  parse(arguments, "LLLLLpi", &paths, &rows, &count_paths, &count_rows, &antennas, &wide, &threads);
  const auto at = [](long long address) { return reinterpret_cast<void*>(address); };
  const cpu::Multipath channel{at(paths), at(rows), count_paths, count_rows, antennas, wide != 0};
  interruptibly([&](cpu::Watch& watch) { cpu::sum_paths(channel, threads, watch); });
  Py_RETURN_NONE;
}

PyObject* partition(PyObject* arguments) {
  long long problems, channels, entries;
  int on_gpu;
  parse(arguments, "LLLp", &problems, &channels, &entries, &on_gpu);
  const Partition found = partition_for_sums(problems, channels, entries, on_gpu);
  return three(found.chunk_size, found.chunks, found.slices);
}

PyObject* instruction_sets(PyObject*) {
  Object names = owned(PyList_New(0));
  for (const std::string& name : cpu::instruction_sets()) {
    unless_failed(PyList_Append(names.get(), owned(PyUnicode_FromString(name.c_str())).get()));
  }
  return names.release();
}

PyObject* select(PyObject* arguments) {
  const char* name;
  parse(arguments, "s", &name);
  cpu::select(name);
  Py_RETURN_NONE;
}

PyObject* peak_flops(PyObject*) { return PyFloat_FromDouble(cpu::peak_flops()); }

PyObject* read_tensors_with(PyObject* arguments) {
  PyObject *exchange, *to_dlpack;
  parse(arguments, "OO", &exchange, &to_dlpack);
  cepfast::read_tensors_with(exchange, to_dlpack);
  Py_RETURN_NONE;
}

Gate gate;

PyObject* set_up_gate(PyObject* arguments) {
  parse(arguments, "OOOO!Oiii", &gate.ndarray, &gate.tensor, &gate.parameter, &PyTuple_Type,
        &gate.watchers, &gate.is_grad_enabled, &gate.most_users, &gate.most_antennas,
        &gate.most_entries);
  Py_INCREF(arguments);  // which keeps them all alive
  Py_RETURN_NONE;
}

PyObject* admit(PyObject* inputs) {
  if (!gate.watchers || !PyDict_Check(inputs)) {
    throw std::invalid_argument("admit takes a dict, after set_up_gate");
  }
  if (PyObject* shape = gate.admit(inputs)) return shape;
  Py_RETURN_NONE;
}

#if CEPFAST_WITH_CUDA
PyObject* run_cuda(PyObject* arguments) {
  PyObject *settings, *arrays, *allocate;
  int device;
  unsigned long long stream;
  parse(arguments, "O!O!iKO", &PyDict_Type, &settings, &PyDict_Type, &arrays, &device, &stream,
        &allocate);
  const Job job = read_job(settings, arrays);
  const auto from_python = [&](size_t bytes) {
    const WithGil held;
    const Object address = owned(PyObject_CallFunction(allocate, "n", Py_ssize_t(bytes)));
    void* const memory = PyLong_AsVoidPtr(address.get());
    require(!PyErr_Occurred());
    return memory;
  };
  {
    const WithoutGil released;
    cuda::run(job, {device, reinterpret_cast<void*>(stream), from_python});
  }
  Py_RETURN_NONE;
}

PyObject* cuda_obstacle(PyObject* arguments) {
  int device = 0;
  parse(arguments, "|i", &device);
  const auto probe = [&] {
    const WithoutGil released;
    return cuda::obstacle(device);
  };
  return PyUnicode_FromString(probe().c_str());
}
#endif

// Turns C++'s exceptions into Python's.
template <PyObject* (*function)(PyObject*)>
PyObject* guarded(PyObject*, PyObject* arguments) try {
  return function(arguments);
} catch (const PythonError&) {
  return nullptr;
} catch (const std::bad_alloc&) {
  return PyErr_NoMemory();
} catch (const std::invalid_argument& error) {
  return PyErr_Format(PyExc_ValueError, "%s", error.what());
} catch (const std::exception& error) {
  return PyErr_Format(PyExc_RuntimeError, "%s", error.what());
}

#define CEPFAST_FUNCTION(name) {#name, guarded<name>, METH_VARARGS, nullptr}
PyMethodDef functions[] = {
    {"admit", guarded<admit>, METH_O, nullptr},
    CEPFAST_FUNCTION(instruction_sets),
    CEPFAST_FUNCTION(partition),
    CEPFAST_FUNCTION(peak_flops),
    CEPFAST_FUNCTION(read_tensors_with),
    CEPFAST_FUNCTION(run_cpu),
    CEPFAST_FUNCTION(select),
    CEPFAST_FUNCTION(set_up_gate),
    CEPFAST_FUNCTION(sum_paths),
#if CEPFAST_WITH_CUDA
    CEPFAST_FUNCTION(cuda_obstacle),
    CEPFAST_FUNCTION(run_cuda),
#endif
    {},
};

PyModuleDef definition{PyModuleDef_HEAD_INIT, "_native", nullptr, -1, functions};

PyObject* create(PyObject*) {
  const Object threading = owned(PyImport_ImportModule("threading"));
  const Object thread = owned(PyObject_CallMethod(threading.get(), "main_thread", nullptr));
  main_thread = PyLong_AsUnsignedLong(owned(PyObject_GetAttrString(thread.get(), "ident")).get());
  pthread_atfork(nullptr, nullptr, [] { main_thread = PyThread_get_thread_ident(); });

  Object module = owned(PyModule_Create(&definition));
#ifdef Py_GIL_DISABLED
  // A call owns its dicts, and all that calls share is atomic or is set once.
  PyUnstable_Module_SetGIL(module.get(), Py_MOD_GIL_NOT_USED);
#endif
  const auto add = [&](const char* name, PyObject* value) {
    unless_failed(PyModule_AddObjectRef(module.get(), name, owned(value).get()));
  };
  add("version", PyUnicode_FromString(CEPFAST_VERSION));
  add("source_digest", PyUnicode_FromString(CEPFAST_SOURCE_DIGEST));
  add("openmp", PyBool_FromLong(CEPFAST_OPENMP));
  add("why_no_cuda", PyBytes_FromString(CEPFAST_WHY_NO_CUDA));
  add("cuda_architectures", PyUnicode_FromString(CEPFAST_CUDA_ARCHITECTURES));
  return module.release();
}

}  // namespace
}  // namespace cepfast

PyMODINIT_FUNC PyInit__native() { return cepfast::guarded<cepfast::create>(nullptr, nullptr); }
