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

  // sums[p] is the sum of (lambda_i + shift)^-(p + 1). Those are the Taylor coefficients of minus
  // the derivative of log det, as the shift falls by t, and det is the product of the pivots.
  //
  // A pivot is its value at t = 0 times 1 - a[0] t - a[1] t^2 - ..., and the inverse of that factor
  // is 1 + q[0] t + q[1] t^2 + .... No term is negative, so only the pivot itself can cancel.
  template <int N>
  CEPFAST_INLINE void resolvent(const Team& team, Real shift, Real (&sums)[N]) const {
    Real q[N] = {}, coupling{};
    CEPFAST_UNROLL
    for (int p = 0; p < N; ++p) sums[p] = Real{};
    CEPFAST_NO_UNROLL
    for (int k = 0; k < team.job.users; ++k) {
      const Real inverse = 1.0 / (team.peek(diagonal, k) + shift - coupling);
      const Real carried = coupling * inverse;
      Real a[N], own[N];
      CEPFAST_UNROLL
      for (int p = 0; p < N; ++p) {
        q[p] = a[p] = p ? carried * q[p] : mul_add(carried, q[p], inverse);
        own[p] = double(p + 1) * a[p];
        CEPFAST_UNROLL
        for (int i = 0; i < p; ++i) {
          q[p] = mul_add(a[i], q[p - 1 - i], q[p]);
          own[p] = mul_add(a[i], own[p - 1 - i], own[p]);
        }
        sums[p] += own[p];
      }
      coupling = team.peek(beside, k) * inverse;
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
