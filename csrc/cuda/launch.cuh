// The kernel, and the choice of its team, memory and grid. Blocks share nothing that is written.
#pragma once

#include <algorithm>

#include "chunks.h"
#include "cuda/block_team.cuh"
#include "cuda/device.cuh"
#include "cuda/warp_team.cuh"
#include "describe.h"
#include "solvers/solvers.h"

namespace cepfast::cuda {

// Bytes that one block needs. `on_chip` must be in shared memory; the vectors and then the rows
// follow it there while they fit, and otherwise go to the block's part of the workspace.
struct Memory {
  size_t on_chip, vectors, rows;
  size_t shared, workspace;
};

template <class Kind, class Team>
__global__ void __launch_bounds__(Team::kMostThreads,
                                  Kind::tapes ? Team::kLeastTapedBlocks : Team::kLeastBlocks)
    solve(const __grid_constant__ Job job, const Memory memory, char* const workspace) {
  const auto place = [&](size_t offset) {
    return offset < memory.shared || !memory.workspace
               ? shared_memory + offset
               : workspace + blockIdx.x * memory.workspace + (offset - memory.shared);
  };
  Pool on_chip{shared_memory};
  Arena arena = Kind::template arena_for<Team>(job);
  arena.vectors.base = place(memory.on_chip);
  arena.rows.base = place(memory.on_chip + memory.vectors);
  Team team(arena, on_chip, job);
  typename Kind::template On<Team> solver(arena, job);

  for (int64_t index = blockIdx.x; index < job.chunks; index += gridDim.x) {
    team.chunk = chunk_at(job, index);
    for (team.problem = team.chunk.begin; team.problem < team.chunk.end; ++team.problem) {
      if (team.problem == team.chunk.begin || team.problem % job.block == 0) {
        team.load_channel();
        solver.prepare(team);
      }
      solver.solve(team);
    }
  }
}

template <class Kind, class Team>
Memory plan(const Job& job, const Device& device) {
  Pool on_chip;
  Arena arena = Kind::template arena_for<Team>(job);
  [[maybe_unused]] const Team team(arena, on_chip, job);
  [[maybe_unused]] const typename Kind::template On<Team> solver(arena, job);
  Memory memory{on_chip.used, arena.vectors.used, arena.rows.used, on_chip.used, 0};
  const size_t total = memory.on_chip + memory.vectors + memory.rows;
  if (total <= device.shared_limit) {
    memory.shared = total;
  } else if (memory.on_chip + memory.vectors <= device.shared_limit) {
    memory.shared += memory.vectors;
  }
  memory.workspace = total - memory.shared;
  return memory;
}

template <class Kind, class Team>
void launch_on(Job job, const Device& device, const Launch& launch) {
  const Memory memory = plan<Kind, Team>(job, device);

  // A few chunks for every block that the device can run at once.
  int64_t blocks = cut_for_blocks(job, int64_t{device.processors} * 64);
  char* workspace = nullptr;
  if (memory.workspace) {
    blocks = std::clamp<int64_t>(kMostWorkspace / memory.workspace, 1, blocks);
    workspace = static_cast<char*>(launch.allocate(blocks * memory.workspace));
  }

  const Grid grid{blocks, Team::threads_for(job, Kind::by_columns), memory.shared};
  start(solve<Kind, Team>, grid, device, launch, job, memory, workspace);
}

template <class T>
void launch_in(const Job& job, const Device& device, const Launch& launch) {
  const bool found = with_solver(job, [&](auto kind) {
    using Kind = decltype(kind);
    using Warp = WarpTeam<T>;
    using Real = std::conditional_t<Kind::in_double, double, T>;
    using Resident = BlockTeam<Real, T, true>;
    // Registers cannot be indexed by a column number that changes at run time, and are too few
    // for a channel that has been widened.
    if constexpr (!Kind::by_columns && !Kind::in_double) {
      if (job.users <= Warp::kMostUsers && job.antennas <= Warp::kMostAntennas) {
        return launch_on<Kind, Warp>(job, device, launch);
      }
    }
    const Memory memory = plan<Kind, Resident>(job, device);
    if (memory.on_chip + memory.vectors <= device.shared_limit) {
      return launch_on<Kind, Resident>(job, device, launch);
    }
    launch_on<Kind, BlockTeam<Real, T, false>>(job, device, launch);
  });
  if (!found) throw_unknown_kernel(job);
}

}  // namespace cepfast::cuda
