// What the steps of OFDM hand to each other, and the teams that take them.
//
// Both kinds of team have `Real`, as in solvers/team.h, and:
//
//   Cell, kCell                  kCell complex numbers, of adjacent antennas or users
//   number(i)                    this member's antenna or user in cell or column i
//   sync(), leads()              a barrier; true for one member
//   prefetch(cell)               a hint
//   reports, status              whether bad and unreachable problems are counted; the counts
//
// A team along the band holds whole cells of one subcarrier:
//
//   own(cell), fetch(cell)       this member's part of a cell; its value, for several uses
//   read(data, step, i, count)   cell i of a caller's array, with zeros past its end
//   total(a)                     the sum over the cell, as a scalar
//   member, kMembers             how a loop over scalars is shared
//   scalars, totals(sums, to)    room for 2 kMostUsers of them; eight sums over the cell, put there
//
// A team along the time holds a column: a cell on the CPU, and one antenna on the GPU.
//
//   kColumn, own(cell, column)   the antennas in a column; its part of a cell
//   panel, kTile                 plan.length entries; how many stay in the nearest cache
//   each(count, f)               f(i) for this member's share of a range, or of two with f(i, j)
//   total(a), first(a)           the sum over the members and the column; its first antenna's a
//   by_antenna(column, f)        f(n) for each antenna, as a Real
//   write(row, column, Nt, z)    to a time sample of x
#pragma once

#include "ofdm/plan.h"
#include "solvers/batch.h"

namespace cepfast::CEPFAST_TARGET {

// A step's view of the workspace. Channels and symbols are numbered within the wave.
template <class Team>
struct Workspace {
  using T = ScalarOf<typename Team::Real>;
  using Cell = typename Team::Cell;

  const Job& job;
  const Plan& plan;
  const Stage& stage;
  char* const base;

  template <class Value>
  CEPFAST_INLINE Value* at(size_t offset) const {
    return reinterpret_cast<Value*>(base + offset);
  }

  // Where each subcarrier is in a panel, and which time each place in a panel stands for.
  CEPFAST_INLINE int* bins() const { return at<int>(plan.places); }
  CEPFAST_INLINE int* times() const { return bins() + job.subcarriers; }

  // A matrix is one subcarrier of a channel. These are its |A|_F, its power of two, and how many
  // users are scheduled on it.
  CEPFAST_INLINE double* sizes(int64_t matrix) const { return at<double>(plan.sizes) + 3 * matrix; }

  // The mean |A|_F of a channel, and lambda over its square.
  CEPFAST_INLINE double* regularizer(int64_t channel) const {
    return at<double>(plan.regularizers) + 2 * channel;
  }

  // The conjugate of B = L^-1 A, where L L^H = A A^H + diag(lambda).
  CEPFAST_INLINE Cell* rows(int64_t matrix) const {
    return at<Cell>(plan.rows) + matrix * job.users * plan.antenna_cells;
  }

  // The conjugate of L^-1 diag(lambda)^(1/2), then a row with lambda^(-1/2), which has 0 for a user
  // who is not scheduled.
  CEPFAST_INLINE Cell* whitener(int64_t matrix) const {
    return at<Cell>(plan.whiteners) + matrix * (job.users + 1) * plan.user_cells;
  }

  // L^-1 s, as pairs. They are in the order of the band's tasks.
  CEPFAST_INLINE T* targets(int64_t task) const {
    return at<T>(plan.targets) + 2 * task * job.users;
  }

  // For each subcarrier, V on its way to the band step and the correction on its way back.
  CEPFAST_INLINE Cell* exchange(int64_t symbol, int cell) const {
    return at<Cell>(plan.exchange) + (symbol * plan.antenna_cells + cell) * plan.pitch;
  }

  // For each place in a panel, ADMM's t; on a grid, z and then v.
  CEPFAST_INLINE Complex<typename Team::Real>* state(int64_t task) const {
    return at<Complex<typename Team::Real>>(plan.state) + task * plan.state_length;
  }

  // Each column's sum of |t| - 1, in this iteration and the one before.
  CEPFAST_INLINE T* strain(int64_t symbol, int iteration) const {
    return at<T>(plan.strain) + (2 * symbol + iteration % 2) * plan.columns;
  }
};

}  // namespace cepfast::CEPFAST_TARGET
