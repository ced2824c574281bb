// Scrambled Sobol points, and the Brownian bridge that spends their best coordinates first.
#pragma once
#include "philox.h"

namespace rb {

// Sample s is point s / SCRAMBLES of scramble s % SCRAMBLES.
[[maybe_unused]] constexpr int SCRAMBLES = 32;

// One coordinate of one point, with its bits reversed as those of the direction numbers are.
// `directions` points at the coordinate's first number, and `stride` leads to its next.
RB_INLINE uint32 sobol_coordinate(uint32 point, const uint32* directions, int64 stride) {
  uint32 coordinate = 0;
  for (; point; point >>= 1, directions += stride) coordinate ^= point & 1 ? *directions : 0;
  return coordinate;
}

RB_INLINE uint32 reverse_bits(uint32 x) {
#if defined(__CUDACC__)
  return __brev(x);
#else
  x = (x << 16) | (x >> 16);
  x = ((x << 8) & 0xFF00FF00u) | ((x >> 8) & 0x00FF00FFu);
  x = ((x << 4) & 0xF0F0F0F0u) | ((x >> 4) & 0x0F0F0F0Fu);
  x = ((x << 2) & 0xCCCCCCCCu) | ((x >> 2) & 0x33333333u);
  return ((x << 1) & 0xAAAAAAAAu) | ((x >> 1) & 0x55555555u);
#endif
}

// What scrambles one coordinate.
struct ScrambleKey {
  uint32 shift, odd, even;
};

// The words are those of SCRAMBLE_STREAM, with the scramble for a sample and the dimension for a
// pair of steps.
RB_INLINE ScrambleKey scramble_key(Words<uint32> words) {
  return {words.w0, words.w1 | 1, words.w2 << 1};
}

// A nested scramble by hashing. Carries move only upward, so with the bits reversed each digit is
// flipped by a function of the digits before it, and a net stays a net. Every step is one to one
// and the first adds a uniform word, so the result is exactly uniform: there is no bias. Its last
// bit is then set, which centres it in its cell.
RB_INLINE uint32 scramble_reversed(uint32 reversed, ScrambleKey key) {
  const uint32 affine = (reversed + key.shift) * key.odd;
  return (affine ^ (affine * key.even)) | 0x80000000u;
}

RB_INLINE uint32 scramble(uint32 reversed, ScrambleKey key) {
  return reverse_bits(scramble_reversed(reversed, key));
}

// Splits the sum of a run of increments between the run's two parts, given a fresh normal.
template <class Real>
struct Halves {
  Real left, right;
};

template <class Real>
RB_INLINE Halves<Real> bridge_split(Real sum, Real share, Real spread, Real normal) {
  const Real left = mul_add(spread, normal, share * sum);
  return {left, sum - left};
}

}  // namespace rb
