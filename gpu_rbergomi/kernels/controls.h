// A control that no strike changes, on one path.
#pragma once
#include "elementary.h"

namespace rb {

// c[0] M + c[1] I + c[2] A + c[3], or its exponential less 1.
template <class Real, bool Exponential>
RB_INLINE double plain_term(const double* c, double martingale, double integrated_variance,
                            double integrated_vol) {
  const double linear = mul_add(
      c[0], martingale, mul_add(c[1], integrated_variance, mul_add(c[2], integrated_vol, c[3])));
  return Exponential ? exp2_minus_one(Real(linear) * Real(LOG2_E)) : linear;
}

}  // namespace rb
