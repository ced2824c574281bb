// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): four random words as a pure function of
// a counter and a key.
#pragma once
#include "platform.h"

namespace rb {

// What random words are for. backends/simulation.py has the same list.
[[maybe_unused]] constexpr uint32 PATH_STREAM = 0, SCRAMBLE_STREAM = 2;

// Word is uint32, or a vector of them that has `^`, a constructor from uint32 and `multiply`.
template <class Word>
struct Words {
  Word w0, w1, w2, w3;
};

template <class Word>
struct Product {
  Word high, low;
};

RB_INLINE Product<uint32> multiply(uint32 word, uint32 factor) {
#if defined(__CUDACC__)
  return {__umulhi(word, factor), word * factor};  // which becomes one wide multiply
#else
  const uint64 product = uint64(word) * factor;
  return {uint32(product >> 32), uint32(product)};
#endif
}

template <class Word>
RB_INLINE Words<Word> philox(Words<Word> state, uint64 key) {
  uint32 key0 = uint32(key), key1 = uint32(key >> 32);
  RB_UNROLL
  for (int round = 0; round < 10; ++round) {
    const Product<Word> first = multiply(state.w0, 0xD2511F53u);
    const Product<Word> second = multiply(state.w2, 0xCD9E8D57u);
    state = {second.high ^ state.w1 ^ Word(key0), second.low, first.high ^ state.w3 ^ Word(key1),
             first.low};
    key0 += 0x9E3779B9u;
    key1 += 0xBB67AE85u;
  }
  return state;
}

// The words of one sample for steps 2 * step_pair (w0, w1) and 2 * step_pair + 1 (w2, w3).
// In this order of the counter, each product in the first two rounds depends on the sample or
// on the step but not on both, so that it can be moved out of a loop.
template <class Word>
RB_INLINE Words<Word> random_words(uint64 seed, uint32 stream, Word sample_low, Word sample_high,
                                   uint32 step_pair) {
  return philox<Word>({sample_low, Word(stream), Word(step_pair), sample_high}, seed);
}

}  // namespace rb
