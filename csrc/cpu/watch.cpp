#include "cpu/watch.h"

#include <chrono>
#include <thread>

namespace cepfast::cpu {
namespace {

// Asking takes the GIL, for which a busy Python thread makes us wait 5 ms.
constexpr int64_t kPeriod = 100'000;

int64_t microseconds() {
  using namespace std::chrono;
  return duration_cast<std::chrono::microseconds>(steady_clock::now().time_since_epoch()).count();
}

}  // namespace

Watch::Watch(bool (*interrupted)()) : interrupted_(interrupted), owner_(pthread_self()) {}

bool Watch::stopped() {
  if (__atomic_load_n(&stopped_, __ATOMIC_RELAXED)) return true;
  if (!pthread_equal(pthread_self(), owner_) || microseconds() < due_) return false;
  const bool stop = due_ && interrupted_();
  due_ = microseconds() + kPeriod;
  if (stop) __atomic_store_n(&stopped_, true, __ATOMIC_RELAXED);
  return stop;
}

void Watch::wait_for(const int& busy) {
  // Threads mostly finish close together, and a sleep would then be much of the call.
  const int64_t drowsy = microseconds() + 2000;
  while (__atomic_load_n(&busy, __ATOMIC_RELAXED) && !stopped()) {
    if (microseconds() < drowsy) {
      std::this_thread::yield();
    } else {
      std::this_thread::sleep_for(std::chrono::microseconds(100));
    }
  }
}

}  // namespace cepfast::cpu
