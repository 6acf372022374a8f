// The Python module, which cepfast/_native.pyi describes.
#include <pthread.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "build_facts.h"
#include "chunks.h"
#include "cpu/backend.h"
#include "cpu/multipath.h"
#include "describe.h"
#include "python/arrays.h"
#include "python/reading.h"
#ifdef CEPFAST_CUDA_ARCHITECTURES
#include "cuda/backend.h"
#endif

namespace py = pybind11;

namespace cepfast {
namespace {

Job read_job(const py::dict& settings, const py::dict& arrays) {
  Call call;
  read_call(settings, arrays, call);
  return describe(call);
}

unsigned long main_thread;  // the only one that Python's signal handlers run in

bool a_signal_handler_raised() {
  if (PyThread_get_thread_ident() != main_thread) return false;
  const py::gil_scoped_acquire acquire;
  return PyErr_CheckSignals() != 0;
}

// Calls work(watch) without the GIL, and raises what a signal handler has raised meanwhile.
template <class Work>
void interruptibly(Work work) {
  cpu::Watch watch(a_signal_handler_raised);
  {
    const py::gil_scoped_release release;
    work(watch);
  }
  if (PyErr_Occurred()) throw py::error_already_set();
}

py::tuple run_cpu(const py::dict& settings, const py::dict& arrays, int threads) {
  Job job = read_job(settings, arrays);
  Status status{};
  interruptibly([&](cpu::Watch& watch) { status = cpu::run(job, threads, watch); });
  return py::make_tuple(status.invalid, status.out_of_reach, status.diverged);
}

void sum_paths(uintptr_t paths, uintptr_t rows, int64_t count_paths, int64_t count_rows,
               int64_t antennas, bool wide, int threads) {
  const cpu::Multipath channel{reinterpret_cast<void*>(paths),
                               reinterpret_cast<void*>(rows),
                               count_paths,
                               count_rows,
                               antennas,
                               wide};
  interruptibly([&](cpu::Watch& watch) { cpu::sum_paths(channel, threads, watch); });
}

#ifdef CEPFAST_CUDA_ARCHITECTURES
void run_cuda(const py::dict& settings, const py::dict& arrays, int device, uintptr_t stream,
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

// A call owns its dicts, and all that calls share is atomic or is set once.
PYBIND11_MODULE(_native, module, py::mod_gil_not_used()) {
  using namespace cepfast;
  main_thread =
      py::module_::import("threading").attr("main_thread")().attr("ident").cast<unsigned long>();
  pthread_atfork(nullptr, nullptr, [] { main_thread = PyThread_get_thread_ident(); });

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
  py::class_<Partition>(module, "Partition", py::module_local())
      .def(py::init(&partition_for_sums), py::kw_only(), py::arg("problems"), py::arg("channels"),
           py::arg("entries"), py::arg("on_gpu"))
      .def_readonly("chunk_size", &Partition::chunk_size)
      .def_readonly("chunks", &Partition::chunks)
      .def_readonly("slices", &Partition::slices);
  py::class_<Gate>(module, "Gate", py::module_local())
      .def(py::init<py::object, py::object, py::object, py::tuple, py::object, int, int, int>(),
           py::kw_only(), py::arg("ndarray"), py::arg("tensor"), py::arg("parameter"),
           py::arg("watchers"), py::arg("is_grad_enabled"), py::arg("most_users"),
           py::arg("most_antennas"), py::arg("most_entries"))
      .def("admit", &Gate::admit);
  module.def("read_tensors_with", read_tensors_with);
  module.def("run_cpu", run_cpu);
  module.def("sum_paths", sum_paths);
  module.attr("why_no_cuda") = py::bytes(CEPFAST_WHY_NO_CUDA);
#ifdef CEPFAST_CUDA_ARCHITECTURES
  module.attr("cuda_architectures") = CEPFAST_CUDA_ARCHITECTURES;
  module.def("cuda_obstacle", cuda::obstacle, py::arg("device") = 0,
             py::call_guard<py::gil_scoped_release>());
  module.def("run_cuda", run_cuda);
#else
  module.attr("cuda_architectures") = "";
#endif
}
