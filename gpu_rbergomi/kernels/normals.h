// Standard normals from uniform 32-bit words.
#pragma once
#include "elementary.h"

namespace rb {

template <class Real>
struct NormalPair {
  Real first, second;
};

// x, or -x if the word's top bit is set.
template <class Real>
RB_INLINE Real negated_if(Real x, uint32 word) {
  using Bits = typename Format<Real>::Bits;
  return from_bits(to_bits(x) ^ (Bits(word & 0x80000000u) << (8 * sizeof(Bits) - 32)));
}

// Each map below comes in two halves as well as whole. A CPU runs the halves in separate loops, as
// it can overlap the lanes of a loop only while their chains of operations are short.

// The radius of Box and Muller's map is sqrt(-2 ln u), with u = (floor(word / 2) + 1/2) / 2^31.
// This u is never 0, so no normal is infinite: the largest is 6.66. In float it can round to 1, a
// radius of 0.
template <class Real>
RB_INLINE Real squared_radius(uint32 word) {
  const Real u = mul_add(Real(int32(word >> 1)), Real(0x1p-31), Real(0x1p-32));
  return Real(-2 * LN_2) * binary_logarithm(u);
}

// The angle is 2 pi angle_word / 2^32.
template <class Real>
RB_INLINE NormalPair<Real> at_angle(Real squared_radius, uint32 angle_word) {
  // Dropping the top bit folds the angle into [-pi/2, pi/2). The radius takes the lost sign.
  const Direction<Real> folded = direction(Real(int32(angle_word << 1)) * Real(0x1p-32));
  const Real signed_radius = negated_if(square_root(squared_radius), angle_word + 0x40000000u);
  return {signed_radius * folded.cosine, signed_radius * folded.sine};
}

// Box and Muller's map, for independent words.
template <class Real>
RB_INLINE NormalPair<Real> normal_pair(uint32 radius_word, uint32 angle_word) {
  return at_angle(squared_radius<Real>(radius_word), angle_word);
}

// The quantile is x times a polynomial in 1 / depth.
template <class Real>
struct QuantileArguments {
  Real x, depth;
};

template <class Real>
RB_INLINE QuantileArguments<Real> quantile_arguments(uint32 word) {
  // The distance to the nearer end, so that both tails keep their precision.
  const Real tail = magnitude(Real(int32(word)));
  const Real x = mul_add(tail, Real(0x1p-31), Real(-1));
  const Real log = binary_logarithm(mul_add(-tail, x, tail));  // of 2^31 (1 - x^2)
  return {negated_if(x, word), mul_add(Real(-LN_2 / 29), log, Real((10 + 31 * LN_2) / 29))};
}

template <class Real>
RB_INLINE Real quantile_at(QuantileArguments<Real> at) {
  return at.x * evaluate(quantile_ratio(Real()), quotient(Real(1), at.depth) - Real(1.9));
}

// The normal quantile of word / 2^32, which keeps the evenness of Sobol points. The word must be
// odd, so that the probability is never 0 or 1: the largest normal is 6.23.
template <class Real>
RB_INLINE Real normal_quantile(uint32 word) {
  return quantile_at(quantile_arguments<Real>(word));
}

}  // namespace rb
