#pragma once

#include <functional>

namespace cepfast::cpu {

// Calls work(0), work(1), ... on up to `threads` threads at once. There may be fewer calls, so
// they must share their work through a queue. work(0) runs on this thread. `work` must not throw.
void in_parallel(int threads, const std::function<void(int)>& work);

}  // namespace cepfast::cpu
