// Sums over the eigenvalues of a Hermitian matrix, without finding them. Householder reflections
// make the matrix tridiagonal once, and a shift then costs one pass along its diagonal.
#pragma once

#include "solvers/team.h"

namespace cepfast::CEPFAST_TARGET {

template <class Team>
struct Spectrum {
  using Real = typename Team::Real;
  using C = Complex<Real>;

  Complexes<Team, kUsers> v, w, next, product;
  Reals<Team, kUsers> diagonal, beside;  // beside[k] is the squared entry at k + 1, k

  CEPFAST_HOST_TOO explicit Spectrum(Arena& arena)
      : v(arena), w(arena), next(arena), product(arena), diagonal(arena), beside(arena) {}

  // Leaves the normal of reflection k in column k of team.square. A reflection subtracts v w^H + w
  // v^H, which is put off until the next one needs its product with the matrix, so that each makes
  // one pass over it.
  CEPFAST_INLINE void reduce(Team& team) {
    const int users = team.job.users;
    auto& S = team.square;
    team.for_users([&](int u) { v[u] = w[u] = product[u] = C{}; });
    CEPFAST_NO_UNROLL
    for (int k = 0; k < users; ++k) {
      const Real here = splat<Real>(k);
      Real squares[1];
      team.sync();
      team.sum_users(squares, [&](int u, Real* sum) {
        S[k][u] = reflected(team, S[k][u], v[u], w[u], k);
        next[u] = choose(team.number(kUsers, u) > here, S[k][u], C{});
        sum[0] += norm(next[u]);
      });
      team.set(diagonal, k, team.get(S[k], k).re);
      team.set(beside, k, squares[0]);
      if (k + 1 == users) break;

      const C first = team.get(next, k + 1);
      const Real length = root(squares[0]);
      const C turned = length * unit(first);
      const Real beta = inverse_or_zero(squares[0] + radial(turned, first));
      team.for_users([&](int u) {
        next[u] = choose(team.number(kUsers, u) == here + splat<Real>(1), first + turned, next[u]);
        S[k][u] = next[u];
      });
      team.sync();
      team.for_users_from(k + 1, [&](int u) {
        const C v_u{v[u].re, v[u].im}, w_u{w[u].re, w[u].im};
        C sum{};
        for (int j = k + 1; j < users; ++j) {
          const C entry = reflected(team, S[j][u], v_u, w_u, j);
          S[j][u] = entry;
          sum = mul_add(entry, team.peek(next, j), sum);
        }
        product[u] = beta * sum;
      });
      team.sync();

      Real overlap[1];
      team.sum_users(overlap, [&](int u, Real* sum) { sum[0] += radial(product[u], next[u]); });
      const Real share = splat<Real>(-0.5) * beta * overlap[0];
      team.for_users([&](int u) {
        v[u] = next[u];
        w[u] = choose(team.number(kUsers, u) > here, mul_add(share, next[u], product[u]), C{});
      });
    }
    team.sync();
  }

  // sums[p] is the sum of (lambda_i + shift)^-(p + 1). Those are the Taylor coefficients, but for
  // their signs, of the derivative of log det, and det is the product of the pivots d.
  template <int N>
  CEPFAST_INLINE void resolvent(const Team& team, Real shift, Real (&sums)[N]) const {
    Real inverse[N + 1] = {}, coupling{};
    CEPFAST_UNROLL
    for (int p = 0; p < N; ++p) sums[p] = Real{};
    CEPFAST_NO_UNROLL
    for (int k = 0; k < team.job.users; ++k) {
      Real d[N + 1];  // in powers of minus the change of the shift
      CEPFAST_UNROLL
      for (int p = 0; p <= N; ++p) {
        const Real own = p == 0 ? team.peek(diagonal, k) + shift : splat<Real>(p == 1 ? -1 : 0);
        d[p] = mul_add(-coupling, inverse[p], own);
      }
      inverse[0] = splat<Real>(1) / d[0];
      CEPFAST_UNROLL
      for (int p = 1; p <= N; ++p) {
        Real total{}, slope{};
        CEPFAST_UNROLL
        for (int i = 1; i <= p; ++i) {
          total = mul_add(d[i], inverse[p - i], total);
          slope = mul_add(splat<Real>(i) * d[i], inverse[p - i], slope);
        }
        inverse[p] = -total * inverse[0];
        sums[p - 1] -= slope;
      }
      coupling = team.peek(beside, k);
    }
  }

 private:
  // An entry of column j after the reflection that is pending.
  CEPFAST_INLINE C reflected(const Team& team, const C& entry, const C& v_u, const C& w_u,
                             int j) const {
    const C v_j = team.peek(v, j), w_j = team.peek(w, j);
    return mul_add(C{-w_j.re, w_j.im}, v_u, mul_add(C{-v_j.re, v_j.im}, w_u, entry));
  }
};

}  // namespace cepfast::CEPFAST_TARGET
