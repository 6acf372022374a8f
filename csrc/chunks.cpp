#include "chunks.h"

#include <algorithm>

namespace cepfast {
namespace {

constexpr int64_t kWidestVector = 16;

int64_t parts(int64_t total, int64_t size) { return (total + size - 1) / size; }

Partition partition(int64_t problems, int64_t repeats, int64_t size) {
  const int64_t slices = parts(repeats, size);
  return {size, slices > 1 ? problems / repeats * slices : parts(problems, size), slices};
}

// Matrix entries touched, roughly. Waking a thread costs about as much as 100,000 of them.
int64_t problem_cost(const Job& job) {
  const int products = job.arrays[kChosenGain].data
                           ? job.users
                           : 2 * (job.iterations + job.polish + job.phase_sweeps);
  return int64_t{job.users + 4} * (job.antennas + 16) * (products + 2);
}
constexpr int64_t kCostPerThread = 150'000;

// Small enough to even out the threads, in whole blocks or whole SIMD vectors of problems.
int64_t size_for_threads(const Job& job, int threads) {
  if (threads == 1) return job.problems;
  const int64_t share = parts(job.problems, threads);
  const int64_t wanted = std::max(share / 64, kCostPerThread / problem_cost(job));
  const int64_t grain = job.block > 1 && job.block <= share / 8 ? job.block : kWidestVector;
  return std::min(share, (wanted / grain + 1) * grain);
}

}  // namespace

Partition partition_for_sums(int64_t problems, int64_t channels, int64_t entries, bool on_gpu) {
  int64_t size = parts(problems, on_gpu ? 4096 : 128);
  if (!on_gpu && problems >= 256) size = parts(size, kWidestVector) * kWidestVector;
  if (!channels) return partition(problems, 1, size);
  // Slices let many threads serve few channels, at a copy of the gradient each: 32 MB at most.
  const int64_t repeats = problems / channels;
  const int64_t slices =
      std::min(repeats / std::max(size, kWidestVector), (1 << 21) / (channels * entries));
  size = slices > 1 ? parts(repeats, slices) : std::max<int64_t>(size / repeats, 1) * repeats;
  return partition(problems, repeats, size);
}

void cut(Job& job, int64_t chunk_size) {
  const Partition found = partition(job.problems, job.repeats, chunk_size);
  job.chunk_size = found.chunk_size;
  job.chunks = found.chunks;
  job.slices = found.slices;
}

void cut_for_waves(Job& job, size_t channel_bytes, size_t symbol_bytes, size_t bytes) {
  // Each pass over a channel should serve symbols that weigh about as much as it does.
  const int64_t symbols = std::max(bytes, channel_bytes) / symbol_bytes + 1;
  const int64_t channels = bytes / (channel_bytes + job.block * symbol_bytes);
  job.repeats = job.block;
  cut(job, channels ? std::min(channels * job.block, job.problems)
                    : parts(job.block, parts(job.block, symbols)));
}

int cut_for_threads(Job& job, int threads) {
  const double worth = static_cast<double>(job.problems) * problem_cost(job) / kCostPerThread;
  threads = static_cast<int>(std::clamp<double>(worth, 1, std::max(threads, 1)));
  if (!job.chunk_size) cut(job, size_for_threads(job, threads));
  return static_cast<int>(std::min<int64_t>(threads, job.chunks));
}

// A chunk loads its channel once. The kernels count chunks in 32 bits.
int64_t cut_for_blocks(Job& job, int64_t blocks) {
  const int64_t size = std::min(job.block, parts(job.problems, blocks));
  if (!job.chunk_size) cut(job, std::max(size, parts(job.problems, 1 << 30)));
  return std::min(job.chunks, blocks);
}

}  // namespace cepfast
