// ADMM on the circle, or on the disc for the lower bound: the twin of cepfast/reference/admm.py.
#pragma once

#include "solvers/conjugate_gradient.h"

namespace cepfast::CEPFAST_TARGET {

template <class Team>
struct Admm {
  using Real = typename Team::Real;

  ConjugateGradient<Team, false> polish;
  Complexes<Team, kAntennas> v;  // z - u; the multiplier u is needed nowhere else
  Complexes<Team, kUsers> whitened;

  CEPFAST_HOST_TOO Admm(Arena& arena, const Job& job)
      : polish(arena, job), v(arena), whitened(arena) {}

  // G = (A A^H + lambda I)^-1, in team.square. Lambda holds the condition number under 24 Nu + 1,
  // so Gauss-Jordan elimination is accurate without pivoting, and A needs no whitened copy.
  CEPFAST_INLINE void prepare(Team& team) {
    const int users = team.job.users;
    auto& G = team.square;
    const Real one = splat<Real>(1);
    const Real lambda = team.energy > Real{} ? team.energy / splat<Real>(24 * users) : one;
    CEPFAST_NO_UNROLL
    for (int k = 0; k < users; ++k) {
      auto column = G[k];
      team.conj_row(k, v);
      const int first = team.multiply_from(k, v, column);
      for (int j = 0; j < first; ++j) team.set(column, j, conj(team.get(G[j], k)));
      team.set(column, k, Complex<Real>{team.get(column, k).re + lambda, Real{}});
    }
    for (int k = 0; k < users; ++k) {
      auto pivot = G[k];
      const Real inverse = one / team.get(pivot, k).re;
      team.for_users([&](int i) { pivot[i] = inverse * pivot[i]; });
      for (int j = 0; j < users; ++j) {
        if (j == k) continue;
        auto column = G[j];
        const Complex<Real> entry = team.get(column, k), factor{-entry.re, -entry.im};
        team.for_users([&](int i) { column[i] = mul_add(factor, pivot[i], column[i]); });
        team.set(column, k, inverse * factor);
      }
      team.set(pivot, k, Complex<Real>{inverse, Real{}});
    }
  }

  CEPFAST_INLINE void solve(Team& team) {
    const Job& job = team.job;
    Problem<Team>& problem = polish.problem;
    auto& z = problem.x;
    auto& y = problem.y;
    const bool on_circle = !job.relaxed;

    problem.load(team);
    if (!has(job, kStart)) {
      team.multiply_square(problem.s, whitened);
      team.adjoint(whitened, y);
    }
    problem.start_from_y(team);
    if (on_circle && job.iterations && !has(job, kStart)) stagger(team);
    team.for_antennas([&](int n) { v[n] = z[n]; });

    CEPFAST_NO_UNROLL
    for (int k = 0; k < job.iterations && team.proceeds(); ++k) {
      const Real rho = splat<Real>(k == 0 ? ScalarOf<Real>(1.8) : 1);
      problem.residual(team, v);
      team.multiply_square(problem.r, whitened);
      team.adjoint(whitened, y);
      const auto update = [&](auto project) {
        team.for_antennas([&](int n) {
          const Complex<Real> sum = mul_add(-rho, y[n], z[n]);  // w + u
          const Complex<Real> next = project(sum), u = sum - next;
          z[n] = next;
          v[n] = next - u;
        });
      };
      if (on_circle) {
        update([](Complex<Real> a) { return unit(a); });
      } else {
        update([](Complex<Real> a) { return inverse_root(greater(norm(a), splat<Real>(1))) * a; });
      }
    }

    if (job.polish) {
      NoTape tape;
      team.for_antennas([&](int n) { v[n] = z[n]; });
      polish.descend(team, job.polish, tape);
      undo_overshoot(team);
    }
    problem.store(team, on_circle);
  }

 private:
  CEPFAST_INLINE void stagger(Team& team) {
    auto& z = polish.problem.x;
    team.for_antennas([&](int i) {
      const Real t = team.by_antenna(i, [](int n) { return 2 * (n * 39 % 64) - 63; });
      z[i] = unit(z[i] + tangent(splat<Real>(0x1p-8) * t, z[i]));
    });
  }

  // Where much of s is still missing, takes the point before the polish (in v) or the plain start
  // if either is clearly better.
  CEPFAST_INLINE void undo_overshoot(Team& team) {
    Problem<Team>& problem = polish.problem;
    auto& x = problem.x;
    Real least = problem.cost(team, x), power[1];
    team.sum_users(power, [&](int u, Real* sum) { sum[0] += norm(problem.s[u]); });
    const auto far = splat<Real>(16) * least > power[0];
    if (!any(far)) return;
    CEPFAST_NO_UNROLL
    for (int candidate = 0; candidate < 2; ++candidate) {
      if (candidate) {
        if (has(team.job, kStart)) team.load(kStart, problem.y);
        problem.default_start(team);
        team.for_antennas([&](int n) { v[n] = safe_unit(problem.y[n]); });
      }
      const Real f = problem.cost(team, v);
      const Real margin = splat<Real>(64 * Range<Real>::epsilon) * (least + power[0]);
      const auto better = far & (f + margin < least);
      team.for_antennas(
          [&](int n) { x[n] = {better ? v[n].re : x[n].re, better ? v[n].im : x[n].im}; });
      least = better ? f : least;
    }
  }
};

}  // namespace cepfast::CEPFAST_TARGET
