// A run's totals: adding blocks to them, and their summary.
#pragma once
#include "cross_fit.h"
#include "lanes.h"
#include "tasks.h"

namespace rb {

inline void add_blocks(int64 count, int64 blocks, int64 width, bool afresh, const int64* rows,
                       const double* in, double* totals) {
  for (int64 row = 0; row < count; ++row) {
    double* out = totals + rows[row] * width;
    for (int64 block = 0; block < blocks; ++block, in += width) {
      if (afresh && block == 0) {
        RB_VECTORISE
        for (int64 i = 0; i < width; ++i) out[i] = 0 + in[i];
      } else {
        RB_VECTORISE
        for (int64 i = 0; i < width; ++i) out[i] += in[i];
      }
    }
  }
}

// Gives the row's totals.
inline const double* add_scrambles(const SummaryRows& rows, int64 row) {
  const double* own = rows.totals + rows.places[row] * rows.entries * SCRAMBLES;
  double* out = rows.out + row * rows.stride;
  for (int64 entry = 0; entry < rows.entries; ++entry) out[entry] = total(own + entry * SCRAMBLES);
  return own;
}

inline void summarise(const SummaryTask& task) {
  constexpr int WIDTH = 16;  // scrambles at once, which keeps their matrices small on the stack
  const SummaryRows &options = task.options, &scenarios = task.scenarios;
  const int common = int(task.common);
  const bool has_single = options.entries > common + 1;
  alignas(64) double weights[SIDES * MAX_COMMON * SCRAMBLES];
  for (int64 scenario = 0, option = 0; scenario < scenarios.count; ++scenario) {
    const double* own = add_scrambles(scenarios, scenario);
    for (int lane = 0; common && lane < SCRAMBLES; lane += WIDTH) {
      regression_weights<MAX_COMMON, WIDTH>(
          common, has_single, own + lane, scenarios.out + scenario * scenarios.stride,
          task.trust ? task.trust + scenario * common : nullptr, weights + lane);
    }
    for (; option < options.count && task.option_scenarios[option] == scenario; ++option) {
      const double* sums = add_scrambles(options, option);
      if (!common) continue;
      fit_option<AllScrambles>(common, options.entries, options.stride, sums, own, weights,
                               options.out + option * options.stride);
    }
  }
}

}  // namespace rb
