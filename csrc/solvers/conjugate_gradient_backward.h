// The backward pass of CEPNet and RMO-CG, derived in docs/backward.md. It runs one problem forward
// again onto a tape in scratch memory, then sweeps back. v_a is the cotangent of a.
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

  CEPFAST_HOST_TOO Tape(Arena& arena, const Job& job)
      : units(job.iterations),
        for_channel(has(job, kGradChannel)),
        for_residuals(for_channel || has(job, kGradLogScale)),
        left(arena, for_residuals ? 2 * units + 1 : 0),
        right(arena, for_channel ? 2 * units + 1 : units),
        g(arena, units),
        h(arena, units),
        d(arena, units),
        q(arena, units),
        steering(arena.rows.take<Unit<Real>>(units)) {}

  CEPFAST_INLINE void residual(Team& team, int k, const Complexes<Team, kUsers>& r) {
    if (for_residuals) team.for_users([&](int u) { left[units + k][u] = r[u]; });
  }
  CEPFAST_INLINE void gradient(int k, int n, Complex<Real> x, Complex<Real> y, Real gradient) {
    right[k][n] = x;
    g[k][n] = gradient;
    h[k][n] = radial(y, x);
  }
  CEPFAST_INLINE void direction(int k, int n, Real direction, Real shrink) {
    d[k][n] = direction;
    q[k][n] = shrink;
  }
  CEPFAST_INLINE void unit(Team& team, int k, const Unit<Real>& now) {
    team.publish(steering[k], now);
  }
};

template <class Team, bool learned>
struct ConjugateGradientBackward {
  using Real = typename Team::Real;

  ConjugateGradient<Team, learned> forward;
  Tape<Team> tape;
  Complexes<Team, kAntennas> start_slope;  // of the starting phase, over the vector m it came from
  Reals<Team, kAntennas> v_phase;
  Complexes<Team, kUsers> v_s;
  Reals<Team, kUsers> v_log_scale;

  CEPFAST_HOST_TOO ConjugateGradientBackward(Arena& arena, const Job& job)
      : forward(arena, job),
        tape(arena, job),
        start_slope(arena),
        v_phase(arena),
        v_s(arena),
        v_log_scale(arena) {}

  CEPFAST_INLINE void prepare(Team&) {}

  CEPFAST_INLINE void solve(Team& team) {
    Problem<Team>& problem = forward.problem;
    problem.load(team);
    problem.default_start(team);
    problem.start_from_y(team);
    team.for_antennas([&](int n) {
      const Real scale = squarable_scale(problem.y[n]);
      const Real length = radial(scale * problem.y[n], problem.x[n]);
      start_slope[n] = tangent(scale * inverse_or_zero(length), problem.x[n]);
    });
    forward.descend(team, tape.units, tape);
    team.sync();

    const Real scale = load_cotangent(team) + problem.validity;
    Real size[1], power[1];
    team.sum_antennas(size, [&](int n, Real* sum) {
      v_phase[n] = scale * tangential(problem.y[n], problem.x[n]);
      forward.g[n] = forward.d[n] = forward.q[n] = Real{};
      sum[0] += magnitude(v_phase[n]);
    });
    team.sum_users(power, [&](int u, Real* sum) {
      v_s[u] = {Real{}, Real{}};
      v_log_scale[u] = Real{};
      sum[0] += norm(problem.s[u]);
    });
    const Real noise = splat<Real>(64 * Range<Real>::epsilon * Range<Real>::epsilon) * team.energy *
                       (power[0] + team.energy) / splat<Real>(team.job.users);
    const Real ceiling = size[0] * splat<Real>(Range<Real>::wide ? 0x1p100 : 0x1p32);

    Real v_log_step{};
    CEPFAST_NO_UNROLL
    for (int k = tape.units - 1; k >= 0 && team.proceeds(); --k) {
      v_log_step += back_through_unit(team, k, noise, ceiling);
    }
    back_through_start(team);
    // With `normalize`, every step is in proportion to 1 / |A|_F^2.
    store(team,
          team.job.normalize ? -(v_log_step + v_log_step) * inverse_or_zero(team.energy) : Real{});
    team.sync();
  }

 private:
  // Leaves the cotangent of x in y, up to the factor that it returns.
  CEPFAST_INLINE Real load_cotangent(Team& team) {
    Problem<Team>& problem = forward.problem;
    if (has(team.job, kGradSignal)) {
      team.load(kGradSignal, problem.y);
      return splat<Real>(team.job.amplitude);
    }
    const Real per_user =
        splat<Real>(1) / splat<Real>(team.job.users) / problem.symbol_scale / problem.symbol_scale;
    team.add_weight_gradient(2 * tape.units, per_user * problem.cost(team, problem.x));
    team.adjoint(problem.r, problem.y);
    return per_user + per_user;
  }

  // Returns the cotangent of the logarithm of the step. A squared gradient under `noise` is
  // rounding error, and passes nothing back. The cotangents grow no further than `ceiling`.
  CEPFAST_INLINE Real back_through_unit(Team& team, int k, Real noise, Real ceiling) {
    // The forward pass is done with its vectors, so they carry their own cotangents.
    Problem<Team>& problem = forward.problem;
    auto &v_g = forward.g, &v_d = forward.d, &v_q = forward.q;
    auto &v_y = problem.y, &v_x = problem.x;
    auto& v_r = problem.r;

    // Unit 0 has beta = inverse_norm = 0, so what it takes for the unit before has no effect.
    const Unit<Real> now = tape.steering[k];
    const Real live = k == 0 ? splat<Real>(1) : now.norm > noise ? splat<Real>(1) : Real{};
    const int before = k ? k - 1 : 0;
    const auto x = tape.right[k];
    const auto g = tape.g[k], h = tape.h[k], d = tape.d[k], q = tape.q[k];
    const auto g_old = tape.g[before], d_old = tape.d[before], q_old = tape.q[before];

    enum { kStep, kBeta };
    Real sums[2];
    team.sum_antennas(sums, [&](int n, Real* sum) {
      const Real v_t = q[n] * q[n] * mul_add(-(now.step * d[n] * q[n]), v_q[n], v_phase[n]);
      v_d[n] = mul_add(now.step, v_t, v_d[n]);
      sum[kStep] = mul_add(v_t, d[n], sum[kStep]);
      sum[kBeta] = mul_add(v_d[n], q_old[n] * d_old[n], sum[kBeta]);
    });
    if constexpr (learned) {
      if (has(team.job, kGradWeights)) {
        team.add_weight_gradient(k, sums[kStep] * forward.step_scale(team));
        if (k) team.add_weight_gradient(tape.units + k - 1, live * sums[kBeta] * now.beta);
      }
    }

    const Real beta = live * now.weight * now.beta;
    const Real v_change = live * sums[kBeta] * now.weight * now.inverse_norm;
    const Real v_norm = -(v_change + v_change) * now.beta;  // twice the cotangent of |g_old|^2
    team.for_antennas([&](int n) {
      const Real pull = v_change * g[n], carried = beta * v_d[n];
      const Real total =
          live * mul_add(-v_change, q_old[n] * g_old[n], v_g[n] - v_d[n] + (pull + pull));
      v_g[n] = mul_add(-pull, q_old[n], v_norm * g_old[n]);
      v_q[n] = mul_add(-pull, g_old[n], carried * d_old[n]);
      v_d[n] = carried * q_old[n];
      v_phase[n] = mul_add(-total, h[n], v_phase[n]);
      v_y[n] = tangent(total, x[n]);
    });

    team.multiply(v_y, v_r);
    team.adjoint(v_r, v_x);
    Real size[1];
    team.sum_antennas(size, [&](int n, Real* sum) {
      v_phase[n] += tangential(v_x[n], x[n]);
      sum[0] += magnitude(v_phase[n]);
    });
    if (any(size[0] > ceiling)) {
      const Real shrink = size[0] > ceiling ? ceiling / size[0] : splat<Real>(1);
      team.for_antennas([&](int n) {
        v_phase[n] *= shrink;
        v_g[n] *= shrink;
        v_d[n] *= shrink;
        v_q[n] *= shrink;
      });
    }
    team.for_users([&](int u) { v_s[u] = v_s[u] - v_r[u]; });
    if (tape.for_residuals) {
      const auto r = tape.left[tape.units + k];
      team.for_users([&](int u) {
        v_log_scale[u] += radial(v_r[u], r[u] + r[u] + problem.s[u]);
        tape.left[k][u] = v_r[u];
      });
    }
    if (tape.for_channel) team.for_antennas([&](int n) { tape.right[tape.units + k][n] = v_y[n]; });
    return sums[kStep] * now.step;
  }

  CEPFAST_INLINE void back_through_start(Team& team) {
    Problem<Team>& problem = forward.problem;
    auto& v_m = problem.y;
    team.for_antennas([&](int n) { v_m[n] = v_phase[n] * start_slope[n]; });
    if (has(team.job, kGradStart)) team.store(kGradStart, v_m);
    if (has(team.job, kStart) || !(tape.for_residuals || has(team.job, kGradSymbols))) return;

    team.multiply(v_m, problem.r);
    team.for_users([&](int u) {
      v_s[u] = v_s[u] + problem.r[u];
      v_log_scale[u] += radial(problem.r[u], problem.s[u]);
      if (tape.for_channel) tape.left[2 * tape.units][u] = problem.s[u];
    });
    if (tape.for_channel) team.for_antennas([&](int n) { tape.right[2 * tape.units][n] = v_m[n]; });
  }

  // `v_energy` times A is the gradient of A through `normalize`.
  CEPFAST_INLINE void store(Team& team, Real v_energy) {
    const Job& job = team.job;
    Problem<Team>& problem = forward.problem;
    if (has(job, kGradSymbols)) {
      team.for_users([&](int u) { v_s[u] = problem.symbol_scale * v_s[u]; });
      team.store(kGradSymbols, v_s);
    }
    if (!tape.for_residuals) return;

    team.sync();
    CEPFAST_NO_UNROLL
    for (int v = 0; v < job.users && team.proceeds(tape.units); ++v) {
      team.conj_row(v, problem.x);
      if (has(job, kGradLogScale)) {
        Real energy[1];
        team.sum_antennas(energy, [&](int n, Real* sum) { sum[0] += norm(problem.x[n]); });
        team.set(v_log_scale, v, mul_add(v_energy, energy[0], team.get(v_log_scale, v)));
      }
      if constexpr (Team::differentiates_channel) {
        if (!tape.for_channel) continue;
        auto& row = problem.y;
        team.outer_row(tape.left, tape.right, 2 * tape.units + !has(job, kStart), v, row);
        team.for_antennas([&](int n) { row[n] = mul_add(v_energy, conj(problem.x[n]), row[n]); });
        team.store_channel_row(v, row);
      }
    }
    if (has(job, kGradLogScale)) team.store(kGradLogScale, v_log_scale);
  }
};

}  // namespace cepfast::CEPFAST_TARGET
