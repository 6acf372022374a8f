// How an OFDM job is laid out in its workspace and divided into steps. Like job.h, this header
// defines no functions.
//
// The symbols are solved a wave at a time. A step is a set of tasks that may run in any order, and
// it must end before the next begins.
#pragma once

#include "job.h"

namespace cepfast {

constexpr int kMostSamples = 1 << 15, kMostStages = 16;
constexpr int kBackwardSlots = 5;  // of sums, as Workspace in workspace.h lays them out

// In order. The two that make an iteration alternate. A backward pass takes them all again, while
// it keeps a tape, and then goes back through them with the tasks that band_backward.h names.
enum class Step {
  tables,   // one task, once
  measure,  // a task for each subcarrier of each channel
  pool,     // for each channel
  whiten,   // as measure
  band,     // for each subcarrier of each symbol
  samples,  // for each column of each symbol
};

// Of one iteration. cepfast/ops/unfolding.py says what they are.
struct Coefficients {
  double step, leakage, stretch, keep, reflection, momentum;
};

struct Shape {
  int cell;    // antennas or users that a team along the band takes at once
  int column;  // antennas that a team along the time takes at once
  int run;     // adjacent subcarriers that the band step fetches from the exchange at once
  size_t wave_bytes;
};

struct Plan {
  // The DFT is one of `length` points. If that is more than fft_size, it makes convolutions.
  int length, stages, radices[kMostStages];
  int antenna_cells, user_cells, columns;
  int matrices;  // of a channel: 1 if it is flat
  int pitch;     // in the exchange, from one column's subcarriers to the next one's
  int state_length;
  size_t panel_bytes;

  bool tapes;        // it is a backward pass,
  bool for_channel;  // which needs the gradient of A
  int64_t repeats;   // consecutive symbols that add to one gradient of H
  int sum_slots, gradient_cells;

  // Offsets in the workspace, and its size. Workspace in workspace.h says what each part holds.
  size_t twiddles, chirp, filter, places, sizes, regularizers, rows, whiteners, targets, exchange,
      state, sums, sample_tape, residual_tape, rest_tape, gradients, pulls, bytes;
};

struct Stage {
  Step step;
  bool backward;
  int iteration;           // 0 is the start
  Coefficients now, next;  // of this iteration and of the one after
  int64_t tasks;
  int64_t first, symbols;  // the wave's
  int64_t per_channel;     // symbols
  bool opens;              // the wave has the first symbols of its channels
};

}  // namespace cepfast
