// The two teams of OFDM and their launches: a warp for a subcarrier, and a block for an antenna.
// Within a launch, blocks write to nothing in common.
#include <algorithm>

#include "cuda/device.cuh"
#include "cuda/team_base.cuh"
#include "ofdm/schedule.h"
#include "ofdm/tasks.h"

namespace cepfast::cuda {
namespace {

constexpr int kMostThreads = 256;
static_assert(sizeof(Job) + sizeof(Plan) + sizeof(Stage) + 16 <= 4096,
              "before CUDA 12.1, that is all the room for a kernel's parameters");

template <class T>
struct Block {
  using Real = T;
  static constexpr int kCell = kWarp;
  static constexpr bool reports = false;

  struct Cell {
    Complex<T> lane[kWarp];
  };

  static CEPFAST_INLINE bool leads() { return threadIdx.x == 0; }
  static CEPFAST_INLINE T first(T a) { return a; }
  static CEPFAST_INLINE void prefetch(const void*) {}
};

template <class T>
struct AlongBand : Block<T> {
  using Cell = typename Block<T>::Cell;
  static constexpr int kMembers = kWarp;

  T* scalars;

  static CEPFAST_INLINE int member() { return threadIdx.x; }
  static CEPFAST_INLINE T number(int i) { return i * kWarp + member(); }
  static CEPFAST_INLINE void sync() { __syncwarp(); }
  static CEPFAST_INLINE Complex<T>& own(Cell& cell) { return cell.lane[member()]; }
  static CEPFAST_INLINE Complex<T> fetch(Cell& cell) { return own(cell); }

  template <class Value>
  static CEPFAST_INLINE Value total(Value a) {
    return warp_sum(a);
  }

  static CEPFAST_INLINE Complex<T> read(const T* data, int64_t step, int i, int count) {
    const int n = i * kWarp + member();
    return n < count ? reinterpret_cast<const Complex<T>*>(data)[n * step] : Complex<T>{0, 0};
  }

  static CEPFAST_INLINE void write(T* data, int i, int count, Complex<T> z) {
    if (const int n = i * kWarp + member(); n < count) reinterpret_cast<Complex<T>*>(data)[n] = z;
  }

  static CEPFAST_INLINE Complex<T> entry(const Cell* cells, int n) {
    return cells[n / kWarp].lane[n % kWarp];
  }

  // In each of three rounds a lane hands over half of its sums, so lane l ends with sum l % 8.
  static CEPFAST_INLINE void totals(T (&sums)[8], T* to) {
    CEPFAST_UNROLL
    for (int half = 4; half > 0; half /= 2) {
      const bool upper = member() & half;
      CEPFAST_UNROLL
      for (int i = 0; i < half; ++i) {
        const T kept = upper ? sums[i + half] : sums[i], given = upper ? sums[i] : sums[i + half];
        sums[i] = kept + __shfl_xor_sync(kAllLanes, given, half);
      }
    }
    const T sum = warp_sum(sums[0], kWarp - 8);
    sync();
    if (member() < 8) to[member()] = sum;
    sync();
  }
};

template <class T>
struct AlongTime : Block<T> {
  static constexpr int kColumn = 1, kTile = 0;

  Complex<T>* panel;
  T* warp_sums;

  static CEPFAST_INLINE T number(int column) { return column; }
  static CEPFAST_INLINE void sync() { __syncthreads(); }

  static CEPFAST_INLINE Complex<T>& own(typename Block<T>::Cell& cell, int column) {
    return cell.lane[column % kWarp];
  }

  template <class F>
  static CEPFAST_INLINE void each(int count, F f) {
    CEPFAST_NO_UNROLL
    for (int i = threadIdx.x; i < count; i += blockDim.x) f(i);
  }

  template <class F>
  static CEPFAST_INLINE void each(int outer, int inner, F f) {
    each(outer * inner, [&](int i) { f(i / inner, i % inner); });
  }

  CEPFAST_INLINE T total(T a) const {
    T values[1] = {a};
    block_sum(values, warp_sums);
    return values[0];
  }

  template <class F>
  static CEPFAST_INLINE T by_antenna(int column, F f) {
    return f(column);
  }

  static CEPFAST_INLINE Complex<T> read(const T* row, int64_t step, int column, int) {
    return reinterpret_cast<const Complex<T>*>(row)[column * step];
  }

  static CEPFAST_INLINE void write(T* row, int column, int, Complex<T> z) {
    reinterpret_cast<Complex<T>*>(row)[column] = z;
  }
};

template <class T>
__global__ void __launch_bounds__(kWarp, 12)
    along_band(const __grid_constant__ Job job, const __grid_constant__ Plan plan,
               const __grid_constant__ Stage stage, char* const workspace) {
  AlongBand<T> team{{}, reinterpret_cast<T*>(shared_memory)};
  BandBackward<AlongBand<T>> band{{{job, plan, stage, workspace}, team}};
  for (int64_t task = blockIdx.x; task < stage.tasks; task += gridDim.x) {
    run_along_band(band, task);
    team.sync();
  }
}

constexpr size_t kSumBytes = kMostThreads / kWarp * sizeof(double);

// A panel that is too long for shared memory lies after the workspace. Only complex64 has a kernel
// that knows it to be on chip, and so has no generic addresses.
template <class T, bool known_on_chip>
__global__ void __launch_bounds__(kMostThreads, 2)
    along_time(const __grid_constant__ Job job, const __grid_constant__ Plan plan,
               const __grid_constant__ Stage stage, char* const workspace, const bool on_chip) {
  char* const panel = known_on_chip || on_chip
                          ? shared_memory + kSumBytes
                          : workspace + plan.bytes + blockIdx.x * plan.panel_bytes;
  AlongTime<T> team{{}, reinterpret_cast<Complex<T>*>(panel), reinterpret_cast<T*>(shared_memory)};
  const SamplesBackward<AlongTime<T>> samples{{{{job, plan, stage, workspace}, team}}};
  for (int64_t task = blockIdx.x; task < stage.tasks; task += gridDim.x)
    run_along_time(samples, task);
}

template <class T>
void run_in(Job job, const Device& device, const Launch& launch) {
  const Plan plan = make_plan(job, {kWarp, 1, kMostWorkspace});
  const bool on_chip = kSumBytes + plan.panel_bytes <= device.shared_limit;
  const int64_t most_blocks = int64_t{device.processors} * 256;
  const int64_t panels =
      on_chip ? 0 : std::min<int64_t>(4 * device.processors, job.chunk_size * plan.columns);
  char* const workspace =
      static_cast<char*>(launch.allocate(plan.bytes + panels * plan.panel_bytes));
  const int threads =
      std::min(kMostThreads, (plan.length / 4 / kWarp + (plan.length < 4 * kWarp)) * kWarp);

  for_each_stage(job, plan, [&](const Stage& stage) {
    const auto queue = [&](auto kernel, int64_t blocks, int size, size_t shared, auto... more) {
      start(kernel, {std::min(blocks, stage.tasks), size, shared}, device, launch, job, plan, stage,
            workspace, more...);
    };
    if (stage.step != Step::samples && stage.step != Step::tables) {
      queue(along_band<T>, most_blocks, kWarp, 2 * (job.users + 3) * sizeof(T));
    } else if (on_chip) {
      queue(along_time<T, sizeof(T) == 4>, most_blocks, threads, kSumBytes + plan.panel_bytes,
            true);
    } else {
      queue(along_time<T, false>, panels, threads, kSumBytes, false);
    }
    return true;
  });
}

}  // namespace

void launch_ofdm(const Job& job, const Device& device, const Launch& launch) {
  job.wide ? run_in<double>(job, device, launch) : run_in<float>(job, device, launch);
}

}  // namespace cepfast::cuda
