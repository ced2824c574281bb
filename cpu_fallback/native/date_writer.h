// Carries a tile's rows, one for each date, to an array of any layout.
#pragma once
#include "dates.h"
#include "lanes.h"

namespace rb {

// Four dates of four lanes, from rows of lanes to rows of dates.
template <class Real>
RB_INLINE void transpose_four(const Real (*rows)[LANES], int lane, Real* to, int64 stride) {
#if defined(__x86_64__)
  if constexpr (sizeof(Real) == 4) {
    __m128 square[4];
    for (int i = 0; i < 4; ++i) square[i] = _mm_load_ps(&rows[i][lane]);
    _MM_TRANSPOSE4_PS(square[0], square[1], square[2], square[3]);
    for (int i = 0; i < 4; ++i) _mm_storeu_ps(to + i * stride, square[i]);
    return;
  }
#endif
  for (int i = 0; i < 16; ++i) to[i / 4 * stride + i % 4] = rows[i % 4][lane + i / 4];
}

// A tile's rows are too many for the processor to see that each is being filled in order. So this
// asks, in good time, for the lines that some of them will take next.
template <class Real>
RB_INLINE void fetch_rows(const Strided<Real>& out, int leg, int64 date, int count, int64 sample,
                          int lanes) {
  if (out.date_stride != 1) return;
  for (int lane = 0; lane < lanes; ++lane) {
    const Real* row = &out.at(leg, date, sample + lane);
    for (int i = 0; i < count; i += 64 / sizeof(Real)) __builtin_prefetch(row + i, 1, 2);
    __builtin_prefetch(row + count - 1, 1, 2);
  }
}

// Writes `count` dates from `date` on, for `lanes` samples from `sample` on.
template <class Real>
void write_rows(const Strided<Real>& out, int leg, int64 date, int count, int64 sample, int lanes,
                const Real (*rows)[LANES]) {
  Real* const corner = &out.at(leg, date, sample);
  const int64 by_date = out.date_stride, by_sample = out.sample_stride;
  if (by_sample == 1) {
    for (int row = 0; row < count; ++row) {
      // With a size that is known, the copy is a few instructions and no call.
      if (lanes == LANES) __builtin_memcpy(corner + row * by_date, rows[row], sizeof rows[row]);
      if (lanes < LANES) __builtin_memcpy(corner + row * by_date, rows[row], lanes * sizeof(Real));
    }
    return;
  }
  const int square_rows = by_date == 1 ? count / 4 * 4 : 0, square_lanes = lanes / 4 * 4;
  for (int lane = 0; lane < square_lanes; lane += 4) {
    for (int row = 0; row < square_rows; row += 4) {
      transpose_four(rows + row, lane, corner + lane * by_sample + row, by_sample);
    }
  }
  for (int lane = 0; lane < lanes; ++lane) {
    for (int row = lane < square_lanes ? square_rows : 0; row < count; ++row) {
      corner[lane * by_sample + row * by_date] = rows[row][lane];
    }
  }
}

}  // namespace rb
