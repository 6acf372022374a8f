#include "cpu/threads.h"

#include <system_error>
#include <thread>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#include <pthread.h>
#endif

namespace cepfast::cpu {

#ifdef _OPENMP
namespace {
// OpenMP's threads do not survive a fork, and a child that waits for them hangs.
bool forked = false;
[[maybe_unused]] const int watching = pthread_atfork(nullptr, nullptr, [] { forked = true; });
}  // namespace
#endif

void in_parallel(int threads, const std::function<void(int)>& work) {
#ifdef _OPENMP
  // These are torch's threads too. A pool of our own would compete with them while they spin.
  if (!forked) {
#pragma omp parallel num_threads(threads)
    work(omp_get_thread_num());
    return;
  }
#endif
  std::vector<std::thread> helpers;
  helpers.reserve(threads);
  try {
    for (int thread = 1; thread < threads; ++thread) helpers.emplace_back(work, thread);
  } catch (const std::system_error&) {
    // The system has no more threads to give; those that started empty the queue.
  }
  work(0);
  for (std::thread& helper : helpers) helper.join();
}

}  // namespace cepfast::cpu
