// The list of solvers. Each is built from (Arena&, const Job&), and has `prepare(team)` for the
// work that belongs to a channel and `solve(team)` for a problem.
#pragma once

#include "solvers/admm.h"
#include "solvers/conjugate_gradient_backward.h"
#include "solvers/sequential.h"

namespace cepfast::CEPFAST_TARGET {

template <class Team>
using Cepnet = ConjugateGradient<Team, true>;
template <class Team>
using RmoCg = ConjugateGradient<Team, false>;
template <class Team>
using CepnetBackward = ConjugateGradientBackward<Team, true>;
template <class Team>
using RmoCgBackward = ConjugateGradientBackward<Team, false>;

template <template <class> class Solver, bool sweeps = false>
struct Kind {
  template <class Team>
  using On = Solver<Team>;
  static constexpr bool by_columns = sweeps;  // uses team.column, and little else
};

// Calls f with the Kind of the job's solver.
template <class F>
inline auto with_solver(const Job& job, F f) {
  switch (job.method) {
    case Method::cepnet:
    case Method::cepnet_unnormalized:
      return job.backward ? f(Kind<CepnetBackward>{}) : f(Kind<Cepnet>{});
    case Method::armijo:
    case Method::exact:
      return job.backward ? f(Kind<RmoCgBackward>{}) : f(Kind<RmoCg>{});
    case Method::sequential:
      return f(Kind<Sequential, true>{});
    case Method::admm:
    case Method::relaxation:
      break;
  }
  return f(Kind<Admm>{});
}

}  // namespace cepfast::CEPFAST_TARGET
