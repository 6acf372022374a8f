// What each instruction set's build of kernels.cpp exports.
#pragma once

#include "cpu/watch.h"
#include "job.h"

namespace cepfast {

struct Kernels {
  // Bytes that one thread needs, a multiple of 64; zero if there is no such kernel.
  size_t (*scratch_bytes)(const Job& job);
  // Solves chunks, counting up `next_chunk` atomically, until none is left.
  Status (*work)(const Job& job, char* scratch, int64_t* next_chunk, cpu::Watch& watch);
  // Runs nothing but multiply-adds, and returns how many float32 operations they made.
  double (*saturate)(int64_t rounds);
};

namespace baseline {
extern const Kernels kernels;
}
namespace avx2 {
extern const Kernels kernels;
}
namespace avx512 {
extern const Kernels kernels;
}

}  // namespace cepfast
