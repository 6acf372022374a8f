// The one place that cuts a batch into chunks. A thread or a block takes a chunk at a time.
#pragma once

#include "job.h"

namespace cepfast {

struct Partition {
  int64_t chunk_size, chunks, slices;
};

// For a backward pass. Each chunk sums its gradients in turn, and the caller adds the chunks up.
// They depend on the shapes alone, so every sum has one order for any number of threads.
// `channels` matrices of `entries` each get a gradient; there may be none.
Partition partition_for_sums(int64_t problems, int64_t channels, int64_t entries, bool on_gpu);

void cut(Job& job, int64_t chunk_size);

// For OFDM, where all threads work on one chunk at a time. A chunk is whole channels with all
// their symbols, or some symbols of one, and takes about `bytes` if it can be that small.
void cut_for_waves(Job& job, size_t channel_bytes, size_t symbol_bytes, size_t bytes);

// These two leave a job alone that is already cut. The first returns how many threads are worth
// waking, and the second how many blocks have work.
int cut_for_threads(Job& job, int threads);
int64_t cut_for_blocks(Job& job, int64_t blocks);

}  // namespace cepfast
