// What the library is asked to do. library.py mirrors these.
// gpu_rbergomi/backends/simulation.py says what they mean.
#pragma once
#include "platform.h"

namespace rb {

constexpr int MAX_FACTORS = 64, MAX_BLACK_SUMMANDS = 4, MAX_COMMON_SUMMANDS = 14;
constexpr int MAX_GRIDS = 3, MAX_COMBINATIONS = 4;

template <class Number>
struct Recursion {
  int64 factors;
  Number first_weight, residual_weight;
  const Number *decays, *loadings;  // [factors]
};

struct VolMapTask {
  int64 form, size, row_length;  // a form of 0 is rough Bergomi's, which has none of the rest
  const double* constants;       // [rows][row_length]
  const double* variances;       // as the levels are
};

struct NoiseTask {
  uint64 seed;
  int64 stream, steps, coordinates;
  const uint32* directions;  // [32][coordinates], or null for Philox normals
  const int64 *lefts, *rights;
  const double *shares, *spreads;
};

// What is `by step` has the shape [scenarios][all_steps].
struct PathTask {
  NoiseTask noise;
  uint64 first_sample;
  int64 samples, stride, threads;
  int64 integral_count;
  int64 scenarios, processes, grids, all_steps, rows, factors, shares_decays, is_uneven;
  const int64* steps;          // [grids]
  const int64* step_rows;      // [all_steps]
  const int64* process_edges;  // [processes + 1]
  const double* nearest;       // [scenarios][rows][2]
  const double* loadings;      // [scenarios][rows][factors]
  const double* decays;        // likewise, or with one entry for all scenarios
  const double* scales;        // [scenarios][grids]
  const double* levels;        // by step
  const double* drifts;        // by step, or null
  double* integrals;           // [integral_count][scenarios][grids][2][stride]
  double* terminal;            // [samples]
  // Null, or room for the normals of cells: [tiles][all_steps][LANES], in the type that is worked
  // in. A run that is repeated writes them the first time, and then reads them.
  void* kept_normals;
  int64 are_kept;
  VolMapTask vol_map;
};

// backends/dated.py says what these mean. What is `void` is made of the type that is worked in.
struct DatedGridTask {
  int64 shares_process;  // with the row before it
  int64 factor_count, factor_stride;
  const int64* counts;       // [dates]
  const double* levels;      // [steps]
  const void* coefficients;  // DateCoefficients[dates]
  const void* factors;       // [dates][FACTOR_ROWS][factor_count], at the stride above
  const void* mixing;        // [dates][MIXES][streams], or null
  const void* leverage;      // [steps][LEVERAGE_ROW], or null
  VolMapTask vol_map;
};

struct DatedTask {
  NoiseTask noise, orthogonal;
  uint64 first_sample;
  int64 samples, rows, grids, dates, legs, by_cells, streams, threads;
  const int64* normals;       // [grids]: how many of the noise's each takes
  const DatedGridTask* grid;  // [rows][grids]
  const void* out;            // Strided[grids][OUTPUTS]
};

// One of the two is null.
struct PathValues {
  const double* values;   // [scenarios][grids][legs][blocks][samples]
  const double* formula;  // [scenarios][grids][6]
};

struct BlackSummand {
  PathValues log_spot, variance;
  const double* centre_variance;  // [scenarios][grids][blocks]
  const double* correction;       // [scenarios][grids][3], or null
};

struct SumTask {
  int64 black_summands, common_summands, scenarios, grids, combinations, paired, legs, blocks,
      samples, options;
  int64 integral_count, likelihood_scenario_stride, likelihood_leg_stride, threads;
  const BlackSummand* black;         // [black_summands]
  const double* coefficients;        // [common_summands][scenarios][grids][6]
  const int64* exponential;          // [common_summands]
  const double* integrals;           // [integral_count][scenarios][grids][2][blocks][samples]
  const double* likelihood;          // [blocks][samples], at the strides above
  const double* richardson_weights;  // [scenarios][combinations][grids][legs]
  const int64* option_scenarios;     // [options], with equal values together
  const double* log_strikes;         // [options]
  double* option_sums;
  double* scenario_sums;  // written for each scenario that has an option here
};

struct SummaryRows {
  int64 count, entries, stride;
  const int64* places;   // [count]
  const double* totals;  // [places][entries][SCRAMBLES]
  double* out;           // [count][stride], where each row begins with its entries
};

struct SummaryTask {
  SummaryRows options, scenarios;
  int64 common;  // 0 for no cross-fit
  const int64* option_scenarios;
  const double* trust;  // [scenarios][common], or null
};

}  // namespace rb
