#include "cpu/backend.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <memory>
#include <stdexcept>

#include "cpu/kernels.h"
#include "cpu/threads.h"
#include "describe.h"

namespace cepfast::cpu {
namespace {

struct Target {
  const char* name;
  const Kernels* kernels;
};

std::vector<Target> usable_targets() {
  std::vector<Target> targets;
#ifdef CEPFAST_X86_TARGETS
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
      targets.push_back({"avx512", &avx512::kernels});
    }
    targets.push_back({"avx2", &avx2::kernels});
  }
#endif
#ifdef __aarch64__
  targets.push_back({"neon", &baseline::kernels});
#else
  targets.push_back({"baseline", &baseline::kernels});
#endif
  return targets;
}

std::atomic<const Kernels*> selected{usable_targets().front().kernels};

// Matrix entries touched, roughly. Waking a thread costs about as much as 100,000 of them.
int64_t problem_cost(const Job& job) {
  return int64_t{job.users + 4} * (job.antennas + 16) * (2 * (job.iterations + job.polish) + 2);
}
constexpr int64_t kCostPerThread = 150'000;

// Chunks small enough to even out the threads, in whole blocks or whole SIMD vectors of problems.
int64_t chunk_size(const Job& job, int threads) {
  if (threads == 1) return job.problems;
  constexpr int64_t kWidestVector = 16;
  const int64_t share = (job.problems + threads - 1) / threads;
  const int64_t wanted = std::max(share / 64, kCostPerThread / problem_cost(job));
  const int64_t grain = job.block > 1 && job.block <= share / 8 ? job.block : kWidestVector;
  return std::min(share, (wanted / grain + 1) * grain);
}

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const Target& target : usable_targets()) names.emplace_back(target.name);
  return names;
}

void select(const std::string& instruction_set) {
  for (const Target& target : usable_targets()) {
    if (instruction_set == target.name) return selected.store(target.kernels);
  }
  throw std::invalid_argument("this processor does not run " + instruction_set);
}

Status run(Job job, int threads) {
  const Kernels& kernels = *selected.load();
  const double worth = static_cast<double>(job.problems) * problem_cost(job) / kCostPerThread;
  threads = static_cast<int>(std::clamp<double>(worth, 1, std::max(threads, 1)));
  if (!job.chunk_size) cut(job, chunk_size(job, threads));
  threads = static_cast<int>(std::min<int64_t>(threads, job.chunks));

  // A page between threads keeps one's hardware prefetcher off the other's cache lines.
  const size_t bytes = kernels.scratch_bytes(job) + (threads > 1 ? 4096 : 0);
  size_t space = bytes * threads + 64;
  const std::unique_ptr<char[]> memory(new char[space]);
  void* scratch = memory.get();
  std::align(64, bytes * threads, scratch, space);

  alignas(64) int64_t next_chunk = 0;
  if (threads == 1) return kernels.work(job, static_cast<char*>(scratch), &next_chunk);
  std::atomic<int64_t> invalid{0}, out_of_reach{0};
  in_parallel(threads, [&](int thread) {
    const Status own = kernels.work(job, static_cast<char*>(scratch) + thread * bytes, &next_chunk);
    invalid += own.invalid;
    out_of_reach += own.out_of_reach;
  });
  return {invalid, out_of_reach};
}

double peak_flops() {
  using Clock = std::chrono::steady_clock;
  double best = 0;
  for (int trial = 0; trial < 20; ++trial) {
    const auto start = Clock::now();
    const double flops = selected.load()->saturate(2'000'000);
    best = std::max(best, flops / std::chrono::duration<double>(Clock::now() - start).count());
  }
  return best;
}

}  // namespace cepfast::cpu
