// Sums the paths of multipath channels. In PyTorch this takes three times as long as precoding.
#pragma once

#include <cstdint>

#include "cpu/watch.h"

namespace cepfast::cpu {

// rows[r][n] is the sum over p of gain[p][r] rotor[p][r]^n. `paths` holds four real arrays of
// shape [count_paths][count_rows]: the gains' real and imaginary parts, then the rotors'.
struct Multipath {
  const void* paths;
  void* rows;
  int64_t count_paths, count_rows, antennas;
  bool wide;
};

void sum_paths(const Multipath& channel, int threads, Watch& watch);

}  // namespace cepfast::cpu
