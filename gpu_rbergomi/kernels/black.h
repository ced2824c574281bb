// The Black price on one path, in a form that is safe in float.
//
// With s the total deviation and z = |ln(S/K)| / s - s/2, the time value is
//
//     min(S, K) n(z) (R(z) - R(z + s)),    R(z) = N(-z) / n(z).
//
// The textbook form loses as many digits as s is small. Here R is a polynomial, whose divided
// difference Horner's rule gives directly, so nothing cancels.
#pragma once
#include "elementary.h"

namespace rb {

// R is fitted in v = MILLS_SCALE / (z + MILLS_SHIFT) - 1, for z >= MILLS_LOWEST.
constexpr double MILLS_SCALE = 8, MILLS_SHIFT = 4.5, MILLS_LOWEST = -0.5;

template <class Real>
struct Secant {
  Real value, slope;  // p(a), and (p(a) - p(b)) / (a - b)
};

template <class Real, int Terms>
RB_INLINE Secant<Real> secant(const Polynomial<Real, Terms>& polynomial, Real a, Real b) {
  Real slope = polynomial.coefficients[Terms - 1];
  Real value = mul_add(slope, a, polynomial.coefficients[Terms - 2]);
  RB_UNROLL
  for (int power = Terms - 3; power >= 0; --power) {
    slope = mul_add(slope, b, value);
    value = mul_add(value, a, polynomial.coefficients[power]);
  }
  return {value, slope};
}

// What a path's Black price needs that no strike changes.
template <class Real>
struct Lognormal {
  double spot;
  Real log_spot, deviation, inverse_deviation;
};

template <class Real>
RB_INLINE Lognormal<Real> lognormal(double log_spot, double variance) {
  const Real deviation = square_root(Real(variance));
  return {exp2_wide(log_spot * LOG2_E), Real(log_spot), deviation,
          quotient(Real(1), larger(deviation, Real(1e-18)))};
}

template <class Real>
struct Strike {
  double strike, side;  // side is the paper's w: +1 for a call, -1 for a put
  Real log_strike;
};

template <class Real>
RB_INLINE Strike<Real> out_of_the_money(double log_strike) {
  return {exp2_wide(log_strike * LOG2_E), log_strike > 0 ? 1.0 : -1.0, Real(log_strike)};
}

template <class Real>
RB_INLINE double black(const Lognormal<Real>& path, const Strike<Real>& option) {
  const Real centre = magnitude(path.log_spot - option.log_strike) * path.inverse_deviation;
  // Past 40 the density is 0 in a double. The bounds only keep the other factors finite.
  const Real near = smaller(mul_add(Real(-0.5), path.deviation, centre), Real(40));
  const Real far = smaller(mul_add(Real(0.5), path.deviation, centre), Real(1e15));

  // Below the fitted range, n(z) R(z) = 1 - n(z) R(-z).
  const bool reflected = near < Real(MILLS_LOWEST);
  const Real near_shifted = (reflected ? -near : near) + Real(MILLS_SHIFT);
  const Real far_shifted = far + Real(MILLS_SHIFT);
  const Real width = reflected ? centre + centre : path.deviation;

  const Real scale = quotient(Real(MILLS_SCALE), near_shifted * far_shifted);
  const Secant<Real> mills = secant(mills_ratio(Real()), mul_add(scale, far_shifted, Real(-1)),
                                    mul_add(scale, near_shifted, Real(-1)));
  const Real difference = mills.slope * (width * scale);
  const Real ratios = mul_add(reflected ? Real(-2) : Real(0), mills.value, difference);

  const Real log2_root_two_pi = Real(1.325748064736159399022);
  const double density = exp2_wide(mul_add(Real(-0.5 * LOG2_E) * near, near, -log2_root_two_pi));
  const double fraction = mul_add(density, double(ratios), double(reflected ? Real(1) : Real(0)));
  const double intrinsic = larger(option.side * (path.spot - option.strike), 0.0);
  return mul_add(smaller(path.spot, option.strike), fraction, intrinsic);
}

}  // namespace rb
