// How an OFDM job is laid out in its workspace and divided into steps. Like job.h, this header
// defines no functions.
//
// The symbols are solved a wave at a time. A step is a set of tasks that may run in any order, and
// it must end before the next begins.
#pragma once

#include "job.h"

namespace cepfast {

constexpr int kMostSamples = 1 << 15, kMostStages = 16;

// In order. The two that make an iteration alternate.
enum class Step {
  tables,   // one task, once
  measure,  // a task for each subcarrier of each channel
  pool,     // for each channel
  whiten,   // as measure
  band,     // for each subcarrier of each symbol
  samples,  // for each column of each symbol
};

struct Shape {
  int cell;    // antennas or users that a team along the band takes at once
  int column;  // antennas that a team along the time takes at once
  size_t wave_bytes;
};

struct Plan {
  // The DFT is one of `length` points. If that is more than fft_size, it makes convolutions.
  int length, stages, radices[kMostStages];
  int antenna_cells, user_cells, columns;
  int matrices;  // of a channel: 1 if it is flat
  int pitch;     // cells from one antenna cell's subcarriers to the next one's
  int state_length;
  size_t panel_bytes;

  // Offsets in the workspace, and its size. Workspace in workspace.h says what each part holds.
  size_t roots, chirp, filter, places, sizes, regularizers, rows, whiteners, targets, exchange,
      state, strain, bytes;
};

struct Stage {
  Step step;
  int iteration;  // 0 is the start
  int64_t tasks;
  int64_t first, symbols;  // the wave's
  int64_t per_channel;     // symbols
};

}  // namespace cepfast
