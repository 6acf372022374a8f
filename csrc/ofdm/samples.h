// OFDM's step on one column of time samples. With band.h, the twin of cepfast/reference/ofdm.py.
//
// The correction of v is d = mu v + F^H (what the band step left), so only the occupied bins pass
// between the two steps.
#pragma once

#include "ofdm/transform.h"
#include "solvers/admm_rules.h"
#include "solvers/grid.h"

namespace cepfast::CEPFAST_TARGET {

template <class Team>
struct Samples : Transform<Team> {
  using Real = typename Team::Real;
  using T = ScalarOf<Real>;
  using C = Complex<Real>;
  using Transform<Team>::job;
  using Transform<Team>::plan;
  using Transform<Team>::stage;
  using Transform<Team>::team;

  CEPFAST_INLINE void run(int64_t task) const {
    if (stage.step == Step::tables) return this->make_tables();
    const int64_t symbol = task / plan.columns;
    const int column = static_cast<int>(task % plan.columns);
    auto* const exchange = this->exchange(symbol, column * Team::kColumn / Team::kCell);
    const int* const bins = this->bins();
    const bool last = stage.iteration == job.iterations;
    const Real unitary = inverse_root(splat<Real>(job.fft_size));
    C* const panel = team.panel;

    team.each(plan.length, [&](int i) { panel[i] = C{}; });
    team.sync();
    team.each(job.subcarriers,
              [&](int k) { panel[bins[k]] = unitary * team.own(exchange[k], column); });
    team.sync();

    const Rule rule = rule_for(symbol, column);
    C* const state = this->state(task);
    Real strain{}, poison{};
    this->round_trip(!last, [&](int first, int count) {
      poison += Real{} * panel[first].re;
      team.sync();
      strain += advance(rule, panel + first, state + 2 * first, count);
    });

    if (last) return store(symbol, column, state, poison);
    team.each(job.subcarriers,
              [&](int k) { team.own(exchange[k], column) = unitary * panel[bins[k]]; });
    const T sum = team.total(team.number(column) < splat<Real>(job.antennas) ? strain : Real{});
    if (team.leads()) this->strain(symbol, stage.iteration)[column] = sum;
    team.sync();
  }

 private:
  static constexpr double kDiscRho = 1.4;
  static constexpr double kGridStep = 1.3, kMomentum = 0.9, kPush = 0.2;

  // t = of_z z + of_v v + of_d (d - mu v). At the start, t = (j of_d - 1) d.
  struct Rule {
    Real of_z, of_v, of_d;
  };

  CEPFAST_INLINE Rule rule_for(int64_t symbol, int column) const {
    const Real one = splat<Real>(1), mu = splat<Real>(job.leakage_weight);
    if (!stage.iteration) {
      const Real turn = team.by_antenna(column, [](int n) { return stagger_of(n); });
      return {Real{}, Real{}, splat<Real>(job.iterations && !job.relaxed ? -0x1p-8 : 0) * turn};
    }
    if (job.phase_bits) {
      const Real progress = splat<Real>(stage.iteration) / splat<Real>(job.iterations);
      const Real push = one + splat<Real>(kPush) * progress * progress;
      const Real step = splat<Real>(kGridStep) * push;
      return {Real{}, push - step * mu, -step};
    }
    Real eta = splat<Real>(job.relaxed ? 2 - kDiscRho : 0), rho = splat<Real>(kDiscRho);
    if (!job.relaxed && stage.iteration > 1) {
      T strain = 0;
      const T* const parts = this->strain(symbol, stage.iteration - 1);
      for (int i = 0; i < plan.columns; ++i) strain += parts[i];
      eta = eta_for(splat<Real>(strain), splat<Real>(job.antennas * job.fft_size));
    }
    if (!job.relaxed) rho = rho_for(eta);
    return {eta, one - eta - rho * mu, -rho};
  }

  // From d in `samples` to the next z and v, with v left there. Returns the sum of |t| - 1.
  CEPFAST_OUTLINE Real advance(const Rule rule, C* samples, C* state, int count) const {
    const Job& call = job;
    Real strain{};
    const auto with = [&](auto from_t) {
      team.each(count, [&](int i) {
        C &z = state[2 * i], &v = state[2 * i + 1];
        const C next = from_t(i, z, v);
        samples[i] = v = next;
      });
    };
    const auto target = [&](int i, C z, C v) {
      return mul_add(rule.of_z, z, mul_add(rule.of_v, v, rule.of_d * samples[i]));
    };
    if (!stage.iteration) {
      with([&](int i, C& z, C) {
        const C t = tangent(rule.of_d, samples[i]) - samples[i];
        return z = call.phase_bits ? into_hull(call, t)
                   : call.relaxed  ? into_disc(t)
                                   : safe_unit(t);
      });
    } else if (call.phase_bits) {
      with([&](int i, C& z, C v) {
        const C old = z;
        z = into_hull(call, target(i, z, v));
        return mul_add(splat<Real>(kMomentum), z - old, z);
      });
    } else if (call.relaxed) {
      with([&](int i, C& z, C v) {
        const C t = target(i, z, v);
        z = into_disc(t);
        return z - (t - z);
      });
    } else {
      with([&](int i, C& z, C v) {
        const C t = target(i, z, v);
        z = unit<true>(t);
        const Real excess = radial(t, z) - splat<Real>(1);
        strain += excess;
        return mul_add(-multiplier_for(excess), z, z);
      });
    }
    return strain;
  }

  // `poison` is 0, or NaN where the input is not finite.
  CEPFAST_INLINE void store(int64_t symbol, int column, const C* state, Real poison) const {
    if constexpr (Team::reports) team.status.invalid += team.first(poison) != 0;
    const Real amplitude = splat<Real>(job.amplitude) + poison;
    T* const x = locate<T>(job, kSignal, stage.first + symbol);
    team.each(job.fft_size, [&](int i) {
      const C z = state[2 * i];
      const C sent = job.phase_bits ? unit(nearest_on_grid(job, z)) : job.relaxed ? z : unit(z);
      team.write(x + 2 * this->times()[i] * job.arrays[kSignal].band, column, job.antennas,
                 amplitude * sent);
    });
    team.sync();
  }
};

}  // namespace cepfast::CEPFAST_TARGET
