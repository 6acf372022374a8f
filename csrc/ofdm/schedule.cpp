#include "ofdm/schedule.h"

#include <algorithm>
#include <stdexcept>

#include "chunks.h"

namespace cepfast {
namespace {

// Whether the DFT has stages for this length.
bool factorize(int length, Plan& plan) {
  plan.length = length;
  plan.stages = 0;
  for (const int radix : {4, 5, 3, 2}) {
    for (; length % radix == 0; length /= radix) plan.radices[plan.stages++] = radix;
  }
  return length == 1;
}

// A constant envelope has no table. Past the last row, x is z.
Coefficients coefficients_of(const Job& job, int iteration) {
  const auto* rows = static_cast<const Coefficients*>(job.arrays[kCoefficients].data);
  return rows && iteration <= job.iterations ? rows[iteration] : Coefficients{0, 1, 1, 0, 0, 0};
}

}  // namespace

Plan make_plan(Job& job, const Shape& shape) {
  if (job.users > kMostUsers || job.fft_size > kMostSamples) {
    throw std::invalid_argument("this OFDM call is past the limits of the kernels");
  }
  Plan plan{};
  if (!factorize(job.fft_size, plan)) {
    for (int length = 2 * job.fft_size - 1; !factorize(length, plan);) ++length;
  }
  plan.antenna_cells = (job.antennas + shape.cell - 1) / shape.cell;
  plan.user_cells = (job.users + shape.cell - 1) / shape.cell;
  plan.columns = (job.antennas + shape.column - 1) / shape.column;
  plan.matrices = job.arrays[kChannel].band || job.arrays[kGain].band ? job.subcarriers : 1;
  // An odd number of runs, to spread a subcarrier over the cache's sets.
  plan.pitch = ((job.subcarriers + shape.run - 1) / shape.run | 1) * shape.run;
  plan.state_length = (job.phase_bits ? 2 : 1) * job.fft_size;
  plan.tapes = job.arrays[kGradSignal].data;
  plan.for_channel = job.arrays[kGradChannel].data || job.arrays[kGradLogScale].data;
  plan.sum_slots = plan.tapes ? job.iterations + 1 + kBackwardSlots : 2;
  plan.gradient_cells =
      plan.tapes * 2 * plan.user_cells + plan.for_channel * (job.users + 1) * plan.antenna_cells;
  if (job.arrays[kGradChannel].data) job.block = std::min(job.block, job.repeats);
  plan.repeats = job.arrays[kGradChannel].data ? job.repeats : job.block;

  const size_t number = job.wide ? 16 : 8, cell = shape.cell * number;
  const size_t rows = cell * plan.matrices * job.users * plan.antenna_cells;
  const size_t whiteners = cell * plan.matrices * (job.users + 1) * plan.user_cells;
  const size_t targets = number * job.subcarriers * job.users;
  const size_t exchange = number * shape.column * plan.columns * plan.pitch;
  const size_t state = number * shape.column * plan.columns * plan.state_length;
  plan.panel_bytes = number * shape.column * plan.length;
  const size_t taped = plan.tapes ? job.iterations + 1 : 0;
  const size_t sample_tape = taped * number * shape.column * plan.columns * job.fft_size;
  const size_t residual_tape = plan.for_channel * taped * targets;
  const size_t rest_tape = plan.for_channel * taped * cell * plan.antenna_cells * job.subcarriers;
  const size_t gradients = cell * plan.gradient_cells * job.subcarriers;
  cut_for_waves(job, rows + whiteners + gradients,
                targets + exchange + state + sample_tape + residual_tape + rest_tape,
                shape.wave_bytes);

  const size_t symbols = job.chunk_size, channels = std::max<size_t>(symbols / job.block, 1);
  const auto take = [&](size_t bytes) {
    const size_t offset = plan.bytes;
    plan.bytes += (bytes + 255) / 256 * 256;
    return offset;
  };
  plan.twiddles = take(number * plan.length);
  plan.chirp = take(number * job.fft_size);
  plan.filter = take(number * plan.length);
  plan.places = take(sizeof(int) * (job.subcarriers + job.fft_size));
  plan.sizes = take(3 * sizeof(double) * channels * plan.matrices);
  plan.regularizers = take(4 * sizeof(double) * channels);
  plan.rows = take(channels * rows);
  plan.whiteners = take(channels * whiteners);
  plan.targets = take(symbols * targets);
  plan.exchange = take(symbols * exchange);
  plan.state = take(symbols * state);
  plan.sums = take(symbols * plan.sum_slots * plan.columns * number / 2);
  plan.sample_tape = take(symbols * sample_tape);
  plan.residual_tape = take(symbols * residual_tape);
  plan.rest_tape = take(symbols * rest_tape);
  plan.gradients = take(channels * gradients);
  plan.pulls = take(plan.for_channel * sizeof(double) * channels * job.subcarriers);
  return plan;
}

void for_each_stage(const Job& job, const Plan& plan,
                    const std::function<bool(const Stage&)>& run) {
  Stage stage{};
  const auto step = [&](Step kind, int64_t tasks) {
    stage.step = kind;
    stage.tasks = tasks;
    return run(stage);
  };
  const auto enter = [&](int iteration) {
    stage.iteration = iteration;
    stage.now = coefficients_of(job, iteration);
    stage.next = coefficients_of(job, iteration + 1);
  };
  if (!step(Step::tables, 1)) return;
  for (; stage.first < job.problems; stage.first += stage.symbols) {
    const int64_t done = stage.first % job.block;
    const int64_t left = job.slices > 1 ? job.block - done : job.problems - stage.first;
    stage.symbols = std::min(job.chunk_size, left);
    stage.per_channel = std::min(stage.symbols, job.block);
    const int64_t channels = stage.symbols / stage.per_channel;
    const int64_t matrices = channels * plan.matrices, places = channels * job.subcarriers;
    stage.opens = !done;
    stage.backward = false;
    if (stage.opens && !(step(Step::measure, matrices) && step(Step::pool, channels) &&
                         step(Step::whiten, matrices))) {
      return;
    }
    for (int k = 0; k <= job.iterations; ++k) {
      enter(k);
      if (!step(Step::band, stage.symbols * job.subcarriers)) return;
      if (!step(Step::samples, stage.symbols * plan.columns)) return;
    }
    if (!plan.tapes) continue;

    stage.backward = true;
    for (int k = job.iterations; k >= 0; --k) {
      enter(k);
      if (!step(Step::samples, stage.symbols * plan.columns) || !step(Step::band, places)) return;
    }
    const bool closes = plan.for_channel && (stage.first + stage.symbols) % job.block == 0;
    if (closes && !(step(Step::whiten, places) && step(Step::pool, channels) &&
                    step(Step::measure, places))) {
      return;
    }
  }
}

}  // namespace cepfast
