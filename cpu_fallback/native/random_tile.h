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

// Several vectors go through each round together, which hides the multiply's latency. Their state
// fills half of the registers.
constexpr int CHAINS = VECTOR_BYTES / 16;

struct SpacedWords {
  Elements chains[CHAINS];
  SpacedWords() = default;
  RB_INLINE explicit SpacedWords(uint32 word) {
    for (Elements& chain : chains) chain = Elements{} + word;
  }
};

RB_INLINE SpacedWords operator^(SpacedWords a, const SpacedWords& b) {
  RB_UNROLL
  for (int i = 0; i < CHAINS; ++i) a.chains[i] ^= b.chains[i];
  return a;
}

RB_INLINE Product<SpacedWords> multiply(const SpacedWords& words, uint32 factor) {
  const Elements factors = Elements{} + factor;
  Product<SpacedWords> product;
  RB_UNROLL
  for (int i = 0; i < CHAINS; ++i) {
#if defined(__AVX512F__)
    // The masked forms compile to the same code, and spare GCC 12 a false warning.
    const __m512i whole = _mm512_maskz_mul_epu32(0xFF, __m512i(words.chains[i]), __m512i(factors));
    const __m512i high = _mm512_maskz_shuffle_epi32(0xFFFF, whole, _MM_PERM_CDAB);
#else
    const __m256i whole = _mm256_mul_epu32(__m256i(words.chains[i]), __m256i(factors));
    const __m256i high = _mm256_shuffle_epi32(whole, 0xB1);
#endif
    product.high.chains[i] = Elements(high);
    product.low.chains[i] = Elements(whole);
  }
  return product;
}

// Of two chains, the first holds the even lanes of a vector of words and the second the odd ones.
RB_INLINE void interleave(const SpacedWords& spaced, uint32* words) {
  RB_UNROLL
  for (int i = 0; i < CHAINS; i += 2) {
    const Elements packed = (spaced.chains[i] & 0xFFFFFFFFull) | (spaced.chains[i + 1] << 32);
    __builtin_memcpy(words + i * VECTOR_BYTES / 8, &packed, sizeof packed);
  }
}

template <int Lanes>
RB_INLINE void fill_words(uint64 seed, uint32 stream, uint64 first_sample, uint32 step_pair,
                          uint32 (&words)[4][Lanes]) {
  constexpr int ELEMENTS = VECTOR_BYTES / 8;
  Elements even_lanes;
  for (int i = 0; i < ELEMENTS; ++i) even_lanes[i] = 2 * i;
  for (int lane = 0; lane < Lanes; lane += CHAINS * ELEMENTS) {
    SpacedWords low, high;
    RB_UNROLL
    for (int i = 0; i < CHAINS; ++i) {
      low.chains[i] = even_lanes + (first_sample + lane + i / 2 * 2 * ELEMENTS + i % 2);
      high.chains[i] = low.chains[i] >> 32;
    }
    const Words<SpacedWords> drawn = random_words(seed, stream, low, high, step_pair);
    interleave(drawn.w0, &words[0][lane]);
    interleave(drawn.w1, &words[1][lane]);
    interleave(drawn.w2, &words[2][lane]);
    interleave(drawn.w3, &words[3][lane]);
  }
}

#else

template <int Lanes>
RB_INLINE void fill_words(uint64 seed, uint32 stream, uint64 first_sample, uint32 step_pair,
                          uint32 (&words)[4][Lanes]) {
  for (int lane = 0; lane < Lanes; ++lane) {
    const uint64 sample = first_sample + lane;
    const auto drawn = random_words(seed, stream, uint32(sample), uint32(sample >> 32), step_pair);
    words[0][lane] = drawn.w0;
    words[1][lane] = drawn.w1;
    words[2][lane] = drawn.w2;
    words[3][lane] = drawn.w3;
  }
}

#endif

// The first normal, or both, of `steps` steps from the even `first_step` on. An odd count fills one
// row more.
template <class Real, bool Both = true>
void fill_normals(uint64 seed, uint32 stream, uint64 first_sample, int64 first_step, int steps,
                  Real (*first)[LANES], Real (*second)[LANES]) {
  alignas(64) uint32 words[4][LANES];
  for (int step = 0; step < steps; step += 2) {
    fill_words(seed, stream, first_sample, uint32((first_step + step) / 2), words);
    for (int odd = 0; odd < 2; ++odd) {
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        first[step + odd][lane] = squared_radius<Real>(words[2 * odd][lane]);
      }
    }
    for (int odd = 0; odd < 2; ++odd) {
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        const NormalPair<Real> pair = at_angle(first[step + odd][lane], words[2 * odd + 1][lane]);
        first[step + odd][lane] = pair.first;
        if (Both) second[step + odd][lane] = pair.second;
      }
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
