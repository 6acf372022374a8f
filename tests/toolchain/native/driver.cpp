// Runs kernel calls that arrive on standard input, for builds that Python cannot load: those with
// sanitizers, for another processor, or on emulated CUDA. remote.py has the other end.
//
// Each array gets an allocation of exactly its size, so that AddressSanitizer sees every overrun.
#include <cstdio>
#include <cstdlib>
#include <stdexcept>
#include <vector>

#include "describe.h"
#ifdef EMULATE_CUDA
#include "cuda/backend.h"
#include "cuda_runtime.h"
#else
#include "cpu/backend.h"
#endif

using namespace cepfast;

namespace {

std::vector<std::vector<char>> buffers;

void read_bytes(void* data, size_t bytes) {
  if (bytes && std::fread(data, bytes, 1, stdin) != 1) std::exit(0);
}

template <class T = int64_t>
T read() {
  T value;
  read_bytes(&value, sizeof value);
  return value;
}

void* read_buffer() {
  std::vector<char>& buffer = buffers.emplace_back(read());
  read_bytes(buffer.data(), buffer.size());
  return buffer.empty() ? nullptr : buffer.data();
}

Job read_job() {
  Options options;
  options.method = static_cast<Method>(read());
  options.iterations = static_cast<int>(read());
  options.polish = static_cast<int>(read());
  options.phase_bits = static_cast<int>(read());
  options.scale = read<double>();
  options.amplitude = read<double>();
  options.wide = read();
  options.chunk_size = read();
  options.of_mui = read();
  options.backward = options.chunk_size > 0;
  options.w_alpha = read_buffer();
  options.w_beta = read_buffer();
  options.grad_weights = static_cast<double*>(read_buffer());
  View views[kOperands];
  for (View& view : views) view.data = read_buffer();
  for (View& view : views) {
    view.rank = static_cast<int>(read());
    read_bytes(view.shape, view.rank * sizeof(int64_t));
    read_bytes(view.strides, view.rank * sizeof(int64_t));
  }
  return describe(options, views);
}

struct Reply {
  Status status;
  int64_t shared_bytes, workspace_bytes;
};

#ifdef EMULATE_CUDA
Reply run(const Job& job) {
  std::vector<char> workspace;
  const auto allocate = [&](size_t bytes) {
    workspace.assign(bytes, '\xff');
    return workspace.data();
  };
  int stream, device;
  cuda::run(job, {1, &stream, allocate});
  cudaGetDevice(&device);
  if (emulation::last_device != 1 || device != 0 ||
      emulation::last_launch.stream != static_cast<void*>(&stream)) {
    throw std::runtime_error("the launch missed its device or its stream");
  }
  return {{},
          static_cast<int64_t>(emulation::last_launch.dynamicSmemBytes),
          static_cast<int64_t>(workspace.size())};
}
#else
Reply run(const Job& job) { return {cpu::run(job, 2), 0, 0}; }
#endif

}  // namespace

int main() try {
  while (true) {
    buffers.clear();
    const Reply reply = run(read_job());
    std::fwrite(&reply, sizeof reply, 1, stdout);
    for (const std::vector<char>& buffer : buffers) {
      if (!buffer.empty()) std::fwrite(buffer.data(), buffer.size(), 1, stdout);
    }
    std::fflush(stdout);
  }
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
