// The sums of exotics' payoffs with their controls. `Payoffs` in backends/programs.py says what
// goes in and what comes out.
#pragma once

#include "cross_fit.h"
#include "dates.h"
#include "programs.h"

namespace rb {

[[maybe_unused]] constexpr int PAYOFF_SUMMANDS = 7;  // the constant, and the controls
enum PayoffEntry { SQUARE = PAYOFF_SUMMANDS, BIAS, SIZE, UNDERFLOWS, PAYOFF_ENTRIES };

// The rows of a scenario's table: each summand in the price, each in the bias, and the underflows.
enum PayoffRow { IN_BIAS = PAYOFF_SUMMANDS, LOST = 2 * PAYOFF_SUMMANDS, PAYOFF_ROWS };

struct GridConstants {
  double in_price, in_bias, mean_variance, mean_vol, on_variance, on_vol, on_surprise;
  double last_forward, all_forwards, least_price;
};

struct Call {
  int64 scenario, instructions, code, numbers, factors, options, outputs, paid;
};

// Mirrored by `Payoffs.words` and `Payoffs.arrays`. Below, a `leg` counts on over the grids.
template <class Real>
struct Payoffs {
  int64 scenarios, grids, dates, blocks, samples, options, calls, assets, rows;
  int64 option_stride, scenario_stride;
  const int64* asset_rows;         // [scenarios][assets]
  const GridConstants* constants;  // [scenarios][assets][grids]
  const Call* call;
  const Instruction* code;
  const Real* numbers;
  const int64 *output_options, *option_scenarios;
  const double* scales;
  const Real* planes;  // [planes][rows][grids][2][samples]
  const Real* paid;    // [its own rows][grids][2][samples]
  double *option_sums, *scenario_sums;

  RB_INLINE int64 plane_size() const { return rows * grids * 2 * samples; }

  // In the first plane.
  RB_INLINE const Real* paths(int64 scenario, int64 asset, int64 leg) const {
    return planes + (asset_rows[scenario * assets + asset] * grids * 2 + leg) * samples;
  }

  RB_INLINE const Real* paid_by(const Call& own, int64 leg) const {
    return paid + (own.paid * grids * 2 + leg) * samples;
  }

  RB_INLINE Program<Real> program(const Call& own) const {
    return {code + own.code, int(own.instructions), numbers + own.numbers, numbers + own.factors};
  }

  // Adds what a pair of paths pays on one grid to an option's two combinations.
  RB_INLINE void extrapolate(const GridConstants& grid, double scale, Real paid, Real mirrored,
                             double& price, double& bias) const {
    const double pair = double(paid) + double(mirrored);
    price = mul_add(grid.in_price * scale, pair, price);
    bias = mul_add(grid.in_bias * scale, pair, bias);
  }
};

// For `Width` neighbouring samples of a scenario. Writes out[PAYOFF_ROWS][stride].
template <int Width, class Real>
RB_INLINE void tabulate_controls(const Payoffs<Real>& task, int64 scenario, int64 sample,
                                 double* out, int64 stride) {
  const EachScramble<Width> each{};
  const int64 paths = task.plane_size();
  const double share = 1.0 / double(int(task.assets));
  double found[PAYOFF_ROWS][Width] = {};
  for (int item = 0; item < 2 * task.grids * task.assets; ++item) {
    const int asset = item / int(2 * task.grids), leg = item % int(2 * task.grids);
    const GridConstants c = task.constants[scenario * task.assets * task.grids + item / 2];
    const Real* prices = task.paths(scenario, asset, leg) + sample;
    const Real *totals = prices + task.dates * paths, *last = totals - paths;
    Real sum[Width] = {}, summands[PAYOFF_SUMMANDS][Width];
    for (int64 date = 0; date < task.dates; ++date) {
      each([&](int i) { sum[i] += prices[date * paths + i]; });
    }
    each([&](int i) {
      const Real variance = totals[TOTAL_VARIANCE * paths + i], mean = Real(c.mean_variance);
      summands[1][i] = (variance / mean - 1) * Real(c.on_variance);
      summands[2][i] = last[i] / Real(c.last_forward) - 1;
      summands[3][i] = sum[i] / Real(c.all_forwards) - 1;
      summands[4][i] = (totals[TOTAL_VOL * paths + i] / Real(c.mean_vol) - 1) * Real(c.on_vol);
      summands[5][i] = totals[SURPRISE * paths + i] / (variance + mean / 16) * Real(c.on_surprise);
      summands[6][i] = summands[5][i] * square_root(variance);
    });
    if (leg < 2) each([&](int i) { found[LOST][i] += last[i] < Real(c.least_price) ? share : 0; });
    RB_UNROLL
    for (int summand = 1; summand < PAYOFF_SUMMANDS; ++summand) {
      each([&](int i) {
        const double value = summands[summand][i];
        found[summand][i] = mul_add(c.in_price * share, value, found[summand][i]);
        found[IN_BIAS + summand][i] =
            mul_add(c.in_bias * share, value, found[IN_BIAS + summand][i]);
      });
    }
  }
  RB_UNROLL
  for (int row = 0; row < PAYOFF_ROWS; ++row) {
    each([&](int i) { out[row * stride + i] = row ? found[row][i] : 1; });
  }
}

// Where the scrambles of an entry's sum lie.
template <class Real>
RB_INLINE double* option_sums(const Payoffs<Real>& task, int64 option, int64 block, int entry) {
  return task.option_sums + option * task.option_stride +
         (block * PAYOFF_ENTRIES + entry) * SCRAMBLES;
}

// The same for a summand, which is summed as an option is. It is null if the entry is not kept.
template <class Real>
RB_INLINE double* summand_sums(const Payoffs<Real>& task, int64 scenario, int64 summand,
                               int64 block, int entry) {
  if (entry >= PAYOFF_SUMMANDS && entry != BIAS) return nullptr;
  const int64 place = entry == BIAS ? PAYOFF_SUMMANDS * PAYOFF_SUMMANDS + summand
                                    : summand * PAYOFF_SUMMANDS + entry;
  return task.scenario_sums + scenario * task.scenario_stride +
         (block * PAYOFF_SUMMANDS * (PAYOFF_SUMMANDS + 1) + place) * SCRAMBLES;
}

}  // namespace rb
