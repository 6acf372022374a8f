// ADMM on the circle, or on the disc for the lower bound: the twin of cepfast/reference/admm.py.
#pragma once

#include "solvers/conjugate_gradient.h"

namespace cepfast::CEPFAST_TARGET {

template <class Team>
struct Admm {
  using Real = typename Team::Real;

  ConjugateGradient<Team, false> polish;
  Complexes<Team, kAntennas> v;  // z - u
  Complexes<Team, kUsers> whitened;

  CEPFAST_HOST_TOO Admm(Arena& arena, const Job& job)
      : polish(arena, job), v(arena), whitened(arena) {}

  // G = (A A^H + diag(lambda))^-1, in team.square. The floor on lambda bounds the condition number
  // of the matrix with unit diagonal, so Gauss-Jordan elimination needs no pivoting.
  CEPFAST_INLINE void prepare(Team& team) {
    const int users = team.job.users;
    auto& G = team.square;
    const Real one = splat<Real>(1), lambda = regularizer(team);
    team.gram();
    for (int k = 0; k < users; ++k) {
      const Real row = team.get(G[k], k).re;
      const Real floor = splat<Real>(kFloor * (users + 8)) * row;
      team.set(G[k], k, Complex<Real>{row + greater(lambda, floor), Real{}});
    }
    for (int k = 0; k < users; ++k) {
      auto pivot = G[k];
      const Real inverse = one / greater(team.get(pivot, k).re, splat<Real>(0.5) * lambda);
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
    problem.load(team);
    if (!has(job, kStart)) {
      team.multiply_square(problem.s, whitened);
      team.adjoint(whitened, problem.y);
    }
    problem.start_from_y(team);
    if (!job.relaxed && job.iterations && !has(job, kStart)) stagger(team);
    const Real eta = iterate(team);

    if (job.polish) {
      NoTape tape;
      team.for_antennas([&](int n) { v[n] = z[n]; });
      CEPFAST_NO_UNROLL
      for (int half = 0; half < 2; ++half) {
        const Real limit = splat<Real>(half || !job.iterations ? 0 : 0.5);
        polish.descend(team, (job.polish + half) / 2, tape, Whitening{whitened, eta < limit});
      }
      undo_overshoot(team);
    }
    problem.store(team, !job.relaxed);
  }

 private:
  static constexpr double kFloor = Range<Real>::wide ? 1e-12 : 1e-6;

  // The polish's metric: G for the problems that are `easy`, and the identity for the others.
  struct Whitening {
    Complexes<Team, kUsers>& weighted;
    decltype(Real{} < Real{}) easy;

    template <class F>
    CEPFAST_INLINE void operator()(Team& team, const Complexes<Team, kUsers>& r, F use) const {
      if (any(easy)) team.multiply_square(r, weighted);
      team.for_users([&](int u) { weighted[u] = choose(easy, weighted[u], r[u]); });
      use(weighted);
    }
  };

  static CEPFAST_INLINE Real regularizer(const Team& team) {
    const Real relative = team.energy / splat<Real>(24 * team.job.users);
    const Real cap = splat<Real>(2) / splat<Real>(team.job.antennas) * team.sigma * team.sigma;
    const Real lambda =
        team.energy < splat<Real>(10 / kFloor / kFloor) * cap ? lesser(relative, cap) : relative;
    return lambda > Real{} ? lambda : splat<Real>(1);
  }

  // Returns the last eta. The multiplier is u = m z, with m real.
  CEPFAST_INLINE Real iterate(Team& team) {
    const Job& job = team.job;
    Problem<Team>& problem = polish.problem;
    auto &z = problem.x, &y = problem.y;
    auto& m = polish.g;
    const Real one = splat<Real>(1), antennas = splat<Real>(job.antennas);
    Real eta{};
    team.for_antennas([&](int n) {
      v[n] = z[n];
      m[n] = Real{};
    });

    CEPFAST_NO_UNROLL
    for (int k = 0; k < job.iterations && team.proceeds(); ++k) {
      const Real rho = mul_add(splat<Real>(-0.6), eta, splat<Real>(1.6));
      problem.residual(team, v);
      team.multiply_square(problem.r, whitened);
      team.adjoint(whitened, y);
      if (job.relaxed) {
        team.for_antennas([&](int n) {
          const Complex<Real> t = mul_add(-rho, y[n], z[n]);
          z[n] = inverse_root(greater(norm(t), one)) * t;
          v[n] = z[n] - (t - z[n]);
        });
        eta = one;
        continue;
      }
      Real strain[1];
      team.sum_antennas(strain, [&](int n, Real* sum) {
        const Complex<Real> t = mul_add(-rho, y[n], mul_add(eta - one, m[n], one) * z[n]);
        z[n] = unit<true>(t);
        const Real excess = team.number(kAntennas, n) < antennas ? radial(t, z[n]) - one : Real{};
        m[n] = greater(excess, splat<Real>(2.0 / 3) * excess);
        v[n] = mul_add(-m[n], z[n], z[n]);
        sum[0] += excess;
      });
      eta = clamp(mul_add(splat<Real>(10) / antennas, strain[0], splat<Real>(0.4)), 0, 1);
    }
    return eta;
  }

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
      team.for_antennas([&](int n) { x[n] = choose(better, v[n], x[n]); });
      least = better ? f : least;
    }
  }
};

}  // namespace cepfast::CEPFAST_TARGET
