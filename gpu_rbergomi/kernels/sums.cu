// Sums of products of terms. A thread owns one scramble of one block and adds its samples in
// order, so there is no reduction across threads and no result depends on the launch.
#include "black.h"
#include "controls.h"
#include "draws.cu"

namespace rb {

// Mirrored in backends/cuda/sums.py. backends/types.py says what the arrays mean.
struct Shape {
  int64 scenarios, grids, legs, blocks, samples, options;
  const double* likelihood;  // [blocks][samples]
  const double* blends;      // [scenarios][Blends][grids][legs]
};

// A thread for each path.
template <class Real>
__global__ void lognormals(int64 count, const double* log_spot, const double* variance,
                           Lognormal<Real>* out) {
  const int64 i = thread_index();
  if (i < count) out[i] = lognormal<Real>(log_spot[i], variance[i]);
}

// Adds a term's value on one grid and leg to each blend.
template <int Blends>
RB_INLINE void blend(double (&sums)[Blends], const Shape& shape, int64 scenario, int grid, int leg,
                     double value) {
  RB_UNROLL
  for (int i = 0; i < Blends; ++i) {
    const int64 row = (scenario * Blends + i) * shape.grids + grid;
    sums[i] = mul_add(shape.blends[row * shape.legs + leg], value, sums[i]);
  }
}

// A thread for each sample of each scenario. Writes columns[scenarios][Blends][Plain][samples],
// where the samples are those of all blocks.
template <class Real, int Blends, int Plain>
__global__ void plain_columns(const Shape shape, const double* integrals,
                              const double* coefficients, int64 exponential_mask, double* columns) {
  const int64 length = shape.blocks * shape.samples,
              size = shape.scenarios * shape.grids * 2 * length;
  const int64 scenario = thread_index() / length, sample = thread_index() % length;
  if (scenario >= shape.scenarios) return;
  const double likelihood = shape.likelihood[sample];
  double* out = columns + scenario * Blends * Plain * length + sample;
  for (int i = 0; i < Blends; ++i) {
    out[i * Plain * length] = 1;
    out[(i * Plain + 1) * length] = likelihood - 1;
  }
  for (int term = 0; term < Plain - 2; ++term) {
    double values[Blends] = {};
    for (int grid = 0; grid < shape.grids; ++grid) {
      const double* c =
          coefficients + ((term * shape.scenarios + scenario) * shape.grids + grid) * 4;
      for (int leg = 0; leg < shape.legs; ++leg) {
        const double* in =
            integrals + ((scenario * shape.grids + grid) * 2 + leg) * length + sample;
        const double value = exponential_mask >> term & 1
                                 ? plain_term<Real, true>(c, *in, in[size], in[2 * size])
                                 : plain_term<Real, false>(c, *in, in[size], in[2 * size]);
        blend(values, shape, scenario, grid, leg, value);
      }
    }
    for (int i = 0; i < Blends; ++i) out[(i * Plain + 2 + term) * length] = values[i] * likelihood;
  }
}

// A thread for each scramble of each row of
// out[scenarios][blocks][Blends][Plain][Plain][SCRAMBLES].
template <int Blends, int Plain>
__global__ void plain_products(const Shape shape, const double* columns, double* out) {
  const int lane = threadIdx.x % SCRAMBLES;
  const int64 row = thread_index() / SCRAMBLES, length = shape.blocks * shape.samples;
  const int64 block = row / (Plain * Blends) % shape.blocks;
  const int64 scenario = row / (Plain * Blends) / shape.blocks;
  if (scenario >= shape.scenarios) return;
  const double* in =
      columns + (scenario * Blends + row / Plain % Blends) * Plain * length + block * shape.samples;
  const double* own = in + row % Plain * length;
  double sums[Plain] = {};
  for (int sample = lane; sample < shape.samples; sample += SCRAMBLES) {
    RB_UNROLL
    for (int j = 0; j < Plain; ++j)
      sums[j] = mul_add(own[sample], in[j * length + sample], sums[j]);
  }
  RB_UNROLL
  for (int j = 0; j < Plain; ++j) out[(row * Plain + j) * SCRAMBLES + lane] = sums[j];
}

// Black prices, summed as they are made. A thread for each scramble of each option and block,
// with neighbouring options together, as they read the same paths.
//   paths    [Black][scenarios][grids][legs][blocks][samples]
//   centres  [Black][scenarios][grids][blocks]
//   out      [options][blocks][Blends][Black][Plain + Black][SCRAMBLES]
template <class Real, int Blends, int Plain, int Black, int Grids>
__global__ void black_products(const Shape shape, const int64* scenarios, const double* log_strikes,
                               const Lognormal<Real>* paths, const double* centre_variances,
                               const double* columns, double* out) {
  const int lane = threadIdx.x % SCRAMBLES;
  const int64 option = thread_index() / SCRAMBLES % shape.options;
  const int64 block = thread_index() / SCRAMBLES / shape.options;
  if (block >= shape.blocks) return;
  const int64 scenario = scenarios[option], length = shape.blocks * shape.samples;
  const Strike<Real> strike = out_of_the_money<Real>(log_strikes[option]);
  double centres[Black][Grids];
  RB_UNROLL
  for (int i = 0; i < Black * Grids; ++i) {
    const int64 row = (i / Grids * shape.scenarios + scenario) * Grids + i % Grids;
    const Lognormal<Real> centre = lognormal<Real>(0, centre_variances[row * shape.blocks + block]);
    centres[i / Grids][i % Grids] = black(centre, strike);
  }

  double sums[Blends][Black][Plain + Black] = {};
  for (int64 sample = block * shape.samples + lane; sample < (block + 1) * shape.samples;
       sample += SCRAMBLES) {
    double values[Black][Blends] = {};
    RB_UNROLL
    for (int i = 0; i < Black * Grids; ++i) {
      const int64 row = (i / Grids * shape.scenarios + scenario) * Grids + i % Grids;
#pragma unroll 1
      for (int leg = 0; leg < shape.legs; ++leg) {
        const double price = black(paths[(row * shape.legs + leg) * length + sample], strike);
        const double value = price - centres[i / Grids][i % Grids];
        blend(values[i / Grids], shape, scenario, i % Grids, leg, value);
      }
    }
    RB_UNROLL
    for (int i = 0; i < Black * Blends; ++i)
      values[i / Blends][i % Blends] *= shape.likelihood[sample];
    RB_UNROLL
    for (int b = 0; b < Blends; ++b) {
      RB_UNROLL
      for (int j = 0; j < Plain + Black; ++j) {
        const double other = j < Plain
                                 ? columns[((scenario * Blends + b) * Plain + j) * length + sample]
                                 : values[larger(j - Plain, 0)][b];
        RB_UNROLL
        for (int i = 0; i < Black; ++i) sums[b][i][j] = mul_add(values[i][b], other, sums[b][i][j]);
      }
    }
  }

  constexpr int SIZE = Blends * Black * (Plain + Black);
  RB_UNROLL
  for (int i = 0; i < SIZE; ++i) {
    const int row = i / (Plain + Black);
    out[((option * shape.blocks + block) * SIZE + i) * SCRAMBLES + lane] =
        sums[row / Black][row % Black][i % (Plain + Black)];
  }
}

}  // namespace rb
