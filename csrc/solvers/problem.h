// What every solver does first and last: read s and the start, check them, and write x.
#pragma once

#include "solvers/batch.h"

namespace cepfast::CEPFAST_TARGET {

template <class Team>
struct Problem {
  using Real = typename Team::Real;

  Complexes<Team, kUsers> s, r;     // symbols, and working space for a residual
  Complexes<Team, kAntennas> x, y;  // the iterate, and working space for A^H r
  Real symbol_scale;                // s here over s as given
  Real validity;                    // 0, or NaN where the input is not finite

  CEPFAST_HOST_TOO explicit Problem(Arena& arena) : s(arena), r(arena), x(arena), y(arena) {}

  // Leaves x0 in y, if there is one.
  CEPFAST_OUTLINE void load(Team& team) {
    // Symbols take A's power of two, up to a size at which squares of the gradient would overflow.
    // That far out of reach, the matched filter is the answer whatever their size.
    const Real shrink = splat<Real>(0x1p-10);
    const Real limit = splat<Real>(Range<Real>::wide ? 0x1p200 : 0x1p22);
    Real size[1];
    team.load(kSymbols, s);
    team.served = splat<Real>(team.job.users);
    if (team.may_idle) ignore_the_idle(team);
    team.sum_users(size, [&](int u, Real* sum) {
      sum[0] += mul_add(shrink, magnitude(s[u].re), shrink * magnitude(s[u].im));
    });
    symbol_scale = lesser(limit / greater(size[0], splat<Real>(Range<Real>::smallest)), team.sigma);
    team.for_users([&](int u) { s[u] = symbol_scale * s[u]; });
    validity = Real{} * size[0] + Real{} * team.sigma;

    if constexpr (Team::reports) {
      if (!team.job.quiet) team.report_out_of_reach(shortfall(team));
    }
    if (has(team.job, kStart)) {
      Real poison[1];
      team.load(kStart, y);
      team.sum_antennas(poison,
                        [&](int n, Real* sum) { sum[0] += radial(y[n], {Real{}, Real{}}); });
      validity += poison[0];
    }
    if constexpr (Team::reports) team.report_invalid(validity);
  }

  // Whether the user at index u is scheduled. It holds from `load` until r is next written.
  CEPFAST_INLINE auto serves(const Team& team, int u) const {
    return team.may_idle ? r[u].re > Real{} : team.number(kUsers, u) < splat<Real>(team.job.users);
  }

  // y = x0, or else the matched filter A^H s.
  CEPFAST_INLINE void default_start(Team& team) {
    if (!has(team.job, kStart)) team.adjoint(s, y);
  }

  CEPFAST_OUTLINE void start_from_y(Team& team) {
    team.for_antennas([&](int n) { x[n] = safe_unit(y[n]); });
  }

  // r = A v - s
  template <class Antennas>
  CEPFAST_INLINE void residual(Team& team, const Antennas& v) {
    team.multiply(v, r, &s);
  }

  // |A v - s|^2, leaving the residual in r.
  CEPFAST_OUTLINE Real cost(Team& team, const Complexes<Team, kAntennas>& v) {
    Real f[1];
    residual(team, v);
    team.sum_users(f, [&](int u, Real* sum) { sum[0] += norm(r[u]); });
    return f[0];
  }

  CEPFAST_OUTLINE void store(Team& team, bool on_circle = true) {
    const Real amplitude = splat<Real>(team.job.amplitude) + validity;
    team.for_antennas([&](int n) { y[n] = amplitude * (on_circle ? unit(x[n]) : x[n]); });
    team.store(kSignal, y);
  }

 private:
  // A user whose row is zero is not scheduled. Its symbol becomes zero, unless it is not finite.
  CEPFAST_INLINE void ignore_the_idle(Team& team) {
    Real count{};
    team.for_users([&](int u) { r[u] = {Real{}, Real{}}; });
    CEPFAST_NO_UNROLL
    for (int k = 0; k < team.job.users; ++k) {
      Real size[1];
      team.conj_row(k, y);
      team.sum_antennas(size, [&](int n, Real* sum) { sum[0] += norm(y[n]); });
      const Real heard = size[0] == Real{} ? Real{} : splat<Real>(1);
      team.set(r, k, Complex<Real>{heard, Real{}});
      count += heard;
    }
    team.for_users([&](int u) { s[u] = r[u].re * s[u]; });
    team.served = greater(count, splat<Real>(1));
  }

  // |s|^2 - |A^H s|_1, which proves s out of reach where it is positive. The product is spared for
  // symbols that are small beside a mean row of A.
  CEPFAST_INLINE Real shortfall(Team& team) {
    Real power[1], reach[1];
    team.sum_users(power, [&](int u, Real* sum) { sum[0] += norm(s[u]); });
    const Real row = team.energy * splat<Real>(team.job.antennas) / team.served;
    const auto large = power[0] + power[0] > row;
    if (!any(large)) return Real{};
    team.adjoint(s, y);
    team.sum_antennas(reach, [&](int n, Real* sum) { sum[0] += root(norm(y[n])); });
    return large ? splat<Real>(0.999) * power[0] - reach[0] : Real{};
  }
};

}  // namespace cepfast::CEPFAST_TARGET
