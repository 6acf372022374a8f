// Turns shapes and strides into a Job.
#pragma once

#include "job.h"

namespace cepfast {

constexpr int kMaxRank = 66;

// A strided array as the caller holds it; `data` is null for an absent one. The view of the
// gradient of H shows its first slice, and the others follow it in memory.
struct View {
  void* data;
  int rank;
  int64_t shape[kMaxRank];
  int64_t strides[kMaxRank];
};

// The views must broadcast to the leading axes of views[kSignal], which must not be empty.
Job describe(const Options& options, const View (&views)[kOperands]);

// Cuts the batch into chunks of `chunk_size` problems.
void cut(Job& job, int64_t chunk_size);

}  // namespace cepfast
