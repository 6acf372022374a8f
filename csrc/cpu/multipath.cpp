// Built once, for the baseline instruction set, so that CEPFAST_ISA does not change a draw.
#include "cpu/multipath.h"

#include <algorithm>
#include <atomic>

#include "cpu/threads.h"

namespace cepfast::cpu {
namespace {

constexpr int kPathsAtOnce = 8;
constexpr int64_t kRowsAtOnce = 256;

// Each lane is a row.
template <class T>
void sum_rows(const Multipath& channel, int64_t begin, int64_t end) {
  typedef T V __attribute__((vector_size(16)));
  constexpr int kLanes = sizeof(V) / sizeof(T);
  const T* paths = static_cast<const T*>(channel.paths);
  const int64_t antennas = channel.antennas;
  for (int64_t row = begin; row < end; row += kLanes) {
    const int lanes = static_cast<int>(std::min<int64_t>(kLanes, end - row));
    T* out = static_cast<T*>(channel.rows) + 2 * row * antennas;
    for (int64_t first = 0; first < channel.count_paths; first += kPathsAtOnce) {
      V state[4][kPathsAtOnce] = {};
      for (int part = 0; part < 4; ++part) {
        for (int p = 0; p < kPathsAtOnce && first + p < channel.count_paths; ++p) {
          const T* from = paths + (part * channel.count_paths + first + p) * channel.count_rows;
          for (int i = 0; i < lanes; ++i) state[part][p][i] = from[row + i];
        }
      }
      for (int64_t n = 0; n < antennas; ++n) {
        V sum_re{}, sum_im{};
#pragma GCC unroll 8
        for (int p = 0; p < kPathsAtOnce; ++p) {
          const V re = state[0][p], im = state[1][p];
          sum_re += re;
          sum_im += im;
          state[0][p] = re * state[2][p] - im * state[3][p];
          state[1][p] = re * state[3][p] + im * state[2][p];
        }
#pragma GCC unroll 4
        for (int i = 0; i < kLanes; ++i) {
          if (i >= lanes) break;
          T* entry = out + 2 * (i * antennas + n);
          entry[0] = first ? entry[0] + sum_re[i] : sum_re[i];
          entry[1] = first ? entry[1] + sum_im[i] : sum_im[i];
        }
      }
    }
  }
}

}  // namespace

void sum_paths(const Multipath& channel, int threads, Watch& watch) {
  std::atomic<int64_t> next{0};
  const auto work = [&](int) {
    for (int64_t row; (row = next.fetch_add(kRowsAtOnce)) < channel.count_rows;) {
      if (watch.stopped()) return;
      const int64_t end = std::min(row + kRowsAtOnce, channel.count_rows);
      channel.wide ? sum_rows<double>(channel, row, end) : sum_rows<float>(channel, row, end);
    }
  };
  in_parallel(static_cast<int>(std::min<int64_t>(threads, channel.count_rows / kRowsAtOnce + 1)),
              work);
}

}  // namespace cepfast::cpu
