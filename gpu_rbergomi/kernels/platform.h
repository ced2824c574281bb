// What differs between NVRTC and a host compiler. NVRTC has no standard library, so no header
// in this folder includes one.
#pragma once

#if defined(__CUDACC__)
#define RB_INLINE __device__ __forceinline__
#define RB_UNROLL _Pragma("unroll")
#elif defined(__clang__)
#define RB_INLINE inline __attribute__((always_inline))
#define RB_UNROLL _Pragma("unroll")
#else
#define RB_INLINE inline __attribute__((always_inline))
#define RB_UNROLL _Pragma("GCC unroll 32")
#endif

// Promises a host compiler that the iterations of the next loop are independent.
#if defined(__CUDACC__)
#define RB_VECTORISE
#elif defined(__clang__)
#define RB_VECTORISE _Pragma("clang loop vectorize(assume_safety)")
#else
#define RB_VECTORISE _Pragma("GCC ivdep")
#endif

// For a lambda that is too long for a host compiler to inline by itself.
#if defined(__CUDACC__)
#define RB_ALWAYS_INLINE
#else
#define RB_ALWAYS_INLINE __attribute__((always_inline))
#endif

namespace rb {

using int32 = int;
using uint32 = unsigned int;
using int64 = long long;
using uint64 = unsigned long long;

#if defined(__CUDACC__)

RB_INLINE uint32 to_bits(float x) { return __float_as_uint(x); }
RB_INLINE uint64 to_bits(double x) { return uint64(__double_as_longlong(x)); }
RB_INLINE float from_bits(uint32 bits) { return __uint_as_float(bits); }
RB_INLINE double from_bits(uint64 bits) { return __longlong_as_double(int64(bits)); }
// Good to an ulp or two. It ignores the sign, as the fast logarithm can err across 0.
RB_INLINE float square_root(float x) {
  float root;
  asm("sqrt.approx.ftz.f32 %0, %1;" : "=f"(root) : "f"(fabsf(x)));
  return root;
}
RB_INLINE float quotient(float a, float b) { return __fdividef(a, b); }
RB_INLINE double square_root(double x) { return sqrt(x); }
RB_INLINE float smaller(float a, float b) { return fminf(a, b); }
RB_INLINE float larger(float a, float b) { return fmaxf(a, b); }
RB_INLINE float magnitude(float x) { return fabsf(x); }
RB_INLINE double magnitude(double x) { return fabs(x); }
RB_INLINE float mul_add(float a, float b, float c) { return fmaf(a, b, c); }
RB_INLINE double mul_add(double a, double b, double c) { return fma(a, b, c); }

#else

template <class To, class From>
RB_INLINE To reinterpret(From from) {
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
}

RB_INLINE uint32 to_bits(float x) { return reinterpret<uint32>(x); }
RB_INLINE uint64 to_bits(double x) { return reinterpret<uint64>(x); }
RB_INLINE float from_bits(uint32 bits) { return reinterpret<float>(bits); }
RB_INLINE double from_bits(uint64 bits) { return reinterpret<double>(bits); }
RB_INLINE float square_root(float x) { return __builtin_sqrtf(x); }
RB_INLINE double square_root(double x) { return __builtin_sqrt(x); }
RB_INLINE float magnitude(float x) { return __builtin_fabsf(x); }
RB_INLINE double magnitude(double x) { return __builtin_fabs(x); }

// Every fused multiply-add is written out and the build forbids the compiler its own, so all
// processors that have the instruction give the same bits.
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
RB_INLINE float mul_add(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
RB_INLINE double mul_add(double a, double b, double c) { return __builtin_fma(a, b, c); }
#else
RB_INLINE float mul_add(float a, float b, float c) { return a * b + c; }
RB_INLINE double mul_add(double a, double b, double c) { return a * b + c; }
#endif

#endif

template <class Real>
RB_INLINE Real quotient(Real a, Real b) {
  return a / b;
}

template <class Number>
RB_INLINE Number smaller(Number a, Number b) {
  return a < b ? a : b;
}

template <class Number>
RB_INLINE Number larger(Number a, Number b) {
  return a > b ? a : b;
}

// A minimum and a maximum with a constant, which for `at_most` must be positive. On the host they
// compare the bits as integers: GCC turns the plain way into a slow string of choices.
#if defined(__CUDACC__)

template <class Real>
RB_INLINE Real at_most(Real x, double bound) {
  return smaller(x, Real(bound));
}

template <class Real>
RB_INLINE Real at_least(Real x, double bound) {
  return larger(x, Real(bound));
}

#else

RB_INLINE int32 signed_bits(float x) { return reinterpret<int32>(x); }
RB_INLINE int64 signed_bits(double x) { return reinterpret<int64>(x); }

template <class Real>
RB_INLINE Real at_most(Real x, double bound) {
  return reinterpret<Real>(smaller(signed_bits(x), signed_bits(Real(bound))));
}

template <class Real>
RB_INLINE Real at_least(Real x, double bound) {
  return bound < 0 ? from_bits(smaller(to_bits(x), to_bits(Real(bound))))
                   : reinterpret<Real>(larger(signed_bits(x), signed_bits(Real(bound))));
}

#endif

}  // namespace rb
