// The Python module. It takes addresses, shapes and strides, and knows nothing of torch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <cmath>

#include "cpu/backend.h"
#include "cpu/multipath.h"
#include "describe.h"
#ifdef CEPFAST_CUDA_ARCHITECTURES
#include "cuda/backend.h"
#endif

namespace py = pybind11;

namespace cepfast {
namespace {

// pybind11's own conversions would double the time that a call spends outside the kernel.
int64_t integer(PyObject* tuple, Py_ssize_t i) {
  PyObject* item = PyTuple_GetItem(tuple, i);
  const int64_t value = item ? PyLong_AsLongLong(item) : -1;
  if (value == -1 && PyErr_Occurred()) throw py::error_already_set();
  return value;
}

void* address(PyObject* tuple, Py_ssize_t i) { return reinterpret_cast<void*>(integer(tuple, i)); }

// `array` is None or (address, shape, strides).
void read_view(const py::tuple& array, View& view) {
  const py::tuple shape = array[1], strides = array[2];
  if (shape.size() > kMaxRank) throw py::value_error("an input has more than 64 leading axes");
  view.data = address(array.ptr(), 0);
  view.rank = static_cast<int>(shape.size());
  for (int axis = 0; axis < view.rank; ++axis) {
    view.shape[axis] = integer(shape.ptr(), axis);
    view.strides[axis] = integer(strides.ptr(), axis);
  }
}

// `settings` is laid out by cepfast/ops/launch.py; `arrays` is in the order of Operand.
Job read_job(const py::tuple& settings, const py::tuple& arrays) {
  PyObject* const fields = settings.ptr();
  Options options;
  options.method = static_cast<Method>(integer(fields, 0));
  options.iterations = static_cast<int>(integer(fields, 1));
  options.polish = static_cast<int>(integer(fields, 2));
  options.phase_bits = static_cast<int>(integer(fields, 3));
  options.scale = settings[4].cast<double>();
  options.amplitude = settings[5].cast<double>();
  options.wide = integer(fields, 6);
  options.w_alpha = address(fields, 7);
  options.w_beta = address(fields, 8);
  options.grad_weights = static_cast<double*>(address(fields, 9));
  options.chunk_size = integer(fields, 10);
  options.of_mui = integer(fields, 11);
  options.backward = options.chunk_size > 0;

  View views[kOperands];
  for (size_t i = 0; i < kOperands; ++i) {
    views[i].data = nullptr;
    views[i].rank = 0;
    if (i < arrays.size() && !arrays[i].is_none()) read_view(arrays[i], views[i]);
  }
  return describe(options, views);
}

template <class T>
bool all_finite(const void* weights, int count) {
  for (int k = 0; weights && k < count; ++k) {
    if (!std::isfinite(static_cast<const T*>(weights)[k])) return false;
  }
  return true;
}

std::pair<int64_t, int64_t> run_cpu(const py::tuple& settings, const py::tuple& arrays,
                                    int threads) {
  const Job job = read_job(settings, arrays);
  const auto finite = job.wide ? all_finite<double> : all_finite<float>;
  if (!finite(job.w_alpha, job.iterations) || !finite(job.w_beta, job.iterations)) {
    return {job.problems, 0};
  }
  const py::gil_scoped_release release;
  const Status status = cpu::run(job, threads);
  return {status.invalid, status.out_of_reach};
}

void sum_paths(uintptr_t paths, uintptr_t rows, int64_t count_paths, int64_t count_rows,
               int64_t antennas, bool wide, int threads) {
  const py::gil_scoped_release release;
  cpu::sum_paths({reinterpret_cast<void*>(paths), reinterpret_cast<void*>(rows), count_paths,
                  count_rows, antennas, wide},
                 threads);
}

#ifdef CEPFAST_CUDA_ARCHITECTURES
void run_cuda(const py::tuple& settings, const py::tuple& arrays, int device, uintptr_t stream,
              const py::function& allocate) {
  const Job job = read_job(settings, arrays);
  const auto from_python = [&](size_t bytes) {
    const py::gil_scoped_acquire acquire;
    return reinterpret_cast<void*>(allocate(bytes).cast<uintptr_t>());
  };
  const py::gil_scoped_release release;
  cuda::run(job, {device, reinterpret_cast<void*>(stream), from_python});
}
#endif

}  // namespace
}  // namespace cepfast

PYBIND11_MODULE(_native, module) {
  using namespace cepfast;
  module.attr("version") = CEPFAST_VERSION;
  module.attr("source_digest") = CEPFAST_SOURCE_DIGEST;
#ifdef _OPENMP
  module.attr("openmp") = true;
#else
  module.attr("openmp") = false;
#endif
  module.def("instruction_sets", cpu::instruction_sets);
  module.def("select", cpu::select);
  module.def("peak_flops", cpu::peak_flops);
  module.def("run_cpu", run_cpu);
  module.def("sum_paths", sum_paths);
#ifdef CEPFAST_CUDA_ARCHITECTURES
  module.attr("cuda_architectures") = CEPFAST_CUDA_ARCHITECTURES;
  module.def("cuda_obstacle", cuda::obstacle);
  module.def("run_cuda", run_cuda);
#else
  module.attr("cuda_architectures") = "";
#endif
}
