// What a backward pass keeps of each unit, while it runs one problem forward again.
#pragma once

#include "solvers/conjugate_gradient.h"

namespace cepfast::CEPFAST_TARGET {

// The gradient of A is the sum of the outer products left[i] right[i]^H:
//
//   i       0 ... K - 1   K ... 2K - 1   2K
//   left    v_r           r              s
//   right   x             v_y            v_m
//
// Only the rows that the wanted gradients read are kept.
template <class Team>
struct Tape {
  using Real = typename Team::Real;

  const int units;
  const bool for_channel, for_residuals;
  ComplexRows<Team, kUsers> left;
  ComplexRows<Team, kAntennas> right;
  RealRows<Team, kAntennas> g, h, d, q;  // h is the radial part of A^H r
  Unit<Real>* steering;
  int first = 0;  // the place of what the solver calls unit 0

  CEPFAST_HOST_TOO Tape(Arena& arena, const Job& job, int count)
      : units(count),
        for_channel(has(job, kGradChannel)),
        for_residuals(for_channel || has(job, kGradLogScale)),
        left(arena, for_residuals ? 2 * units + 1 : 0),
        right(arena, for_channel ? 2 * units + 1 : units),
        g(arena, units),
        h(arena, units),
        d(arena, units),
        q(arena, units),
        steering(arena.rows.take<Unit<Real>>(units)) {}

  CEPFAST_INLINE void go_to(int unit) { first = unit; }
  CEPFAST_INLINE void residual(Team& team, int k, const Complexes<Team, kUsers>& r) {
    if (for_residuals) team.for_users([&](int u) { left[units + first + k][u] = r[u]; });
  }
  CEPFAST_INLINE void gradient(int k, int n, Complex<Real> x, Complex<Real> y, Real gradient) {
    right[first + k][n] = x;
    g[first + k][n] = gradient;
    h[first + k][n] = radial(y, x);
  }
  CEPFAST_INLINE void direction(int k, int n, Real direction, Real shrink) {
    d[first + k][n] = direction;
    q[first + k][n] = shrink;
  }
  CEPFAST_INLINE void unit(Team& team, int k, const Unit<Real>& now) {
    team.publish(steering[first + k], now);
  }
};

}  // namespace cepfast::CEPFAST_TARGET
