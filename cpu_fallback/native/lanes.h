// Where the GPU runs a thread per sample, the CPU runs a loop over a tile of samples, which the
// compiler vectorises. The tile is the same for every instruction set, and so is the order of
// every sum.
#pragma once
#include "platform.h"
#include "system.h"

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace rb {

constexpr int LANES = 64;

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX2__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

// Hides a constant. Given a constant bound, GCC turns a minimum or a maximum into a slower choice.
template <class Real>
RB_INLINE Real opaque(Real constant) {
  const volatile Real hidden = constant;
  return hidden;
}

// One vector register of lanes, for loops whose state must stay out of memory.
template <class Real>
struct Pack {
  static constexpr int SIZE = VECTOR_BYTES / sizeof(Real);
  typedef Real Values __attribute__((vector_size(VECTOR_BYTES), may_alias));
  Values values;

  static RB_INLINE Pack all(Real value) { return {value - Values{}}; }
  static RB_INLINE Pack load(const Real* from) { return {*reinterpret_cast<const Values*>(from)}; }
  RB_INLINE void store(Real* to) const { *reinterpret_cast<Values*>(to) = values; }

  static RB_INLINE Pack load_unaligned(const Real* from) {
    Pack pack;
    __builtin_memcpy(&pack.values, from, VECTOR_BYTES);
    return pack;
  }
  RB_INLINE void store_unaligned(Real* to) const { __builtin_memcpy(to, &values, VECTOR_BYTES); }
};

template <class Real>
RB_INLINE Pack<Real> mul_add(Pack<Real> a, Pack<Real> b, Pack<Real> c) {
  Pack<Real> sum;
  RB_UNROLL
  for (int i = 0; i < Pack<Real>::SIZE; ++i) {
    sum.values[i] = mul_add(Real(a.values[i]), Real(b.values[i]), Real(c.values[i]));
  }
  return sum;
}

// GCC does not always see that the loop above is one instruction.
#if defined(__AVX512F__)
RB_INLINE Pack<float> mul_add(Pack<float> a, Pack<float> b, Pack<float> c) {
  return {_mm512_fmadd_ps(a.values, b.values, c.values)};
}
RB_INLINE Pack<double> mul_add(Pack<double> a, Pack<double> b, Pack<double> c) {
  return {_mm512_fmadd_pd(a.values, b.values, c.values)};
}
#elif defined(__AVX2__)
RB_INLINE Pack<float> mul_add(Pack<float> a, Pack<float> b, Pack<float> c) {
  return {_mm256_fmadd_ps(a.values, b.values, c.values)};
}
RB_INLINE Pack<double> mul_add(Pack<double> a, Pack<double> b, Pack<double> c) {
  return {_mm256_fmadd_pd(a.values, b.values, c.values)};
}
#endif

template <class Real>
RB_INLINE Pack<Real> operator*(Pack<Real> a, Pack<Real> b) {
  return {a.values * b.values};
}

// Uninitialised, aligned memory on the heap. It is null if there was none to be had.
template <class Item>
class Buffer {
 public:
  explicit Buffer(int64 count)
      : items_(static_cast<Item*>(allocate(larger<int64>(count, 1) * sizeof(Item)))) {}
  Buffer(const Buffer&) = delete;
  ~Buffer() { release(items_); }
  operator Item*() const { return items_; }

 private:
  Item* const items_;
};

// Subnormal numbers, which far wings produce, cost x86 about a hundred cycles each. While this
// object lives they are zero on the calling thread, as they are in float on a GPU.
class FlushSubnormals {
#if defined(__x86_64__)
 public:
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#endif
};

}  // namespace rb
