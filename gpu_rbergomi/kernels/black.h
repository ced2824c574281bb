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

// e^x as the sum of two numbers, so that near x = 0 a difference of two keeps its precision.
template <class Real>
struct Level {
  Real high, low;
};

template <class Real>
RB_INLINE Level<Real> level(Real x) {
  const Power<Real, Real> parts = exp2_bounded(x * Real(LOG2_E));
  const Real high = mul_add(parts.power, parts.excess, parts.power);
  return {high, mul_add(parts.power, parts.excess, parts.power - high)};
}

// What a path's Black price needs that no strike changes. The cell scheme's correction is
// min(S, K) n(z) (lift + lean * ln(S/K) / s).
template <class Real>
struct alignas(16) Lognormal {
  Level<Real> spot;
  Real log_spot, deviation, inverse_deviation, lift, lean;
};

// BlackSummand.correction, which backends/simulation.py defines.
template <class Real>
struct Correction {
  Real variance_on_cubes, variance_on_leverage, skew_on_cubes;

  RB_INLINE Real added_variance(Real cubes, Real leverage) const {
    return mul_add(variance_on_cubes, cubes, variance_on_leverage * leverage);
  }
  RB_INLINE Real skew(Real cubes) const { return skew_on_cubes * cubes; }
};

template <class Real, class Given>
RB_INLINE Correction<Real> correction(const Given* c) {
  return {Real(c[0]), Real(c[1]), Real(c[2])};
}

template <class Real>
RB_INLINE Lognormal<Real> lognormal(Real log_spot, Real variance, Real added = 0, Real skew = 0) {
  const Real deviation = square_root(variance);
  const Real inverse = quotient(Real(1), at_least(deviation, 1e-18));
  const Real half = Real(0.5) * inverse;
  return {
      level(log_spot),       log_spot, deviation, inverse, half * mul_add(Real(0.5), skew, added),
      -half * skew * inverse};
}

template <class Real>
struct Strike {
  Level<Real> strike;
  Real side;  // the paper's w: +1 for a call, -1 for a put
  Real log_strike;
};

template <class Real, class Given>
RB_INLINE Strike<Real> out_of_the_money(Given log_strike) {
  return {level(Real(log_strike)), Real(log_strike > 0 ? 1 : -1), Real(log_strike)};
}

// A price is floor + scale * 2^exponent. Only the last factor can leave the range of a float.
template <class Real>
struct Price {
  Real floor, scale, exponent;
};

// A price is made in three stages, which a CPU runs in separate loops: it can overlap the lanes of
// a loop only while their chains of operations are short. With `Reflects` false, the deviation must
// be at most 1.

template <class Real>
struct Distance {
  Real moneyness, near;  // ln(S/K) / s, and z
  bool is_reflected;     // below the fitted range, n(z) R(z) = 1 - n(z) R(-z)
};

template <bool Reflects, class Real>
RB_INLINE Distance<Real> distance(Real moneyness, Real deviation) {
  const Real near = mul_add(Real(-0.5), deviation, magnitude(moneyness));
  return {moneyness, near, Reflects && near < Real(MILLS_LOWEST)};
}

// Long before these bounds the density is 0 in a double. They only keep the other factors finite.
template <class Real>
RB_INLINE Real moneyness(const Lognormal<Real>& path, const Strike<Real>& option) {
  return at_least(at_most((path.log_spot - option.log_strike) * path.inverse_deviation, 1e6), -1e6);
}

template <class Real>
struct MillsArguments {
  Real near, far, gap;  // the v of each R, and their difference
};

template <class Real>
RB_INLINE MillsArguments<Real> mills_arguments(const Distance<Real>& at, Real deviation) {
  const Real near = (at.is_reflected ? -at.near : at.near) + Real(MILLS_SHIFT);
  const Real far = (at.near + Real(MILLS_SHIFT)) + deviation;
  const Real width = at.is_reflected ? 2 * magnitude(at.moneyness) : deviation;
  const Real scale = quotient(Real(MILLS_SCALE), near * far);
  return {mul_add(scale, far, Real(-1)), mul_add(scale, near, Real(-1)), width * scale};
}

// R(z) - R(z + s), or -R(-z) - R(z + s) if reflected.
template <class Real>
RB_INLINE Real mills_difference(const MillsArguments<Real>& v, bool is_reflected) {
  const Secant<Real> mills = secant(mills_ratio(Real()), v.near, v.far);
  const Real difference = mills.slope * v.gap;
  return is_reflected ? mul_add(Real(-2), mills.value, difference) : difference;
}

template <class Real>
RB_INLINE Real log2_density(const Distance<Real>& at) {
  const Real log2_root_two_pi = Real(1.325748064736159399022);
  return mul_add(Real(-0.5 * LOG2_E) * at.near, at.near, -log2_root_two_pi);
}

template <class Real>
RB_INLINE Price<Real> price_from(const Lognormal<Real>& path, const Strike<Real>& option,
                                 const Distance<Real>& at, Real difference) {
  const Real lesser = smaller(path.spot.high, option.strike.high);
  const Real gap = (path.spot.high - option.strike.high) + (path.spot.low - option.strike.low);
  const Real intrinsic = at_least(option.side * gap, 0);
  const Real most = option.side > 0 ? path.spot.high : option.strike.high;
  return {at.is_reflected ? most : intrinsic,
          lesser * (difference + mul_add(path.lean, at.moneyness, path.lift)), log2_density(at)};
}

template <class Real>
RB_INLINE Price<Real> black(const Lognormal<Real>& path, const Strike<Real>& option) {
  const Distance<Real> at = distance<true>(moneyness(path, option), path.deviation);
  const MillsArguments<Real> v = mills_arguments(at, path.deviation);
  return price_from(path, option, at, mills_difference(v, at.is_reflected));
}

// `density` is 2 to the price's exponent, which has the range of Wide.
template <class Wide, class Real>
RB_INLINE Wide value(const Price<Real>& price, const Power<Wide, Real>& density) {
  const Real scale = mul_add(price.scale, density.excess, price.scale);
  return mul_add(Wide(scale), density.power, Wide(price.floor));
}

template <class Wide, class Real>
RB_INLINE Wide value(const Price<Real>& price) {
  return value(price, exp2_parts<Wide>(price.exponent));
}

}  // namespace rb
