// Exponential, logarithm and sine without branches or library calls, so that a loop over them
// vectorises. Each is good to a few units in the last place on the range that it states.
#pragma once
#include "coefficients.h"
#include "platform.h"

namespace rb {

[[maybe_unused]] constexpr double LN_2 = 0.693147180559945309417;
[[maybe_unused]] constexpr double LOG2_E = 1.442695040888963407360;

template <class Real>
struct Format;

template <>
struct Format<float> {
  using Bits = uint32;
  static constexpr int mantissa = 23, bias = 127;
};

template <>
struct Format<double> {
  using Bits = uint64;
  static constexpr int mantissa = 52, bias = 1023;
};

template <class Real, int Terms>
RB_INLINE Real evaluate(const Polynomial<Real, Terms>& polynomial, Real x) {
  Real sum = polynomial.coefficients[Terms - 1];
  RB_UNROLL
  for (int power = Terms - 2; power >= 0; --power) {
    sum = mul_add(sum, x, polynomial.coefficients[power]);
  }
  return sum;
}

// x = whole + rest, with |rest| <= 1/2.
template <class Real>
struct Split {
  typename Format<Real>::Bits whole;  // in the low bits, two's complement; the top bits are junk
  Real rest;
};

template <class Real>
RB_INLINE Split<Real> split(Real x) {
  // Adding this pushes the fraction out of the mantissa, which rounds x to a whole number.
  const Real rounder = Real(3ull << (Format<Real>::mantissa - 1));
  const Real shifted = x + rounder;
  return {to_bits(shifted), x - (shifted - rounder)};
}

template <class Real>
struct Reciprocals {
  Real up, down;
};

// 2^x and 2^-x for little more than the price of one, neither above 2^limit. limit <= 125.
template <class Real>
RB_INLINE Reciprocals<Real> exp2_both(Real x, Real limit) {
  const Split<Real> parts = split(larger(smaller(x, limit), -limit));
  const Real even = evaluate(exp2_even(Real()), parts.rest * parts.rest);
  const Real odd = evaluate(exp2_odd(Real()), parts.rest * parts.rest);
  const auto exponent = parts.whole << Format<Real>::mantissa;
  return {from_bits(to_bits(mul_add(parts.rest, odd, even)) + exponent),
          from_bits(to_bits(mul_add(-parts.rest, odd, even)) - exponent)};
}

// 2^whole as a Wide, which is 0 at the least exponent that its format has.
template <class Wide, class Real>
RB_INLINE Wide power_of_two(const Split<Real>& parts) {
  using Bits = typename Format<Wide>::Bits;
  return from_bits(Bits(parts.whole + Format<Wide>::bias) << Format<Wide>::mantissa);
}

// 2^x = power + power * excess, with the precision of Real and the range of Wide.
template <class Wide, class Real>
struct Power {
  Wide power;
  Real excess;
};

// It is 0 below the range of Wide, and x must not be above that range.
template <class Wide, class Real>
RB_INLINE Power<Wide, Real> exp2_parts(Real x) {
  const Split<Real> parts = split(at_least(x, -Format<Wide>::bias));
  return {power_of_two<Wide>(parts), parts.rest * evaluate(exp2_ratio(Real()), parts.rest)};
}

// The same for any x. It stops growing a little short of overflow.
template <class Real>
RB_INLINE Power<Real, Real> exp2_bounded(Real x) {
  return exp2_parts<Real>(at_most(x, Format<Real>::bias - 16));
}

// 2^x - 1, as precise near x = 0 as elsewhere.
template <class Real>
RB_INLINE Real exp2_minus_one(Real x) {
  const Power<Real, Real> parts = exp2_bounded(x);
  return mul_add(parts.power, parts.excess, parts.power - 1);
}

// log2(x) for a positive x that is not subnormal.
template <class Real>
RB_INLINE Real binary_logarithm(Real x) {
  using Bits = typename Format<Real>::Bits;
  constexpr int mantissa = Format<Real>::mantissa;
  // x = 2^exponent * (1 + f), with 1 + f in [sqrt(1/2), sqrt(2)).
  const Bits lowest = to_bits(Real(0.707106781186547524401));
  const Bits shifted = to_bits(x) + (to_bits(Real(1)) - lowest);
  const Real exponent = Real(int32(shifted >> mantissa) - Format<Real>::bias);
  const Real f = from_bits((shifted & ((Bits(1) << mantissa) - 1)) + lowest) - Real(1);
  return mul_add(f, evaluate(log_ratio(Real()), f), exponent);
}

// e^x, which stops growing short of overflow.
template <class Real>
RB_INLINE Real exponential(Real x) {
  const Power<Real, Real> parts = exp2_bounded(x * Real(LOG2_E));
  return mul_add(parts.power, parts.excess, parts.power);
}

RB_INLINE double logarithm(double x) { return binary_logarithm(x) * LN_2; }

// 1 / sqrt(x) for a positive x. A float takes a guess from its bits and two corrections, as the
// instructions for roots and quotients are slow, and those that estimate them differ by processor.
RB_INLINE double inverse_root(double x) { return 1 / square_root(x); }

RB_INLINE float inverse_root(float x) {
#if defined(__CUDACC__)
  return rsqrtf(x);
#else
  const float guess = from_bits(0x5F3759DFu - (to_bits(x) >> 1));
  const float miss = mul_add(-x * guess, guess, 1.0f);
  const float better = mul_add(guess * miss, mul_add(0.375f, miss, 0.5f), guess);
  return mul_add(0.5f * better, mul_add(-x * better, better, 1.0f), better);
#endif
}

template <class Real>
struct Direction {
  Real cosine, sine;
};

// cos(pi x) and sin(pi x) for |x| <= 1/2.
template <class Real>
RB_INLINE Direction<Real> direction(Real x) {
  return {evaluate(cos_pi(Real()), x * x), x * evaluate(sin_pi(Real()), x * x)};
}

// In float, a GPU has an instruction for each of these, with an error of a few times 1e-7.
#if defined(__CUDACC__)

RB_INLINE float binary_logarithm(float x) { return __log2f(x); }

RB_INLINE Direction<float> direction(float x) {
  const float angle = 3.14159265358979f * x;
  return {__cosf(angle), __sinf(angle)};
}

#endif

}  // namespace rb
