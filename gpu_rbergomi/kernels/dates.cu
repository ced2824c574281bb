// The kernel for paths that are seen on dates: a thread for each antithetic pair of each row, which
// writes only on the dates.
#include "dates.h"
#include "draws.cu"
#include "stores.cu"

namespace rb {

// One grid. Each of its tables has the rows in a first axis. Mirrored in backends/cuda/dated.py.
template <class Real>
struct Dates {
  int64 dates, legs, steps, streams;
  int64 tables;         // of factors, for a row: one for each date, or one for all
  const int32* counts;  // [dates]
  const int32* rows;    // the place of each in the arrays of `out`
  const Real* levels;   // [steps]
  const DateCoefficients<Real>* coefficients;  // [dates]
  const Real* factors;                         // [tables][FACTOR_ROWS][Factors], padded with zeros
  const Real* constants;                       // [tables][CONSTANTS], of a VolMap
  const Real* variances;                       // [steps], for a VolMap
  const Real* mixing;                          // [dates][MIXES][streams], for a basket
  const Real* leverages;                       // [the distinct ones][steps][LEVERAGE_ROW], or null
  const int32* leverage_of;                    // for each row, its place among those, or -1
  uint64 seed;                                 // of each date's own normals, with the next
  int64 stream;
  // For a basket, [streams][their steps][samples]. Else the dates' own as [samples][dates] if they
  // are from Sobol points, or null.
  const Real* normals;
  Strided<Real> out[OUTPUTS];
};

// Stands for the source of a basket's normals, which were drawn once for all its rows.
template <class Real>
struct StoredSource {
  RB_INLINE StoredSource(const Draws&, int64) {}
};

template <class Source>
constexpr bool IS_STORED = false;
template <class Real>
constexpr bool IS_STORED<StoredSource<Real>> = true;

template <int Factors, class Real>
RB_INLINE Real weighed(const Real (&factors)[Factors], const Real* weights, Real sum) {
  RB_UNROLL
  for (int i = 0; i < Factors; ++i) sum = mul_add(weights[i], factors[i], sum);
  return sum;
}

// Asking for few resident blocks leaves it registers enough.
template <class Real, class Source, class Stores, bool ByCells, int Factors, int Form, int Size>
__global__ void __launch_bounds__(THREADS, 2) dated_paths(const ByGrid<Dates<Real>> launch) {
  const Draws& draws = launch.grids[blockIdx.z].draws;
  const Dates<Real>& grid = launch.grids[blockIdx.z].work;
  const bool is_spare = thread_index() >= draws.samples;
  if (is_spare && !Stores::NEED_EVERY_THREAD) return;
  const int64 sample = is_spare ? draws.samples - 1 : thread_index();
  const int64 row = blockIdx.y, out_row = grid.rows[row];
  Stores stores(grid.out, out_row, int(grid.legs), draws.samples);
  [[maybe_unused]] Source source(draws, sample);
  PhiloxSource<Real> own(draws, sample);
  own.seed = grid.seed;
  [[maybe_unused]] OneByOne<Real> by_step, by_date;
  Real factors[Factors] = {}, volterra = 0, log_prices[2] = {}, totals[TOTAL_ROWS][2] = {};
  int step = 0;
  [[maybe_unused]] Follower<Real> followers[2] = {};
  [[maybe_unused]] const Real* leverage = nullptr;
  if (IS_STORED<Source> && grid.leverages && grid.leverage_of[row] >= 0) {
    leverage = grid.leverages + grid.leverage_of[row] * grid.steps * LEVERAGE_ROW;
  }

#pragma unroll 1
  for (int date = 0; date < grid.dates; ++date) {
    const DateCoefficients<Real>& coefficients = grid.coefficients[row * grid.dates + date];
    const int64 own_table = row * grid.tables + (grid.tables > 1 ? date : 0);
    const Real* table = grid.factors + own_table * FACTOR_ROWS * Factors;
    using Own = VolMap<Form, Size>;
    const Real* constants = grid.constants + own_table * Own::CONSTANTS;
    const auto wants = [&](Output output) { return grid.out[output].values != nullptr; };
    const auto put = [&](Output output, Real value, Real mirrored) {
      if (wants(output)) stores.put(output, 0, date, value);
      if (wants(output) && grid.legs > 1) stores.put(output, 1, date, mirrored);
    };
    if constexpr (ByCells) {
      RB_UNROLL
      for (int i = 0; i < Factors; ++i) factors[i] *= table[RESCALES * Factors + i];
    }

    PairSums<Real, CELL_INTEGRALS> sums = {};
    NormalPair<Real> drawn;
    Reciprocals<Real> vols;
    Real moved = 0, own_sums[2] = {};
    [[maybe_unused]] const LognormalStep<Real> lognormal(coefficients);
    followers[0].log_price = log_prices[0], followers[1].log_price = log_prices[1];
    const Real binary_scale = coefficients.scale * Real(LOG2_E),
               limit = Real(BINARY_EXPONENT_LIMIT);
#pragma unroll 1
    for (const int end = step + grid.counts[date]; step < end; ++step) {
      [[maybe_unused]] Real mixed[MIXES] = {};
      if constexpr (IS_STORED<Source>) {
        const int streams = int(grid.streams);
        const int64 stride = int(draws.steps) / streams * draws.samples;
        const Real* normals = grid.normals + step * draws.samples + sample;
        const Real* weights = grid.mixing + (row * grid.dates + date) * MIXES * streams;
#pragma unroll 2
        for (int stream = 0; stream < streams; ++stream, normals += stride) {
          RB_UNROLL
          for (int i = 0; i < (Form == LOGNORMAL ? UNSEEN : MIXES); ++i) {
            mixed[i] = mul_add(weights[i * streams + stream], *normals, mixed[i]);
          }
        }
        drawn = {mixed[DRIVER], Real(0)};
      } else {
        drawn = by_step.at(step, [&](int pair) { return source.next(pair); });
      }
      const Real at_start = volterra, residual_weight = ByCells ? 0 : coefficients.residual_weight;
      volterra =
          nearest_cell(coefficients.first_weight, drawn.first, residual_weight, drawn.second);
      RB_UNROLL
      for (int i = 0; i < Factors; ++i) {
        advance_factor(factors[i], volterra, table[DECAYS * Factors + i],
                       table[LOADINGS * Factors + i], drawn.first);
      }
      const Real level = grid.levels[row * grid.steps + step];
      const Real driver = ByCells ? volterra : at_start;
      if constexpr (Form == LOGNORMAL) {
        vols = step_vols(level, binary_scale, limit, driver);
        if (IS_STORED<Source> && leverage) {
          const Real* own_row = leverage + int64(step) * LEVERAGE_ROW;
          vols.up *= followers[0].leverage(own_row), vols.down *= followers[1].leverage(own_row);
          lognormal.take(followers[0], vols.up, drawn.first, mixed[OWN]);
          lognormal.take(followers[1], vols.down, -drawn.first, -mixed[OWN]);
        }
        if constexpr (ByCells) add_step(sums, vols, drawn.first, Real(0));
        if constexpr (IS_STORED<Source>) add_own_noise(own_sums, vols, mixed[OWN]);
      } else {
        const auto cells = Own::cells(constants, grid.variances[row * grid.steps + step], driver);
        if (IS_STORED<Source> && leverage) {
          RB_UNROLL
          for (int leg = 0; leg < 2; ++leg) {
            const Real factor = followers[leg].leverage(leverage + int64(step) * LEVERAGE_ROW);
            add_leveraged_cell(sums, own_sums[leg], leg, followers[leg], coefficients.rho,
                               level * factor, leg ? cells.down : cells.up, mixed);
          }
        } else {
          add_cells<Own>(sums, level, cells, drawn.first);
          if constexpr (IS_STORED<Source>) {
            own_sums[0] +=
                mapped_own_noise(coefficients.rho, level, cells.up, mixed[OWN], mixed[UNSEEN]);
            own_sums[1] +=
                mapped_own_noise(coefficients.rho, level, cells.down, mixed[OWN], mixed[UNSEEN]);
          }
        }
        vols = {sums.of[MEAN_VOL][0], sums.of[MEAN_VOL][1]};
      }
      moved += drawn.first;
    }

    NormalPair<Real> normal = {};
    const auto own_normals = [&] {
      return by_date.at(date, [&](int pair) { return own.next(pair, grid.stream); });
    };
    if constexpr (IS_STORED<Source>) {
      if (wants(VOLTERRA) || wants(SPOT_VARIANCE)) drawn.second = own_normals().first;
    } else {
      normal = grid.normals ? NormalPair<Real>{grid.normals[sample * grid.dates + date], Real(0)}
                            : own_normals();
    }
    Real seen = volterra, seconds[2] = {};
    if constexpr (ByCells) {
      if constexpr (Form == LOGNORMAL) centre(sums, coefficients.scale * coefficients.first_weight);
      RB_UNROLL
      for (int leg = 0; leg < 2; ++leg) {
        const Real side = leg ? -1 : 1,
                   vol_sum = sums.of[Form == LOGNORMAL ? int(VOL) : MEAN_VOL][leg];
        if constexpr (IS_STORED<Source>) {
          normal.first = own_normal(coefficients, own_sums[leg], sums.of[VARIANCE][leg],
                                    sums.of[SUBGRID][leg]);
        }
        const Move<Real> move = cell_return(coefficients, sums, leg, side * normal.first);
        log_prices[leg] += move.log_return;
        totals[TOTAL_VARIANCE][leg] += move.variance;
        totals[TOTAL_VOL][leg] += vol_sum;
        totals[SURPRISE][leg] += move.surprise;
        if (wants(SECOND)) {
          seconds[leg] = side * second_increment(coefficients, vol_sum, move.deviation,
                                                 normal.first, normal.second);
        }
      }
      if (wants(VOLTERRA) || wants(SPOT_VARIANCE)) {
        seen = nearest_cell(coefficients.last_weight, drawn.first, coefficients.residual_weight,
                            drawn.second);
        seen = weighed(factors, table + ON_VOLTERRA * Factors, seen);
      }
      if (wants(NEAR) || wants(FAR)) {
        const Real near = weighed(factors, table + ON_NEAR * Factors, Real(0));
        const Real far = weighed(factors, table + ON_FAR * Factors, Real(0));
        put(NEAR, near, -near), put(FAR, far, -far);
      }
    } else {
      const Real free = square_root(mul_add(-coefficients.rho, coefficients.rho, Real(1)));
      log_prices[0] += step_return(coefficients.rho, free, vols.up, drawn.first, normal.first);
      log_prices[1] += step_return(coefficients.rho, free, vols.down, -drawn.first, -normal.first);
      seconds[0] = coefficients.root_step * normal.first, seconds[1] = -seconds[0];
    }
    put(PRICE, coefficients.forward * exponential(log_prices[0]),
        coefficients.forward * exponential(log_prices[1]));
    put(VOLTERRA, seen, -seen);
    if (wants(SPOT_VARIANCE)) {
      put(SPOT_VARIANCE, exponential(mul_add(coefficients.eta, seen, coefficients.log_level)),
          exponential(mul_add(-coefficients.eta, seen, coefficients.log_level)));
    }
    put(FIRST, coefficients.root_step * moved, -coefficients.root_step * moved);
    put(SECOND, seconds[0], seconds[1]);
    stores.end_date(date, date + 1 == grid.dates);
  }

  RB_UNROLL
  for (int i = 0; i < 2 * TOTAL_ROWS; ++i) {
    if (grid.out[TOTALS].values && i % 2 < grid.legs && !is_spare) {
      grid.out[TOTALS].of(out_row).at(i % 2, i / 2, sample) = totals[i / 2][i % 2];
    }
  }
}

}  // namespace rb
