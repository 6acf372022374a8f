// Lets the caller stop a job that is running, as Ctrl-C asks.
#pragma once

#include <pthread.h>

#include <cstdint>

namespace cepfast::cpu {

// Its functions are out of line, because every instruction set calls them.
class Watch {
 public:
  // `interrupted` is asked ten times a second, and only on the thread that makes the watch.
  explicit Watch(bool (*interrupted)());

  // Whether to give up. Once true, it stays so. Any thread may ask.
  bool stopped();

  // Keeps watch until other threads have counted `busy` down to zero.
  void wait_for(const int& busy);

 private:
  bool (*const interrupted_)();
  const pthread_t owner_;
  int64_t due_ = 0;
  bool stopped_ = false;
};

}  // namespace cepfast::cpu
