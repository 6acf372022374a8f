// Keeps each user inside its decision region: the twin of cepfast/reference/margin.py.
#pragma once

#include "solvers/phase_grid.h"
#include "solvers/problem.h"
#include "solvers/whitening.h"

namespace cepfast::CEPFAST_TARGET {

template <class Team>
struct Margin {
  using Real = typename Team::Real;
  using C = Complex<Real>;

  Problem<Team> problem;
  Complexes<Team, kAntennas> v;
  Complexes<Team, kUsers> whitened, w, w_ahead;
  // For QAM, the least and the most that the parts of a harmless miss may be. For PSK, the inward
  // normals of the two boundaries.
  Complexes<Team, kUsers> first, second;

  CEPFAST_HOST_TOO Margin(Arena& arena, const Job&)
      : problem(arena),
        v(arena),
        whitened(arena),
        w(arena),
        w_ahead(arena),
        first(arena),
        second(arena) {}

  CEPFAST_INLINE void prepare(Team& team) {
    const bool coarse = team.job.phase_bits && team.job.phase_bits <= kMostCoarseBits;
    whiten(team, splat<Real>(coarse ? kCoarseDamping : kFineDamping) * regularizer(team));
  }

  CEPFAST_INLINE void solve(Team& team) {
    const Job& job = team.job;
    auto &z = problem.x, &y = problem.y;
    problem.load(team);
    find_boundaries(team);
    if (has(job, kStart)) {
      problem.start_from_y(team);
    } else {
      team.multiply_square(problem.s, whitened);
      team.adjoint(whitened, y);
      team.for_antennas([&](int i) {
        const Real turn = team.by_antenna(i, [](int n) { return stagger_of(n); });
        z[i] = near(job, y[i] + tangent(splat<Real>(0x1p-8) * turn, y[i]));
      });
    }
    iterate(team);
    if (job.phase_bits) sweep(team);
    if (has(job, kStart)) keep_the_better(team);
    problem.store(team);
  }

 private:
  static constexpr int kMostCoarseBits = 4, kCoarseDamping = 24, kFineDamping = 48;
  static constexpr double kStep = 1.2, kMomentum = 0.95, kPush = 0.2;

  static CEPFAST_INLINE C near(const Job& job, C z) {
    if (job.phase_bits > kMostCoarseBits) return into_disc(z);  // which is all but the hull
    return job.phase_bits ? into_hull(job, z) : unit<true>(z);
  }

  // Symbols that are off the constellation make the problem invalid.
  CEPFAST_INLINE void find_boundaries(Team& team) {
    constexpr double kTolerance = 2.1e-3;  // a little more than Python's, which names the cause
    const Job& job = team.job;
    const auto& s = problem.s;
    const Real one = splat<Real>(1), unscale = one / problem.symbol_scale;
    const Real distance = root(splat<Real>(job.margin)), users = splat<Real>(job.users);
    Real misfits[1];
    if (job.psk) {
      const Real cosine = root(splat<Real>(1 - job.margin));
      team.for_users([&](int u) {
        C power = unscale * s[u];
        first[u] = mul_add(distance, power, tangent(cosine, power));
        second[u] = mul_add(distance, power, tangent(-cosine, power));
        CEPFAST_NO_UNROLL
        for (int i = 0; i < job.symbol_bits; ++i) power = mul_add(power, power, C{Real{}, Real{}});
        whitened[u] = power;
      });
      const C turn = team.get(whitened, 0);
      const Real most = splat<Real>(2 * kTolerance * (1 << job.symbol_bits));
      team.sum_users(misfits, [&](int u, Real* sum) {
        const Real error = magnitude(root(norm(unscale * s[u])) - one);
        const auto off =
            (error > splat<Real>(kTolerance)) | (norm(whitened[u] - turn) > most * most);
        sum[0] += off & (team.number(kUsers, u) < users) ? one : Real{};
      });
    } else {
      const int levels = 1 << job.symbol_bits / 2;
      const Real outer = splat<Real>(levels - 2) * distance,
                 far = splat<Real>(Range<Real>::largest);
      const auto error = [&](Real part) {
        part = magnitude(part);
        CEPFAST_NO_UNROLL
        for (int i = levels / 2; i > 1; i /= 2) part = magnitude(part - splat<Real>(i) * distance);
        return magnitude(part - distance);
      };
      team.sum_users(misfits, [&](int u, Real* sum) {
        const C a = unscale * s[u];
        first[u] = {a.re < -outer ? -far : Real{}, a.im < -outer ? -far : Real{}};
        second[u] = {a.re > outer ? far : Real{}, a.im > outer ? far : Real{}};
        const auto off = greater(error(a.re), error(a.im)) > splat<Real>(kTolerance);
        sum[0] += off & (team.number(kUsers, u) < users) ? one : Real{};
      });
    }
    const Real validity = misfits[0] > Real{} ? splat<Real>(NAN) : Real{};
    if constexpr (Team::reports) team.report_invalid(validity);
    problem.validity += validity;
  }

  // The nearest miss that brings user u no nearer to a boundary.
  CEPFAST_INLINE C harmless(bool psk, int u, C r) const {
    if (!psk) {
      return {lesser(greater(r.re, first[u].re), second[u].re),
              lesser(greater(r.im, first[u].im), second[u].im)};
    }
    const Real a = radial(r, first[u]), b = radial(r, second[u]);
    const C edge = choose(a < b, C{first[u].im, -first[u].re}, C{-second[u].im, second[u].re});
    return choose(lesser(a, b) < Real{}, greater(radial(r, edge), Real{}) * edge, r);
  }

  CEPFAST_INLINE Real loss(bool psk, int u, C r) const {
    if (!psk) return norm(r - harmless(false, u, r));
    return norm(C{lesser(radial(r, first[u]), Real{}), lesser(radial(r, second[u]), Real{})});
  }

  // Projected gradients with momentum, on z and on the harmless miss w that it aims at.
  CEPFAST_INLINE void iterate(Team& team) {
    const Job& job = team.job;
    auto &z = problem.x, &y = problem.y;
    auto& r = problem.r;
    const Real step = splat<Real>(kStep), momentum = splat<Real>(kMomentum);
    team.for_antennas([&](int n) { v[n] = z[n]; });
    team.for_users([&](int u) { w_ahead[u] = w[u] = C{Real{}, Real{}}; });
    CEPFAST_NO_UNROLL
    for (int k = 1; k <= job.iterations && team.proceeds(); ++k) {
      const Real progress = splat<Real>(job.phase_bits ? k : 0) / splat<Real>(job.iterations);
      const Real push = mul_add(splat<Real>(kPush) * progress, progress, splat<Real>(1));
      problem.residual(team, v);
      team.for_users([&](int u) { r[u] = r[u] - w_ahead[u]; });
      team.multiply_square(r, whitened);
      team.adjoint(whitened, y);
      team.for_users([&](int u) {
        const C next = harmless(job.psk, u, mul_add(step * team.spare(u), whitened[u], w_ahead[u]));
        w_ahead[u] = mul_add(momentum, next - w[u], next);
        w[u] = next;
      });
      team.for_antennas([&](int n) {
        const C next = near(job, push * mul_add(-step, y[n], v[n]));
        v[n] = mul_add(momentum, next - z[n], next);
        z[n] = next;
      });
    }
  }

  // Each antenna in turn takes a step either way round the grid, if that lowers the loss.
  CEPFAST_INLINE void sweep(Team& team) {
    const Job& job = team.job;
    auto &z = problem.x, &swept = problem.y;
    auto& r = problem.r;
    const bool psk = job.psk;
    // The two steps are the tangent times plus and minus the sine, and z times the cosine less 1.
    const double half_sine = job.turns[job.phase_bits - 1][1];
    const Real along = splat<Real>(-2 * half_sine * half_sine);
    const Real across = splat<Real>(job.phase_bits > 1 ? job.turns[job.phase_bits - 2][1] : 0);
    team.for_antennas([&](int n) { swept[n] = z[n] = nearest_on_grid(job, z[n]); });
    Real least = loss_of(team, z);

    // Where much of s is missing, PSK needs amplitude more than phase, and the loss is the distance
    // to the harmless misses. For QAM it is that anyway.
    const auto distance = [&](int u, C miss) { return norm(miss - harmless(true, u, miss)); };
    Real sizes[2] = {};
    if (psk) {
      team.sum_users(sizes, [&](int u, Real* sum) {
        sum[0] += distance(u, r[u]);
        sum[1] += norm(problem.s[u]);
      });
    }
    const auto far = splat<Real>(8) * sizes[0] > sizes[1];
    const bool some_far = any(far);
    least = far ? sizes[0] : least;
    const auto cost = [&](int u, C miss) {
      const Real usual = loss(psk, u, miss);
      return some_far ? (far ? distance(u, miss) : usual) : usual;
    };

    CEPFAST_NO_UNROLL
    for (int round = 0; round < job.phase_sweeps && team.proceeds(); ++round) {
      team.sync();
      CEPFAST_NO_UNROLL
      for (int n = 0; n < job.antennas; ++n) {
        const auto a = team.column(n);
        const C old = team.peek(z, n);
        Real losses[2];
        team.sum_users(losses, [&](int u, Real* sum) {
          const C sent = mul_add(a[u], old, C{Real{}, Real{}});
          const C middle = mul_add(along, sent, r[u]), side = tangent(across, sent);
          sum[0] += cost(u, middle + side);
          sum[1] += cost(u, middle - side);
        });
        const Real best = lesser(losses[0], losses[1]);
        const auto moves = best < splat<Real>(1 - 0x1p-16) * least;
        if (any(moves)) {
          const C step =
              mul_add(along, old, tangent(losses[0] <= losses[1] ? across : -across, old));
          const C change = choose(moves, step, C{Real{}, Real{}});
          team.for_users([&](int u) { r[u] = mul_add(a[u], change, r[u]); });
          team.set(swept, n, old + change);
          least = moves ? best : least;
        }
      }
      team.sync();
      team.for_antennas([&](int n) { swept[n] = z[n] = nearest_on_grid(job, swept[n]); });
    }
  }

  // Leaves the residual in r.
  CEPFAST_OUTLINE Real loss_of(Team& team, const Complexes<Team, kAntennas>& x) {
    Real total[1];
    problem.residual(team, x);
    team.sum_users(total, [&](int u, Real* sum) { sum[0] += loss(team.job.psk, u, problem.r[u]); });
    return total[0];
  }

  CEPFAST_INLINE void keep_the_better(Team& team) {
    const Job& job = team.job;
    auto& z = problem.x;
    team.load(kStart, v);
    team.for_antennas(
        [&](int n) { v[n] = job.phase_bits ? nearest_on_grid(job, v[n]) : safe_unit(v[n]); });
    const auto improved = loss_of(team, z) < loss_of(team, v);
    team.for_antennas([&](int n) { z[n] = choose(improved, z[n], v[n]); });
  }
};

}  // namespace cepfast::CEPFAST_TARGET
