// From a path's state on a date to the variance that it expects, and that variance's skew.
// backends/forecasts.py has the formulas, and their twin in NumPy.
#pragma once
#include "dates.h"

namespace rb {

[[maybe_unused]] constexpr int LAGS = 12;

template <class Real>
struct Forecasts {
  int64 dates, legs, factors, constant_count, is_polynomial;
  const int32* counts;         // [dates]
  const Real *decays, *gains;  // [dates][factors]
  const Real* loadings;        // [dates][LAGS][factors]
  const Real* constants;       // [dates][LAGS][constant_count]
  const Real* weights;         // [dates][LAGS]
  const Real* skew_weights;    // [dates][LAGS][LAGS]
  Strided<Real> state, variance, skew;
};

[[maybe_unused]] constexpr double LARGEST_BINARY_EXPONENT = 100;

// The slope and the offset are of the binary logarithm.
template <class Real>
RB_INLINE Real exponential_summand(Real slope, Real offset, Real forecast, Real largest) {
  const Split<Real> parts =
      split(larger(smaller(mul_add(slope, forecast, offset), largest), -largest));
  const Real power = power_of_two<Real>(parts);
  return mul_add(power, parts.rest * evaluate(exp2_ratio(Real()), parts.rest), power);
}

// `squares(lag)` is E[g^2] there.
template <class Real, class Squares>
RB_INLINE Real weighed_squares(const Real* weights, Squares squares) {
  Real sum = 0;
  RB_UNROLL
  for (int lag = 0; lag < LAGS; ++lag) sum = mul_add(weights[lag], squares(lag), sum);
  return sum;
}

template <class Real, class Squares>
RB_INLINE Real expected_variance(const Real* weights, Squares squares) {
  return at_least(weighed_squares(weights, squares), 1e-20);
}

// What the vol at one lag adds to the skew, through the variance at the later ones.
template <class Real, class Squares>
RB_INLINE Real skew_summand(const Real* weights, Real square, Real variance, Squares squares) {
  return square_root(quotient(square, variance)) *
         quotient(weighed_squares(weights, squares), variance);
}

}  // namespace rb
