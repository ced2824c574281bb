// Standard normals from uniform 32-bit words.
#pragma once
#include "elementary.h"

namespace rb {

template <class Real>
struct NormalPair {
  Real first, second;
};

// Box and Muller's map, for independent words.
// The radius is sqrt(-2 ln u) with u = (floor(radius_word / 2) + 1/2) / 2^31. This u is never 0,
// so no normal is infinite: the largest is 6.66. In float it can round to 1, a radius of 0.
// The angle is 2 pi angle_word / 2^32.
template <class Real>
RB_INLINE NormalPair<Real> normal_pair(uint32 radius_word, uint32 angle_word) {
  using Bits = typename Format<Real>::Bits;
  const Real u = mul_add(Real(int32(radius_word >> 1)), Real(0x1p-31), Real(0x1p-32));
  const Real radius = square_root(Real(-2) * logarithm(u));
  // Dropping the top bit folds the angle into [-pi/2, pi/2). The radius takes the lost sign.
  const Direction<Real> folded = direction(Real(int32(angle_word << 1)) * Real(0x1p-32));
  const Bits sign = Bits((angle_word + 0x40000000u) & 0x80000000u) << (8 * sizeof(Bits) - 32);
  const Real signed_radius = from_bits(to_bits(radius) ^ sign);
  return {signed_radius * folded.cosine, signed_radius * folded.sine};
}

// The normal quantile of (word + 1/2) / 2^32, which keeps the evenness of Sobol points. That
// probability is never 0 or 1: the largest normal is 6.34.
template <class Real>
RB_INLINE Real normal_quantile(uint32 word) {
  // The distance to the nearer end, so that both tails keep their precision.
  const uint32 flip = uint32(int32(word) >> 31);
  const Real tail = mul_add(Real(int32(word ^ flip)), Real(0x1p-31), Real(0x1p-32));
  const Real x = mul_add(Real(int32(word ^ 0x80000000u)), Real(0x1p-31), Real(0x1p-32));
  const Real v = Real(29) / (Real(10) - logarithm(tail * (Real(2) - tail))) - Real(1.9);
  return x * evaluate(quantile_ratio(Real()), v);
}

}  // namespace rb
