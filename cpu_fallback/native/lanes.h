// Where the GPU runs a thread per sample, the CPU runs a loop over a tile of samples, which the
// compiler vectorises. The tile is the same for every instruction set, and so is the order of
// every sum.
#pragma once
#include <stdlib.h>

#include "platform.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace rb {

constexpr int LANES = 64;

// Promises that the iterations of the next loop are independent.
#if defined(__clang__)
#define RB_VECTORISE _Pragma("clang loop vectorize(assume_safety)")
#else
#define RB_VECTORISE _Pragma("GCC ivdep")
#endif

// Uninitialised, aligned memory on the heap. It is null if there was none to be had.
template <class Item>
class Buffer {
 public:
  explicit Buffer(int64 count) {
    void* memory = nullptr;
    if (posix_memalign(&memory, 64, larger<int64>(count, 1) * sizeof(Item)) == 0) {
      items_ = static_cast<Item*>(memory);
    }
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { free(items_); }
  operator Item*() const { return items_; }

 private:
  Item* items_ = nullptr;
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
