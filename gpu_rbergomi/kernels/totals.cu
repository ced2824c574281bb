// A run's totals: adding blocks to them, and all that is made of them before they go to the host.
#include "cross_fit.h"
#include "draws.cu"

namespace rb {

// A thread for each number of each row of in[count][blocks][width].
template <class Number>
__global__ void add_blocks(int64 count, int64 blocks, int64 width, int64 afresh, const int64* rows,
                           const Number* in, Number* totals) {
  const int64 row = thread_index() / width, column = thread_index() % width;
  if (row >= count) return;
  Number* out = totals + rows[row] * width + column;
  Number sum = afresh ? 0 : *out;
  for (int64 block = 0; block < blocks; ++block) sum += in[(row * blocks + block) * width + column];
  *out = sum;
}

// Mirrored in backends/cuda/sums.py: the options, or the scenarios.
struct Rows {
  int64 count, entries, stride;
  const int64* places;   // [count]
  const double* totals;  // [places][entries][SCRAMBLES]
  double* out;           // [count][stride], where each row begins with its entries

  RB_INLINE const double* own(int64 row) const {
    return totals + places[row] * entries * SCRAMBLES;
  }
};

// A thread for each entry. blockIdx.y picks the options or the scenarios.
template <int Kinds>
__global__ void add_scrambles(const Rows options, const Rows scenarios) {
  const Rows rows = blockIdx.y % Kinds ? scenarios : options;
  const int64 row = thread_index() / rows.entries, entry = thread_index() % rows.entries;
  if (row < rows.count)
    rows.out[row * rows.stride + entry] = total(rows.own(row) + entry * SCRAMBLES);
}

// A thread for each scramble of each scenario.
template <int Common>
__global__ void solve_scenarios(const Rows scenarios, const double* trust, double* weights) {
  const int64 row = thread_index() / SCRAMBLES, lane = thread_index() % SCRAMBLES;
  if (row >= scenarios.count) return;
  regression_weights<Common, 1>(Common, scenarios.entries > Common * Common,
                                scenarios.own(row) + lane, scenarios.out + row * scenarios.stride,
                                trust ? trust + row * Common : nullptr,
                                weights + row * SIDES * Common * SCRAMBLES + lane);
}

// A warp shares out the scrambles. Its lanes add by halves, as `total` does, and all get the sum.
struct OneScramble {
  static constexpr int WIDTH = 1;

  static RB_INLINE int first() { return threadIdx.x % SCRAMBLES; }
  static RB_INLINE double total(const double* values) {
    double sum = *values;
    RB_UNROLL
    for (int half = SCRAMBLES / 2; half > 0; half /= 2) sum += __shfl_xor_sync(~0u, sum, half);
    return sum;
  }
};

// A thread for each scramble of each option.
template <int Common>
__global__ void fit_options(const Rows options, const Rows scenarios, const int64* option_scenarios,
                            const double* weights) {
  const int64 row = thread_index() / SCRAMBLES;
  if (row >= options.count) return;
  const int64 scenario = option_scenarios[row];
  fit_option<OneScramble>(Common, options.entries, options.stride, options.own(row),
                          scenarios.own(scenario), weights + scenario * SIDES * Common * SCRAMBLES,
                          options.out + row * options.stride);
}

}  // namespace rb
