// A Formula of backends/simulation.py, on one path.
#pragma once
#include "elementary.h"

namespace rb {

template <class Real>
struct Formula {
  Real on_martingale, on_variance, on_vol, constant, on_cubes, saturation;

  RB_INLINE Real linear(Real martingale, Real variance, Real vol) const {
    return mul_add(on_martingale, martingale,
                   mul_add(on_variance, variance, mul_add(on_vol, vol, constant)));
  }

  // The whole of it, by cells.
  RB_INLINE Real with_cubes(Real linear_part, Real cubes, Real typical_vol) const {
    return mul_add(on_cubes, quotient(cubes, mul_add(saturation, typical_vol, Real(1))),
                   linear_part);
  }
};

template <class Real, class Given>
RB_INLINE Formula<Real> formula(const Given* c) {
  return {Real(c[0]), Real(c[1]), Real(c[2]), Real(c[3]), Real(c[4]), Real(c[5])};
}

// |B| / I, which is a typical vol of the path.
template <class Real>
RB_INLINE Real typical_vol(Real variance, Real cubes) {
  return quotient(magnitude(cubes), at_least(variance, 1e-30));
}

template <class Real>
RB_INLINE Real exponential_summand(Real exponent) {
  return exp2_minus_one(exponent * Real(LOG2_E));
}

}  // namespace rb
