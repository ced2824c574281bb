// From the integrals of each path to all that the sums need and no strike changes.
#include "black.h"
#include "draws.cu"
#include "formula.h"
#include "paths.h"

namespace rb {

// A likelihood ratio, which can be far below the range of a float: mantissa * 2^exponent.
template <class Real>
struct alignas(2 * sizeof(Real)) Ratio {
  Real mantissa, exponent;
};

// These structures are mirrored in backends/cuda/sums.py, and backends/simulation.py says what
// their arrays mean. `length` counts the samples of all blocks.
template <class Real>
struct Table {
  int64 scenarios, grids, legs, blocks, samples;
  const Real* combinations;  // [scenarios][Combinations][grids][legs]
  Ratio<Real>* ratios;       // [scenarios][legs][length]
  Lognormal<Real>* paths;    // [Black][scenarios][grids][legs][length]
  Real* columns;             // [scenarios][Combinations][Common][length]
  double* wide_columns;      // the same numbers, so that their products need no conversion

  RB_INLINE int64 length() const { return blocks * samples; }

  // Adds a summand's value on one grid and leg to each combination.
  template <int Combinations>
  RB_INLINE void combination(Real (&sums)[Combinations], int64 scenario, int grid, int leg,
                             Real value) const {
    const int size = int(grids * legs);
    const Real* weights = combinations + scenario * Combinations * size + (grid * int(legs) + leg);
    RB_UNROLL
    for (int i = 0; i < Combinations; ++i) sums[i] = mul_add(weights[i * size], value, sums[i]);
  }
};

template <class Real>
struct PathValues {  // one of the two is null
  const double* values;
  const Real* formulas;
};

template <class Real, int Black>
struct Summands {
  int64 integral_count, exponential_mask;
  const double* integrals;   // [integral_count][scenarios][grids][2][length]
  const double* terminal;    // [length]
  const double* likelihood;  // [scenarios][2]: ln spread less the energy, and the rate
  const Real* common;        // [Common - 2][scenarios][grids][6]
  struct {
    PathValues<Real> log_spot, variance;
    const Real* corrections;  // [scenarios][grids][3], or null
  } black[Black];
};

template <class Real>
RB_INLINE Ratio<Real> ratio_of(double logarithm) {
  const double exponent = at_least(logarithm * LOG2_E, -2000), whole = rint(exponent);
  const Real rest = Real(exponent - whole);
  return {mul_add(rest, evaluate(exp2_ratio(Real()), rest), Real(1)), Real(whole)};
}

// The integrals of one path.
template <class Real>
struct Path {
  Real of[CELL_INTEGRALS] = {}, typical = 0;

  RB_INLINE Path(const double* first, int64 stride, int64 integral_count) {
    RB_UNROLL
    for (int row = 0; row < CELL_INTEGRALS; ++row) {
      if (row < integral_count) of[row] = Real(first[row * stride]);
    }
    typical = typical_vol(of[VARIANCE], of[CUBES]);
  }

  RB_INLINE Real value(const Real* coefficients) const {
    const Formula<Real> c = formula<Real>(coefficients);
    const Real linear = c.linear(of[MARTINGALE], of[VARIANCE], of[VOL]);
    return c.on_cubes == 0 ? linear : c.with_cubes(linear, of[CUBES], typical);
  }
};

// Fills the table, with a thread for each sample of each scenario.
template <class Real, int Combinations, int Common, int Black>
__global__ void tabulate(const Table<Real> table, const Summands<Real, Black> summands) {
  const int64 length = table.length(), places = table.scenarios * table.grids;
  const int64 scenario = blockIdx.y, sample = thread_index();
  if (sample >= length) return;
  const int64 stride = places * 2 * length;
  const double* integrals = summands.integrals + scenario * table.grids * 2 * length + sample;
  const double terminal = summands.terminal[sample],
               *likelihood = summands.likelihood + 2 * scenario;
  const double log_ratio = mul_add(-likelihood[1] * terminal, terminal, likelihood[0]);

  Real common[Common - 2][Combinations] = {}, excess = 0;
#pragma unroll 1
  for (int leg = 0; leg < table.legs; ++leg) {
    const bool drifts = has_drift(summands.integral_count);
    const Ratio<Real> ratio = ratio_of<Real>(
        drifts ? log_ratio - integrals[ALONG_DRIFT * stride + leg * length] : log_ratio);
    table.ratios[(scenario * table.legs + leg) * length + sample] = ratio;
    const Real weight = ratio.mantissa * exp2_bounded(ratio.exponent).power;
    excess += weight - 1;
#pragma unroll 1
    for (int grid = 0; grid < table.grids; ++grid) {
      const Path<Real> path(integrals + (grid * 2 + leg) * length, stride, summands.integral_count);
      const int64 place = scenario * table.grids + grid;
      RB_UNROLL
      for (int summand = 0; summand < Common - 2; ++summand) {
        Real value = path.value(summands.common + 6 * (summand * places + place));
        if (summands.exponential_mask >> summand & 1) value = exponential_summand(value);
        table.combination(common[summand], scenario, grid, leg, value * weight);
      }
      const int64 i = (place * table.legs + leg) * length + sample;
      const auto read = [&](PathValues<Real> given) {
        return given.values ? Real(given.values[i]) : path.value(given.formulas + 6 * place);
      };
      RB_UNROLL
      for (int summand = 0; summand < Black; ++summand) {
        const auto& given = summands.black[summand];
        Correction<Real> c = {};
        if (given.corrections) c = correction<Real>(given.corrections + 3 * place);
        table.paths[summand * places * table.legs * length + i] =
            lognormal(read(given.log_spot), read(given.variance),
                      c.added_variance(path.of[CUBES], path.of[LEVERAGE]), c.skew(path.of[CUBES]));
      }
    }
  }

  if (table.legs == 2) excess /= 2;
  RB_UNROLL
  for (int i = 0; i < Combinations * Common; ++i) {
    const int summand = i % Common;
    const Real value = summand == 0   ? 1
                       : summand == 1 ? excess
                                      : common[larger(summand - 2, 0)][i / Common];
    const int64 at = (scenario * Combinations * Common + i) * length + sample;
    table.columns[at] = value;
    if (sizeof(Real) < sizeof(double)) table.wide_columns[at] = value;
  }
}

}  // namespace rb
