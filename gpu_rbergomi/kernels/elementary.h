// Exponential, logarithm and sine without branches or library calls, so that a loop over them
// vectorises. Each is good to a few units in the last place on the range that it states.
#pragma once
#include "coefficients.h"
#include "platform.h"

namespace rb {

constexpr double LN_2 = 0.693147180559945309417;
constexpr double LOG2_E = 1.442695040888963407360;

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

// 2^x split as 2^whole * up, and 2^-x as 2^-whole * down.
template <class Real>
struct SplitPower {
  typename Format<Real>::Bits whole;  // in the low bits, two's complement; the top bits are junk
  Real up, down;
};

template <class Real>
RB_INLINE SplitPower<Real> split_power(Real x) {
  // Adding this pushes the fraction out of the mantissa, which rounds x to a whole number.
  const Real rounder = Real(3ull << (Format<Real>::mantissa - 1));
  const Real shifted = x + rounder;
  const Real rest = x - (shifted - rounder);
  const Real even = evaluate(exp2_even(Real()), rest * rest);
  const Real odd = evaluate(exp2_odd(Real()), rest * rest);
  return {to_bits(shifted), mul_add(rest, odd, even), mul_add(-rest, odd, even)};
}

template <class Real>
struct Reciprocals {
  Real up, down;
};

// 2^x and 2^-x for little more than the price of one. |x| <= 125.
template <class Real>
RB_INLINE Reciprocals<Real> exp2_both(Real x) {
  const SplitPower<Real> power = split_power(x);
  const auto exponent = power.whole << Format<Real>::mantissa;
  return {from_bits(to_bits(power.up) + exponent), from_bits(to_bits(power.down) - exponent)};
}

// 2^x with the precision of Real and the range of a double; 0 from -1023 down. x <= 1023.
template <class Real>
RB_INLINE double exp2_wide(Real x) {
  const SplitPower<Real> power = split_power(larger(x, Real(-1023)));
  return double(power.up) * from_bits(uint64(power.whole + 1023) << 52);
}

// ln x for a positive x that is not subnormal.
template <class Real>
RB_INLINE Real logarithm(Real x) {
  using Bits = typename Format<Real>::Bits;
  constexpr int mantissa = Format<Real>::mantissa;
  // x = 2^exponent * (1 + f), with 1 + f in [sqrt(1/2), sqrt(2)).
  const Bits lowest = to_bits(Real(0.707106781186547524401));
  const Bits shifted = to_bits(x) + (to_bits(Real(1)) - lowest);
  const Real exponent = Real(int32(shifted >> mantissa) - Format<Real>::bias);
  const Real f = from_bits((shifted & ((Bits(1) << mantissa) - 1)) + lowest) - Real(1);
  return mul_add(f, evaluate(log_ratio(Real()), f), exponent * Real(LN_2));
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

}  // namespace rb
