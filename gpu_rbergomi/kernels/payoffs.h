// The sums of exotics' payoffs with their controls. `PayoffTerms` in backends/dated.py says what
// goes in and what comes out. A call works on `Width` neighbouring samples, or scrambles.
#pragma once
#include "cross_fit.h"
#include "dates.h"

namespace rb {

[[maybe_unused]] constexpr int PAYOFF_TERMS = 7;  // the constant, and the controls
enum PayoffEntry { SQUARE = PAYOFF_TERMS, BIAS, SIZE, UNDERFLOWS, PAYOFF_ENTRIES };
// The rows of a scenario's table: each term in the price, each in the bias, and the underflows.
enum PayoffRow { IN_BIAS = PAYOFF_TERMS, LOST = 2 * PAYOFF_TERMS, PAYOFF_ROWS };

struct GridConstants {
  double in_price, in_bias, mean_variance, mean_vol, on_variance, on_vol;
  double last_forward, all_forwards, least_price;
};

// Mirrored by `PayoffTerms.words`. A path's place is (scenario, grid, leg, sample).
struct Payoffs {
  int64 scenarios, grids, dates, blocks, samples, deals, rows;
  int64 option_strides[2], scenario_stride;
  const void *prices, *totals;     // [dates or TOTAL_ROWS][paths]
  const GridConstants* constants;  // [scenarios][grids]
  const int64* paid;               // [deals][2]: the address of [paths], and the bytes of each
  const double* scales;            // [deals]
  double* table;                   // [scenarios][PAYOFF_ROWS][samples]
  double *option_sums, *scenario_sums;
};

template <class Real, int Width>
RB_INLINE void tabulate_controls(const Payoffs& task, int64 scenario, int64 sample) {
  const EachScramble<Width> each;
  const int64 paths = task.scenarios * task.grids * 2 * task.samples;
  double found[PAYOFF_ROWS][Width] = {};
  for (int64 leg = 0; leg < 2 * task.grids; ++leg) {
    const GridConstants c = task.constants[scenario * task.grids + leg / 2];
    const int64 first = (scenario * task.grids * 2 + leg) * task.samples + sample;
    const Real *prices = static_cast<const Real*>(task.prices) + first,
               *totals = static_cast<const Real*>(task.totals) + first,
               *last = prices + (task.dates - 1) * paths;
    Real sum[Width] = {}, terms[PAYOFF_TERMS][Width];
    for (int64 date = 0; date < task.dates; ++date) {
      each([&](int i) { sum[i] += prices[date * paths + i]; });
    }
    each([&](int i) {
      const Real variance = totals[TOTAL_VARIANCE * paths + i], mean = Real(c.mean_variance);
      terms[1][i] = (variance / mean - 1) * Real(c.on_variance);
      terms[2][i] = last[i] / Real(c.last_forward) - 1;
      terms[3][i] = sum[i] / Real(c.all_forwards) - 1;
      terms[4][i] = (totals[TOTAL_VOL * paths + i] / Real(c.mean_vol) - 1) * Real(c.on_vol);
      terms[5][i] = totals[SURPRISE * paths + i] / (variance + mean / 16);
      terms[6][i] = terms[5][i] * square_root(variance);
    });
    if (leg < 2) each([&](int i) { found[LOST][i] += last[i] < Real(c.least_price); });
    RB_UNROLL
    for (int term = 1; term < PAYOFF_TERMS; ++term) {
      each([&](int i) {
        found[term][i] = mul_add(c.in_price, double(terms[term][i]), found[term][i]);
        found[IN_BIAS + term][i] =
            mul_add(c.in_bias, double(terms[term][i]), found[IN_BIAS + term][i]);
      });
    }
  }
  double* out = task.table + scenario * PAYOFF_ROWS * task.samples + sample;
  RB_UNROLL
  for (int row = 0; row < PAYOFF_ROWS; ++row) {
    each([&](int i) { out[row * task.samples + i] = row ? found[row][i] : 1; });
  }
}

template <class Paid, int Width>
RB_INLINE void extrapolate_as(const Payoffs& task, int64 scenario, int64 deal, int64 sample,
                              double (&price)[Width], double (&bias)[Width]) {
  const Paid* paid = reinterpret_cast<const Paid*>(task.paid[2 * deal]) + sample;
#if defined(__CUDACC__)
#pragma unroll 1  // there are only three
#endif
  for (int64 grid = scenario * task.grids; grid < (scenario + 1) * task.grids; ++grid) {
    const Paid* own = paid + 2 * grid * task.samples;
    const double in_price = task.constants[grid].in_price * task.scales[deal],
                 in_bias = task.constants[grid].in_bias * task.scales[deal];
    EachScramble<Width>()([&](int i) {
      const double pair = double(own[i]) + double(own[task.samples + i]);
      price[i] = mul_add(in_price, pair, price[i]), bias[i] = mul_add(in_bias, pair, bias[i]);
    });
  }
}

// Adds what a deal pays on each grid to the two extrapolants.
template <int Width>
RB_INLINE void extrapolate(const Payoffs& task, int64 scenario, int64 deal, int64 sample,
                           double (&price)[Width], double (&bias)[Width]) {
  if (task.paid[2 * deal + 1] == sizeof(float)) {
    extrapolate_as<float>(task, scenario, deal, sample, price, bias);
  } else {
    extrapolate_as<double>(task, scenario, deal, sample, price, bias);
  }
}

// Where the scrambles of an entry's sum lie, or null if it is not kept. A row is a deal. Those
// after the last deal are the terms, which are summed in the same way.
RB_INLINE double* payoff_sums(const Payoffs& task, int64 scenario, int64 row, int64 block,
                              int entry) {
  const int64 term = row - task.deals;
  if (term < 0) {
    return task.option_sums + scenario * task.option_strides[0] + row * task.option_strides[1] +
           (block * PAYOFF_ENTRIES + entry) * SCRAMBLES;
  }
  if (entry >= PAYOFF_TERMS && entry != BIAS) return nullptr;
  const int64 place =
      entry == BIAS ? PAYOFF_TERMS * PAYOFF_TERMS + term : term * PAYOFF_TERMS + entry;
  return task.scenario_sums + scenario * task.scenario_stride +
         (block * PAYOFF_TERMS * (PAYOFF_TERMS + 1) + place) * SCRAMBLES;
}

// All the entries of a row at once, as suits a processor. payoffs.cu gives each its own threads,
// and adds in the same order.
RB_INLINE void add_payoff_row(const Payoffs& task, int64 scenario, int64 row, int64 block) {
  const EachScramble<SCRAMBLES> each{};
  const int64 samples = task.samples, size = samples / task.blocks, term = row - task.deals;
  double sums[PAYOFF_ENTRIES][SCRAMBLES] = {};
  for (int64 sample = block * size; sample < (block + 1) * size; sample += SCRAMBLES) {
    const double* table = task.table + scenario * PAYOFF_ROWS * samples + sample;
    double price[SCRAMBLES] = {}, bias[SCRAMBLES] = {};
    if (term >= 0) {
      each([&](int i) {
        price[i] = table[term * samples + i], bias[i] = table[(IN_BIAS + term) * samples + i];
      });
    } else {
      extrapolate(task, scenario, row, sample, price, bias);
    }
    each([&](int i) {
      RB_UNROLL
      for (int k = 0; k < PAYOFF_TERMS; ++k) {
        sums[k][i] = mul_add(price[i], table[k * samples + i], sums[k][i]);
      }
      sums[SQUARE][i] = mul_add(price[i], price[i], sums[SQUARE][i]);
      sums[BIAS][i] += bias[i], sums[SIZE][i] += magnitude(price[i]);
      sums[UNDERFLOWS][i] += table[LOST * samples + i];
    });
  }
  RB_UNROLL
  for (int entry = 0; entry < PAYOFF_ENTRIES; ++entry) {
    if (double* out = payoff_sums(task, scenario, row, block, entry)) {
      each([&](int i) { out[i] += sums[entry][i]; });
    }
  }
}

}  // namespace rb
