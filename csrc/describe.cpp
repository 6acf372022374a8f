#include "describe.h"

#include <cmath>
#include <stdexcept>

namespace cepfast {
namespace {

constexpr double kPi = 3.14159265358979323846;

// The stride of the axis `back` places from the end, or zero where the view broadcasts along it.
int64_t stride_from_end(const View& view, int back) {
  const int axis = view.rank - back;
  return view.data && axis >= 0 && view.shape[axis] != 1 ? view.strides[axis] : 0;
}

bool has_rows(int operand) { return operand == kChannel || operand == kGradChannel; }

// Appends a batch axis, or merges it into the last one if every array steps evenly across both.
void append_axis(Job& job, int64_t extent, const int64_t (&strides)[kOperands]) {
  bool merges = job.axes > 0;
  for (int i = 0; merges && i < kOperands; ++i) {
    merges = job.arrays[i].batch[job.axes - 1] == extent * strides[i];
  }
  if (!merges) {
    if (job.axes == kMaxAxes) {
      throw std::invalid_argument(
          "the inputs have more than 16 leading axes that cannot be merged; "
          "reshape them to fewer axes");
    }
    job.extent[job.axes++] = 1;
  }
  job.extent[job.axes - 1] *= extent;
  for (int i = 0; i < kOperands; ++i) job.arrays[i].batch[job.axes - 1] = strides[i];
}

// Orders the batch axes in four classes, those that share the most innermost.
void order_batch(Job& job, const View (&views)[kOperands]) {
  const View& signal = views[kSignal];
  const bool sums = views[kGradChannel].data != nullptr;
  job.problems = job.block = job.repeats = 1;
  for (int sharing = 0; sharing < 4; ++sharing) {
    for (int axis = 0; axis < signal.rank - 1; ++axis) {
      const int64_t extent = signal.shape[axis];
      if (extent == 1) continue;
      int64_t strides[kOperands];
      for (int i = 0; i < kOperands; ++i) {
        strides[i] = stride_from_end(views[i], signal.rank - axis + has_rows(i));
      }
      const bool same_channel = strides[kChannel] == 0 && strides[kGain] == 0;
      const bool same_gradient = sums && strides[kGradChannel] == 0;
      if (sharing != 2 * same_gradient + same_channel) continue;
      append_axis(job, extent, strides);
      job.problems *= extent;
      if (same_gradient) job.repeats *= extent;
      job.block = same_channel ? job.block * extent : 1;
    }
  }
}

}  // namespace

Job describe(const Options& options, const View (&views)[kOperands]) {
  Job job{};
  static_cast<Options&>(job) = options;
  const View& channel = views[kChannel];
  job.users = static_cast<int>(channel.shape[channel.rank - 2]);
  job.antennas = static_cast<int>(channel.shape[channel.rank - 1]);
  job.row_scale = job.scale / std::sqrt(static_cast<double>(job.antennas));
  for (int i = 0; i < job.phase_bits; ++i) {
    job.turns[i][0] = std::cos(kPi / (2 << i));
    job.turns[i][1] = std::sin(kPi / (2 << i));
  }
  for (int i = 0; i < kOperands; ++i) {
    job.arrays[i].data = views[i].data;
    job.arrays[i].column = stride_from_end(views[i], 1);
    job.arrays[i].row = has_rows(i) ? stride_from_end(views[i], 2) : 0;
  }
  job.slice_stride = 1;
  for (int axis = 0; axis < channel.rank; ++axis) job.slice_stride *= channel.shape[axis];
  order_batch(job, views);
  if (job.chunk_size) cut(job, job.chunk_size);
  return job;
}

void cut(Job& job, int64_t chunk_size) {
  job.chunk_size = chunk_size;
  job.slices = (job.repeats + chunk_size - 1) / chunk_size;
  job.chunks = job.slices > 1 ? job.problems / job.repeats * job.slices
                              : (job.problems + chunk_size - 1) / chunk_size;
}

}  // namespace cepfast
