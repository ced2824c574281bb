// Random words and normals for a tile of samples.
#pragma once
#include "lanes.h"
#include "normals.h"
#include "philox.h"

namespace rb {

// Compilers vectorise Philox's widening multiply badly, so x86 gets it by hand. Each word sits in
// the low half of a 64-bit element. The multiply ignores the high half, which may hold anything.
#if defined(__AVX2__)

using Elements = uint64 __attribute__((vector_size(VECTOR_BYTES)));

struct SpacedWords {
  Elements elements;
  RB_INLINE SpacedWords(Elements given) : elements(given) {}
  RB_INLINE explicit SpacedWords(uint32 word) : elements(Elements{} + word) {}
};

RB_INLINE SpacedWords operator^(SpacedWords a, SpacedWords b) { return a.elements ^ b.elements; }

RB_INLINE Product<SpacedWords> multiply(SpacedWords words, uint32 factor) {
  const Elements factors = SpacedWords(factor).elements;
#if defined(__AVX512F__)
  // The masked forms compile to the same code, and spare GCC 12 a false warning.
  const __m512i product = _mm512_maskz_mul_epu32(0xFF, __m512i(words.elements), __m512i(factors));
  return {Elements(_mm512_maskz_shuffle_epi32(0xFFFF, product, _MM_PERM_CDAB)), Elements(product)};
#else
  const auto product = Elements(_mm256_mul_epu32(__m256i(words.elements), __m256i(factors)));
  return {Elements(_mm256_shuffle_epi32(__m256i(product), 0xB1)), product};
#endif
}

RB_INLINE void interleave(SpacedWords even, SpacedWords odd, uint32* words) {
  const Elements packed = (even.elements & 0xFFFFFFFFull) | (odd.elements << 32);
  __builtin_memcpy(words, &packed, sizeof packed);
}

RB_INLINE void fill_words(uint64 seed, uint32 stream, uint64 first_sample, uint32 step_pair,
                          uint32 (&words)[4][LANES]) {
  Elements even_lanes;
  for (int i = 0; i < VECTOR_BYTES / 8; ++i) even_lanes[i] = 2 * i;
  for (int lane = 0; lane < LANES; lane += VECTOR_BYTES / 4) {
    const Elements even = even_lanes + (first_sample + lane), odd = even + 1;
    const auto a = random_words<SpacedWords>(seed, stream, even, even >> 32, step_pair);
    const auto b = random_words<SpacedWords>(seed, stream, odd, odd >> 32, step_pair);
    interleave(a.w0, b.w0, &words[0][lane]);
    interleave(a.w1, b.w1, &words[1][lane]);
    interleave(a.w2, b.w2, &words[2][lane]);
    interleave(a.w3, b.w3, &words[3][lane]);
  }
}

#else

RB_INLINE void fill_words(uint64 seed, uint32 stream, uint64 first_sample, uint32 step_pair,
                          uint32 (&words)[4][LANES]) {
  for (int lane = 0; lane < LANES; ++lane) {
    const uint64 sample = first_sample + lane;
    const auto drawn = random_words(seed, stream, uint32(sample), uint32(sample >> 32), step_pair);
    words[0][lane] = drawn.w0;
    words[1][lane] = drawn.w1;
    words[2][lane] = drawn.w2;
    words[3][lane] = drawn.w3;
  }
}

#endif

// Both normals of `steps` steps from the even `first_step` on. An odd count fills one row more.
template <class Real>
void fill_normals(uint64 seed, uint32 stream, uint64 first_sample, int64 first_step, int steps,
                  Real (*first)[LANES], Real (*second)[LANES]) {
  alignas(64) uint32 words[4][LANES];
  for (int step = 0; step < steps; step += 2) {
    fill_words(seed, stream, first_sample, uint32((first_step + step) / 2), words);
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      const NormalPair<Real> even = normal_pair<Real>(words[0][lane], words[1][lane]);
      const NormalPair<Real> odd = normal_pair<Real>(words[2][lane], words[3][lane]);
      first[step][lane] = even.first;
      second[step][lane] = even.second;
      first[step + 1][lane] = odd.first;
      second[step + 1][lane] = odd.second;
    }
  }
}

// Writes out[2][samples][steps].
template <class Real>
void normals(uint64 seed, uint32 stream, uint64 first_sample, int64 samples, int64 steps,
             Real* out) {
  constexpr int STRETCH = 16;
  alignas(64) Real drawn[2][STRETCH][LANES];
  for (int64 tile = 0; tile < samples; tile += LANES) {
    const int lanes = int(smaller<int64>(LANES, samples - tile));
    for (int64 start = 0; start < steps; start += STRETCH) {
      const int length = int(smaller<int64>(STRETCH, steps - start));
      fill_normals(seed, stream, first_sample + tile, start, length, drawn[0], drawn[1]);
      for (int which = 0; which < 2; ++which) {
        for (int lane = 0; lane < lanes; ++lane) {
          Real* row = out + (which * samples + tile + lane) * steps + start;
          for (int step = 0; step < length; ++step) row[step] = drawn[which][step][lane];
        }
      }
    }
  }
}

}  // namespace rb
