// Sums of products of terms. A thread owns one scramble of one block and adds its samples in
// order, so there is no reduction across threads and no result depends on the launch.
#include "black.h"
#include "draws.cu"
#include "formula.h"
#include "paths.h"

namespace rb {

// Mirrored in backends/cuda/sums.py. backends/types.py says what the arrays mean.
struct Shape {
  int64 scenarios, grids, legs, blocks, samples, options;
  int64 by_cells, likelihood_scenario_stride, likelihood_leg_stride;
  const double* likelihood;  // [blocks][samples], at those strides
  const double* blends;      // [scenarios][Blends][grids][legs]
  const double* integrals;   // [rows][scenarios][grids][2][blocks][samples]

  RB_INLINE int64 length() const { return blocks * samples; }

  RB_INLINE double ratio(int64 scenario, int leg, int64 sample) const {
    return likelihood[scenario * likelihood_scenario_stride + leg * likelihood_leg_stride + sample];
  }

  // `place` counts the scenarios' grids.
  RB_INLINE double integral(Integral row, int64 place, int64 leg, int64 sample) const {
    return integrals[((row * scenarios * grids + place) * 2 + leg) * length() + sample];
  }

  // `formulas` is [scenarios][grids][6].
  template <class Real>
  RB_INLINE Real evaluate(const double* formulas, int64 place, int64 leg, int64 sample) const {
    const auto read = [&](Integral row) { return Real(integral(row, place, leg, sample)); };
    const Formula<Real> c = formula<Real>(formulas + 6 * place);
    const Real linear = c.linear(read(MARTINGALE), read(VARIANCE), read(VOL));
    if (!by_cells) return linear;
    return c.with_cubes(linear, read(CUBES), typical_vol(read(VARIANCE), read(CUBES)));
  }
};

// One of the two is null.
struct PathValues {
  const double *values, *formulas;
};

// A thread for each path. `corrections` is [scenarios][grids][3], or null.
template <class Real>
__global__ void lognormals(const Shape shape, const PathValues log_spot, const PathValues variance,
                           const double* corrections, Lognormal<Real>* out) {
  const int64 i = thread_index(), row = i / shape.length(), sample = i % shape.length();
  const int64 place = row / shape.legs, leg = row % shape.legs;
  if (place >= shape.scenarios * shape.grids) return;
  const auto read = [&](PathValues given) {
    return given.values ? Real(given.values[i])
                        : shape.evaluate<Real>(given.formulas, place, leg, sample);
  };
  Real added = 0, skew = 0;
  if (corrections) {
    const Correction<Real> c = correction<Real>(corrections + 3 * place);
    const Real cubes = Real(shape.integral(CUBES, place, leg, sample));
    added = c.added_variance(cubes, Real(shape.integral(LEVERAGE, place, leg, sample)));
    skew = c.skew(cubes);
  }
  out[i] = lognormal(read(log_spot), read(variance), added, skew);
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
__global__ void plain_columns(const Shape shape, const double* coefficients, int64 exponential_mask,
                              double* columns) {
  const int64 length = shape.length();
  const int64 scenario = thread_index() / length, sample = thread_index() % length;
  if (scenario >= shape.scenarios) return;
  const double first = shape.ratio(scenario, 0, sample);
  const double last = shape.ratio(scenario, shape.legs - 1, sample);
  double* out = columns + scenario * Blends * Plain * length + sample;
  for (int i = 0; i < Blends; ++i) {
    out[i * Plain * length] = 1;
    out[(i * Plain + 1) * length] = (first + last) / 2 - 1;
  }
  for (int term = 0; term < Plain - 2; ++term) {
    const double* formulas = coefficients + 6 * term * shape.scenarios * shape.grids;
    double values[Blends] = {};
    for (int grid = 0; grid < shape.grids; ++grid) {
      for (int leg = 0; leg < shape.legs; ++leg) {
        Real value = shape.evaluate<Real>(formulas, scenario * shape.grids + grid, leg, sample);
        if (exponential_mask >> term & 1) value = exponential_term(value);
        blend(values, shape, scenario, grid, leg, value * (leg ? last : first));
      }
    }
    for (int i = 0; i < Blends; ++i) out[(i * Plain + 2 + term) * length] = values[i];
  }
}

// A thread for each scramble of each row of
// out[scenarios][blocks][Blends][Plain][Plain][SCRAMBLES].
template <int Blends, int Plain>
__global__ void plain_products(const Shape shape, const double* columns, double* out) {
  const int lane = threadIdx.x % SCRAMBLES;
  const int64 row = thread_index() / SCRAMBLES, length = shape.length();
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
  const int64 scenario = scenarios[option], length = shape.length();
  const Strike<Real> strike = out_of_the_money<Real>(log_strikes[option]);
  double centres[Black][Grids];
  RB_UNROLL
  for (int i = 0; i < Black * Grids; ++i) {
    const int64 row = (i / Grids * shape.scenarios + scenario) * Grids + i % Grids;
    const Lognormal<Real> centre =
        lognormal(Real(0), Real(centre_variances[row * shape.blocks + block]));
    centres[i / Grids][i % Grids] = value<double>(black(centre, strike));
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
        const Lognormal<Real> path = paths[(row * shape.legs + leg) * length + sample];
        const double price = value<double>(black(path, strike)) - centres[i / Grids][i % Grids];
        blend(values[i / Grids], shape, scenario, i % Grids, leg,
              price * shape.ratio(scenario, leg, sample));
      }
    }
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
