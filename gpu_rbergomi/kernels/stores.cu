// How the kernel for dates writes its paths, so that neighbouring threads store to neighbouring
// addresses. A thread has one sample, and makes its dates in order.
#include "dates.h"
#include "draws.cu"

namespace rb {

// For arrays in which the samples of a date lie together, as an exotic's do.
template <class Real>
struct DirectStores {
  static constexpr bool NEED_EVERY_THREAD = false;
  const Strided<Real>* out;
  int64 out_row;

  RB_INLINE DirectStores(const Strided<Real>* out, int64 out_row, int, int64)
      : out(out), out_row(out_row) {}

  RB_INLINE void put(Output output, int leg, int date, Real value) const {
    out[output].of(out_row).at(leg, date, thread_index()) = value;
  }

  RB_INLINE void end_date(int, bool) const {}
};

// For arrays with a row for each path, as those of `simulate` have. The block holds some dates in
// shared memory, and then its threads write along the rows. It must have all its THREADS.
template <class Real>
struct RowStores {
  static constexpr bool NEED_EVERY_THREAD = true;
  // With a Sobol source's stack, this fills the 48 kB that a block may have. A line is padded to
  // spread a row's dates over the banks.
  static constexpr int LINES = 240 / sizeof(Real), LINE = THREADS + 1;

  const Strided<Real>* out;
  int64 out_row;
  Real* lines;  // [wanted outputs][legs][depth][LINE]
  int legs, rows, depth, held = 0;
  uint32 wanted = 0;  // a bit for each output

  RB_INLINE RowStores(const Strided<Real>* out, int64 out_row, int legs, int64 samples)
      : out(out),
        out_row(out_row),
        legs(legs),
        rows(int(smaller<int64>(samples - first_sample(), THREADS))) {
    __shared__ Real shared[LINES * LINE];
    lines = shared;
    RB_UNROLL
    for (int output = 0; output < TOTALS; ++output) wanted |= bool(out[output].values) << output;
    depth = LINES / larger(__popc(wanted) * legs, 1);
  }

  static RB_INLINE int64 first_sample() { return int64(blockIdx.x) * THREADS; }

  RB_INLINE Real* line(int output, int leg, int date_held) const {
    const int before = __popc(wanted & ((1 << output) - 1));
    return lines + ((before * legs + leg) * depth + date_held) * LINE;
  }

  RB_INLINE void put(Output output, int leg, int, Real value) const {
    line(output, leg, held)[threadIdx.x] = value;
  }

  RB_INLINE void end_date(int date, bool is_last) {
    if (++held < depth && !is_last) return;
    __syncthreads();
    const int column = threadIdx.x % held, first_row = threadIdx.x / held, step = THREADS / held;
#pragma unroll 1
    for (int output = 0; output < TOTALS; ++output) {
      if (!(wanted >> output & 1) || first_row >= step) continue;
#pragma unroll 1
      for (int leg = 0; leg < legs; ++leg) {
        const Real* from = line(output, leg, column);
        const Strided<Real> own = out[output].of(out_row);
        Real* to = &own.at(leg, date + 1 - held + column, first_sample() + first_row);
        const int64 stride = step * out[output].sample_stride;
#pragma unroll 1
        for (int row = first_row; row < rows; row += step, to += stride) *to = from[row];
      }
    }
    __syncthreads();
    held = 0;
  }
};

}  // namespace rb
