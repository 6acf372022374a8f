// Back through spectrum.h. With S = Q T Q^H, a function of S is Q f(T) Q^H, and a resolvent of the
// tridiagonal T takes two passes over a matrix. So the whole costs two products with Q.
#pragma once

#include "solvers/spectrum.h"

namespace cepfast::CEPFAST_TARGET {

template <class Team>
struct SpectrumBackward {
  using Real = typename Team::Real;
  using C = Complex<Real>;
  using Matrix = ComplexRows<Team, kUsers>;  // by rows

  Matrix basis, term, total;  // Q^H; f(T) Q^H for one shift; its sum, and in the end Q times that

  CEPFAST_HOST_TOO SpectrumBackward(Arena& arena, int users)
      : basis(arena, users), term(arena, users), total(arena, users) {}

  CEPFAST_INLINE void begin(Team& team, Spectrum<Team>& spectrum) {
    CEPFAST_NO_UNROLL
    for (int k = 0; k < team.job.users; ++k) {
      team.for_users([&](int u) {
        basis[k][u] = {team.number(kUsers, u) == splat<Real>(k) ? splat<Real>(1) : Real{}, Real{}};
        total[k][u] = C{};
      });
    }
    reflect(team, spectrum, basis, false);
  }

  // Adds what the cotangents of `resolvent`'s sums pass to S. Returns what they pass to the shift,
  // from the users for whom `counts` holds.
  template <class Counts>
  CEPFAST_INLINE Real add(Team& team, Spectrum<Team>& spectrum, Real shift, const Real (&v_sums)[4],
                          Counts counts) {
    const int users = team.job.users;
    auto &lower = spectrum.v, &inverses = spectrum.w;  // T + shift = L D L^H
    Real coupling{};
    team.sync();
    CEPFAST_NO_UNROLL
    for (int k = 0; k < users; ++k) {
      const Real inverse = 1.0 / (team.peek(spectrum.diagonal, k) + shift - coupling);
      const Real square = team.peek(spectrum.beside, k);
      const C normal = team.peek(team.square[k], lesser(k + 1, users - 1));
      team.set(lower, k, -inverse * root(square) * unit(normal));
      team.set(inverses, k, C{inverse, Real{}});
      coupling = square * inverse;
      team.for_users([&](int u) { term[k][u] = C{}; });
    }
    team.sync();

    // Horner's rule for the sum of -p v_sums[p - 1] R^(p + 1).
    CEPFAST_NO_UNROLL
    for (int p = 4; p >= 0; --p) {
      const Real own = p == 4 ? v_sums[3] : p == 3 ? v_sums[2] : p == 2 ? v_sums[1] : v_sums[0];
      const Real factor = own * double(-p);
      CEPFAST_NO_UNROLL
      for (int k = 0; k < users; ++k) {
        const C l = k ? C{} - team.peek(lower, k - 1) : C{};
        const auto now = term[k], before = term[greater(k - 1, 0)], given = basis[k];
        team.for_users(
            [&](int u) { now[u] = mul_add(l, before[u], mul_add(factor, given[u], now[u])); });
      }
      CEPFAST_NO_UNROLL
      for (int k = users - 1; k >= 0; --k) {
        const C l = C{} - conj(team.peek(lower, k));
        const Real inverse = team.peek(inverses, k).re;
        const auto now = term[k], after = term[lesser(k + 1, users - 1)];
        team.for_users([&](int u) { now[u] = mul_add(l, after[u], inverse * now[u]); });
      }
    }

    Real trace[1];
    team.sum_users(trace, [&](int u, Real* sum) {
      Real own{};
      CEPFAST_NO_UNROLL
      for (int k = 0; k < users; ++k) {
        own += radial(term[k][u], basis[k][u]);
        total[k][u] = total[k][u] + term[k][u];
      }
      sum[0] += counts(u) ? own : Real{};
    });
    return trace[0];
  }

  // Leaves the cotangent of S in `total`.
  CEPFAST_INLINE void end(Team& team, Spectrum<Team>& spectrum) {
    reflect(team, spectrum, total, true);
  }

 private:
  // Multiplies by Q^H, or with `back` by Q.
  static CEPFAST_OUTLINE void reflect(Team& team, Spectrum<Team>& spectrum, Matrix matrix,
                                      bool back) {
    const int users = team.job.users;
    auto& overlap = spectrum.product;
    team.sync();
    CEPFAST_NO_UNROLL
    for (int i = 0; i + 1 < users; ++i) {
      const int k = back ? users - 2 - i : i;
      const auto normal = team.square[k];
      const Real beta = inverse_or_zero(root(team.peek(spectrum.beside, k)) *
                                        root(norm(team.peek(normal, k + 1))));
      team.for_users([&](int u) { overlap[u] = C{}; });
      CEPFAST_NO_UNROLL
      for (int j = k + 1; j < users; ++j) {
        const C entry = conj(team.peek(normal, j));
        const auto row = matrix[j];
        team.for_users([&](int u) { overlap[u] = mul_add(entry, row[u], overlap[u]); });
      }
      CEPFAST_NO_UNROLL
      for (int j = k + 1; j < users; ++j) {
        const C entry = -beta * team.peek(normal, j);
        const auto row = matrix[j];
        team.for_users([&](int u) { row[u] = mul_add(entry, overlap[u], row[u]); });
      }
    }
  }
};

}  // namespace cepfast::CEPFAST_TARGET
