// The constants and the pointwise steps of ADMM, which the flat solver and OFDM share.
#pragma once

#include "solvers/numbers.h"

namespace cepfast::CEPFAST_TARGET {

// cepfast/reference/admm.py says what these are for.
constexpr double kEasyRho = 1.6, kInward = 2.0 / 3, kStrainWeight = 10, kRestingEta = 0.4;
constexpr int kRowsPerLambda = 24, kLambdaCap = 2;

// The least lambda of a row, over its energy and over Nu + 8.
template <class R>
constexpr double kFloor = Range<R>::wide ? 1e-12 : 1e-6;

// Lambda for an A of this energy. Symbols would be lost in the rounding of an A that is too large
// for the cap, so they cannot be of unit energy.
template <class R>
CEPFAST_INLINE R capped_regularizer(R energy, R users, R cap, double floor) {
  const R relative = energy / (splat<R>(kRowsPerLambda) * users);
  const R lambda = energy < splat<R>(10 / floor / floor) * cap ? lesser(relative, cap) : relative;
  return lambda > R{} ? lambda : splat<R>(1);
}

template <class R>
CEPFAST_INLINE R rho_for(R eta) {
  return mul_add(splat<R>(1 - kEasyRho), eta, splat<R>(kEasyRho));
}

// From the sum of |t| - 1 over `count` entries.
template <class R>
CEPFAST_INLINE R eta_for(R strain, R count) {
  return clamp(mul_add(splat<R>(kStrainWeight) / count, strain, splat<R>(kRestingEta)), 0, 1);
}

// The multiplier is u = m z. This is m, from |t| - 1.
template <class R>
CEPFAST_INLINE R multiplier_for(R excess) {
  return greater(excess, splat<R>(kInward) * excess);
}

template <class R>
CEPFAST_INLINE Complex<R> into_disc(Complex<R> t) {
  return inverse_root(greater(norm(t), splat<R>(1))) * t;
}

// The fixed turn of antenna n's start, in 256ths of a radian.
CEPFAST_INLINE int stagger_of(int n) { return 2 * (n * 39 % 64) - 63; }

}  // namespace cepfast::CEPFAST_TARGET
