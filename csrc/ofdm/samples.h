// OFDM's step on one column of time samples. With band.h, the twin of cepfast/reference/ofdm.py.
//
// The correction of v is d = mu v + F^H (what the band step left), so only the occupied bins pass
// between the two steps.
#pragma once

#include "ofdm/transform.h"
#include "solvers/admm_rules.h"
#include "solvers/phase_grid.h"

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
      strain += advance(rule, panel + first, state + first, count);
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

  struct Point {
    C z, v;
    Real excess;
  };

  CEPFAST_INLINE Rule rule_for(int64_t symbol, int column) const {
    const Real one = splat<Real>(1), mu = splat<Real>(job.leakage_weight);
    if (!stage.iteration) {
      const Real turn = team.by_antenna(column, [](int n) { return stagger_of(n); });
      return {Real{}, Real{}, splat<Real>(job.iterations && !job.peak_limit ? -0x1p-8 : 0) * turn};
    }
    if (job.phase_bits) {
      const Real progress = splat<Real>(stage.iteration) / splat<Real>(job.iterations);
      const Real push = one + splat<Real>(kPush) * progress * progress;
      const Real step = splat<Real>(kGridStep) * push;
      return {Real{}, push - step * mu, -step};
    }
    Real eta = splat<Real>(job.peak_limit ? 2 - kDiscRho : 0), rho = splat<Real>(kDiscRho);
    if (!job.peak_limit && stage.iteration > 1) {
      T strain = 0;
      const T* const parts = this->strain(symbol, stage.iteration - 1);
      for (int i = 0; i < plan.columns; ++i) strain += parts[i];
      eta = eta_for(splat<Real>(strain), splat<Real>(job.antennas * job.fft_size));
    }
    if (!job.peak_limit) rho = rho_for(eta);
    return {eta, one - eta - rho * mu, -rho};
  }

  // From d in `samples` to the next v there. Returns the sum of |t| - 1.
  CEPFAST_OUTLINE Real advance(const Rule rule, C* samples, C* state, int count) const {
    const Job& call = job;
    const int size = job.fft_size;
    const auto target = [&](C z, C v, C d) {
      return mul_add(rule.of_z, z, mul_add(rule.of_v, v, rule.of_d * d));
    };
    Real strain{};
    // `split` gives z, v and |t| - 1 from t, which is cheaper than fetching two of them.
    const auto admm = [&](auto split) {
      team.each(count, [&](int i) {
        const Point old = split(state[i]);
        const C t = target(old.z, old.v, samples[i]);
        const Point now = split(t);
        state[i] = t;
        samples[i] = now.v;
        strain += now.excess;
      });
    };
    if (!stage.iteration) {
      team.each(count, [&](int i) {
        const C t = tangent(rule.of_d, samples[i]) - samples[i];
        const C z = call.phase_bits   ? into_hull(call, t)
                    : call.peak_limit ? into_disc(t)
                                      : safe_unit(t);
        samples[i] = state[i] = z;
        if (call.phase_bits) state[size + i] = z;
      });
    } else if (call.phase_bits) {
      team.each(count, [&](int i) {
        const C old = state[i], z = into_hull(call, target(old, state[size + i], samples[i]));
        state[i] = z;
        samples[i] = state[size + i] = mul_add(splat<Real>(kMomentum), z - old, z);
      });
    } else if (call.peak_limit) {
      admm([](C t) {
        const C z = into_disc(t);
        return Point{z, z - (t - z), Real{}};
      });
    } else {
      admm([](C t) {
        const C z = unit<true>(t);
        const Real excess = radial(t, z) - splat<Real>(1);
        return Point{z, mul_add(-multiplier_for(excess), z, z), excess};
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
      const C z = state[i];
      const C sent = job.phase_bits   ? unit(nearest_on_grid(job, z))
                     : job.peak_limit ? into_disc(z)
                                      : unit(z);
      team.write(x + 2 * this->times()[i] * job.arrays[kSignal].band, column, job.antennas,
                 amplitude * sent);
    });
    team.sync();
  }
};

}  // namespace cepfast::CEPFAST_TARGET
