// The path kernel: a thread for each antithetic pair, with no path in memory.
#include "draws.cu"
#include "vol_maps.h"

namespace rb {

// Mirrored in backends/cuda/paths.py. A team is up to `Team` scenarios that share a thread's
// normals and factors. blockIdx.y picks the team. An array by step has all the grids, end to end.
template <class Real>
struct Teams {
  const Real* coefficients;  // [rows][teams][processes][Factors + 2][2]: each decay and loading,
                             // padded with zeros, then the first and residual weights
  const Real* scales;        // [rows][teams][Team], times log2(e); or a VolMap's constants
  const Real* levels;        // [teams][all_pairs of steps][Team][2], as `vols` takes them
  const Real* drifts;        // in the same shape, for a drift; or a VolMap's variances
  const int32* step_rows;    // times the teams, for uneven cells
  int64 all_pairs;
  const int32* scenarios;  // [teams][Team], or -1 for an empty place
  const Real* convolved;   // with no factors: [samples][convolved_stride], from the FFT
  int64 convolved_stride;
  double* integrals;  // the first sample in [Integrals][scenarios][grids][2][samples]
  int64 integral_stride, scenario_stride, grid_stride, leg_stride;
};

// Where a grid lies in those arrays. On uneven cells its rows are 0, and `step_rows` has them.
struct GridPlace {
  int64 number, first_pair, coefficient_row, scale_row;
};

template <class Real>
struct Four {
  Real x, y, z, w;
};

// These loads are volatile, so that they stay in the loop. They hit the cache, and hoisting them
// would cost two registers a factor.
RB_INLINE float2 load_two(const float* from) { return __ldca((const float2*)from); }
RB_INLINE double2 load_two(const double* from) { return __ldca((const double2*)from); }
RB_INLINE float4 load_four(const float* from) { return __ldca((const float4*)from); }
RB_INLINE Four<double> load_four(const double* from) {
  const double2 first = load_two(from), second = load_two(from + 2);
  return {first.x, first.y, second.x, second.y};
}

// In float each exponential is one instruction. So the level goes inside it, as its binary
// logarithm, and the exponent then needs no limit.
RB_INLINE Reciprocals<float> vols(float log_level, float scale, float volterra) {
  return {exp2f(fmaf(scale, volterra, log_level)), exp2f(fmaf(-scale, volterra, log_level))};
}

RB_INLINE Reciprocals<double> vols(double level, double scale, double volterra) {
  return step_vols(level, scale, BINARY_EXPONENT_LIMIT, volterra);
}

// What the scenarios of a team have in common. Those with uneven cells go alone.
enum Sharing { ONE_PROCESS, SAME_DECAYS, UNEVEN };

// In float a thread gets 64 registers, or 128 for a team or a VolMap, or all it needs on uneven
// cells.
template <class Real, int Team, int Shares, int Form>
constexpr int RESIDENT_BLOCKS =
    sizeof(Real) == 8 ? 1 : (Shares == UNEVEN ? 2 : (Team > 1 || Form != LOGNORMAL ? 4 : 8));

// Factors is even. With a VolMap, a team has one scenario.
template <class Real, class Source, int Integrals, int Factors, int Team, int Shares = ONE_PROCESS,
          int Form = LOGNORMAL, int Size = 0>
__global__ void __launch_bounds__(THREADS, (RESIDENT_BLOCKS<Real, Team, Shares, Form>))
    paths(const ByGrid<GridPlace> launch, const Teams<Real> teams) {
  const Draws& draws = launch.grids[blockIdx.z].draws;
  const GridPlace& grid = launch.grids[blockIdx.z].work;
  const int sample = int(thread_index());  // as 64 bits it would cost a register
  if (sample >= draws.samples) return;
  const int pairs = int(draws.steps + 1) / 2;
  constexpr int PROCESSES = Shares == SAME_DECAYS ? Team : 1, ROW = 2 * (Factors + 2);
  const uint32 team_row = uint32(grid.coefficient_row) * gridDim.y + blockIdx.y;
  const uint32 team_scales = uint32(grid.scale_row) * gridDim.y + blockIdx.y;
  const Real* coefficients = teams.coefficients + team_row * PROCESSES * ROW;
  const Real* levels = teams.levels + (blockIdx.y * teams.all_pairs + grid.first_pair) * Team * 2;

  // Each thread has a column of its own. It is shared memory only to spare registers.
  __shared__ Real totals[Team][Integrals][2][THREADS];
  Real scales[Team], factors[Factors + 1] = {}, volterra[PROCESSES] = {};
  RB_UNROLL
  for (int place = 0; place < Team; ++place) {
    scales[place] = teams.scales[team_scales * Team + place];
    RB_UNROLL
    for (int i = 0; i < 2 * Integrals; ++i) totals[place][i / 2][i % 2][threadIdx.x] = 0;
  }
  Source source(draws, sample);

#pragma unroll 1
  for (int pair = 0; pair < pairs;) {
    PairSums<Real, Integrals> sums[Team] = {};
#pragma unroll 1
    do {
      const auto [even, odd] = source.next(pair);
      int2 rows = {0, 0};
      if constexpr (Shares == UNEVEN) {
        rows = __ldca((const int2*)teams.step_rows + grid.first_pair + pair);
      }
      const Real *of_even = coefficients + rows.x * ROW, *of_odd = coefficients + rows.y * ROW;
      Real middle[PROCESSES], last[PROCESSES];
      RB_UNROLL
      for (int p = 0; p < PROCESSES; ++p) {
        const auto first = load_two(of_even + p * ROW + 2 * Factors);
        const auto second = Shares == UNEVEN ? load_two(of_odd + 2 * Factors) : first;
        middle[p] = nearest_cell(first.x, even.first, first.y, even.second);
        last[p] = nearest_cell(second.x, odd.first, second.y, odd.second);
      }
      if constexpr (Factors == 0) {
        const auto far = load_two(teams.convolved + sample * teams.convolved_stride + 2 * pair);
        middle[0] += far.x, last[0] += far.y;
      }
      RB_UNROLL
      for (int i = 0; i < Factors; i += 2) {
        // The other processes read the factors that the first one moves on.
        const Real before[2] = {factors[i], factors[i + 1]};
        const auto two = load_four(of_even + 2 * i);
        advance_factor(factors[i], middle[0], two.x, two.y, even.first);
        advance_factor(factors[i + 1], middle[0], two.z, two.w, even.first);
        RB_UNROLL
        for (int p = 1; p < PROCESSES; ++p) {
          const auto own = load_four(of_even + p * ROW + 2 * i);
          middle[p] = mul_add(own.w, before[1], mul_add(own.y, before[0], middle[p]));
          last[p] = mul_add(own.w, factors[i + 1], mul_add(own.y, factors[i], last[p]));
        }
        const auto next = Shares == UNEVEN ? load_four(of_odd + 2 * i) : two;
        advance_factor(factors[i], last[0], next.x, next.y, odd.first);
        advance_factor(factors[i + 1], last[0], next.z, next.w, odd.first);
      }
      RB_UNROLL
      for (int place = 0; place < Team; ++place) {
        // A cell's Volterra value takes in the cell's own increment.
        const int p = place % PROCESSES;
        const Real y_even = !is_by_cells(Integrals) ? volterra[p] : middle[p];
        const Real y_odd = !is_by_cells(Integrals) ? middle[p] : last[p];
        const auto level = load_two(levels + 2 * place);
        auto drift = level;  // which only a drift and a VolMap read
        if constexpr (has_drift(Integrals) || Form != LOGNORMAL) {
          drift = load_two(teams.drifts + (levels - teams.levels) + 2 * place);
        }
        if constexpr (Form == LOGNORMAL) {
          add_step(sums[place], vols(level.x, scales[place], y_even), even.first, drift.x);
          add_step(sums[place], vols(level.y, scales[place], y_odd), odd.first, drift.y);
        } else {
          using Own = VolMap<Form, Size>;
          const Real* constants = teams.scales + team_scales * Own::CONSTANTS;
          add_mapped_step<Own>(sums[place], constants + rows.x * Own::CONSTANTS, level.x, drift.x,
                               y_even, even.first);
          add_mapped_step<Own>(sums[place], constants + rows.y * Own::CONSTANTS, level.y, drift.y,
                               y_odd, odd.first);
        }
      }
      RB_UNROLL
      for (int p = 0; p < PROCESSES; ++p) volterra[p] = last[p];
      levels += 2 * Team;
    } while (++pair < pairs && pair % (STEPS_PER_PARTIAL_SUM / 2));
    RB_UNROLL
    for (int place = 0; place < Team; ++place) {
      RB_UNROLL
      for (int i = 0; i < 2 * Integrals; ++i) {
        totals[place][i / 2][i % 2][threadIdx.x] += sums[place].of[i / 2][i % 2];
      }
    }
  }

#pragma unroll 1
  for (int place = 0; place < Team; ++place) {
    const int64 scenario = teams.scenarios[blockIdx.y * Team + place];
    if (scenario < 0) continue;
    PairSums<Real, Integrals> sums;
    RB_UNROLL
    for (int i = 0; i < 2 * Integrals; ++i)
      sums.of[i / 2][i % 2] = totals[place][i / 2][i % 2][threadIdx.x];
    if constexpr (Form == LOGNORMAL) {
      const Real scale = Team == 1 ? scales[0] : teams.scales[team_scales * Team + place];
      centre(sums, Real(LN_2) * scale * coefficients[place % PROCESSES * ROW + 2 * Factors]);
    }
    double* out = teams.integrals + scenario * teams.scenario_stride +
                  grid.number * teams.grid_stride + sample;
    RB_UNROLL
    for (int i = 0; i < 2 * Integrals; ++i) {
      out[i / 2 * teams.integral_stride + i % 2 * teams.leg_stride] = sums.of[i / 2][i % 2];
    }
  }
}

}  // namespace rb
