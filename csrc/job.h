// One call of a kernel, as plain data. Every instruction set and the GPU read this header, so it
// defines no functions: the linker could hand one target's copy to another.
#pragma once

#include <cstddef>
#include <cstdint>

namespace cepfast {

constexpr int kMaxAxes = 16;  // batch axes that are left once neighbours have been merged
constexpr int kMaxPhaseBits = 8;

// In the order of `Method` in cepfast/ops/launch.py.
enum class Method { cepnet, cepnet_unnormalized, armijo, exact, sequential, admm, relaxation };

// The batched arrays of a call. A gradient is computed if its array is present.
enum Operand {
  kSymbols,
  kChannel,
  kGain,
  kStart,
  kSignal,  // x, written by a forward pass; its cotangent, read by a backward pass
  kGradSymbols,
  kGradChannel,
  kGradLogScale,  // with respect to the logarithm of the factor on each row of H
  kGradStart,
  kOperands
};

// Strides count elements, and are zero along broadcast axes. Only channels have rows.
struct Array {
  void* data;
  int64_t batch[kMaxAxes];
  int64_t row, column;
};

struct Options {
  Method method;
  bool backward;
  bool of_mui;  // a backward pass takes the summed MUI as its loss, and reads no cotangent
  bool wide;    // complex128
  int iterations, polish, phase_bits;
  double scale;      // A = scale * H / gain
  double amplitude;  // |x_n|
  const void* w_alpha;
  const void* w_beta;
  double* grad_weights;  // per chunk: w_alpha, w_beta, and the MUI; zeroed by the caller
  int64_t chunk_size;    // problems whose gradients are summed in turn; 0 lets the back end choose
};

struct Job : Options {
  int users, antennas;
  double row_scale;                // scale / sqrt(Nt), which puts the kernels' x on the unit circle
  double turns[kMaxPhaseBits][2];  // cosine and sine of pi / 2^(i + 1)

  // Problems are numbered so that those of one channel are consecutive.
  int axes;
  int64_t extent[kMaxAxes];
  int64_t problems;
  int64_t block;    // consecutive problems with one A
  int64_t repeats;  // consecutive problems that add to one gradient of H

  // Where `repeats` exceeds a chunk, each slice of it sums into its own copy of that gradient.
  int64_t chunks, slices, slice_stride;

  Array arrays[kOperands];
};

// Counts of problems. Only the CPU reports them: the GPU would have to wait for the host.
struct Status {
  int64_t invalid;
  int64_t out_of_reach;
};

}  // namespace cepfast
