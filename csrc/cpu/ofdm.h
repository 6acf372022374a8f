#pragma once

#include "cpu/kernels.h"

namespace cepfast::cpu {

// Counts subcarriers that are out of reach, and columns that are invalid.
Status run_ofdm(Job& job, const Kernels& kernels, int threads, Watch& watch);

}  // namespace cepfast::cpu
