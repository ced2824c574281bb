// What comes before the paths: a scenario's numbers, and their packing for the path kernel.
#include "cell_scheme.h"
#include "draws.cu"

namespace rb {

// A crew of cell_scheme.h.
struct Warp {
  static constexpr int SIZE = 32;

  static RB_INLINE int place() { return threadIdx.x % SIZE; }
  static RB_INLINE double total(double value) {
    RB_UNROLL
    for (int half = SIZE / 2; half > 0; half /= 2) value += __shfl_xor_sync(~0u, value, half);
    return value;
  }
};

// A warp for each scenario.
template <class Real>
__global__ void discretise(const CellTask<Real> task) {
  const int64 row = thread_index() / Warp::SIZE;
  if (row < task.scenarios) discretise_scenario<Warp>(task, row);
}

// Mirrored in backends/cuda/teams.py. The arrays of a Simulation go in, and those of Teams in
// paths.cu come out. An empty place of a team takes the numbers of scenario 0.
template <class Real>
struct Packing {
  int64 teams, team, processes, rows, factors, padded_factors, decays_stride;
  int64 scale_rows, scale_length, all_steps, has_vol_map;
  const int32* scenarios;  // [teams][team]
  const double *nearest, *loadings, *decays, *scales, *levels, *drifts;
  Real *out_coefficients, *out_scales, *out_levels, *out_drifts;

  RB_INLINE int64 scenario(int64 of_team, int64 place) const {
    return larger<int64>(scenarios[of_team * team + place], 0);
  }

  RB_INLINE void coefficient(int64 index) const {
    const int64 side = index % 2, column = index / 2 % (padded_factors + 2);
    const int64 leader = index / (2 * (padded_factors + 2));
    const int64 row = leader / (teams * processes);
    if (row >= rows) return;
    const int64 own = scenario(leader / processes % teams, leader % processes);
    double value = 0;
    if (column == padded_factors) {
      value = nearest[2 * (own * rows + row) + side];
    } else if (column < smaller(factors, padded_factors)) {
      value = side ? loadings[(own * rows + row) * factors + column]
                   : decays[own * decays_stride + row * factors + column];
    }
    out_coefficients[index] = Real(value);
  }

  RB_INLINE void scale(int64 index) const {
    const int64 member = index / scale_length, row = member / (teams * team);
    if (row >= scale_rows) return;
    const int64 own = scenario(member / team % teams, member % team);
    const double value = scales[(own * scale_rows + row) * scale_length + index % scale_length];
    out_scales[index] = Real(has_vol_map ? value : value * LOG2_E);
  }

  RB_INLINE void step(int64 index) const {
    const int64 pairs = (all_steps + 1) / 2, pair = index / (2 * team);
    if (pair >= teams * pairs) return;
    const int64 column = 2 * (pair % pairs) + index % 2;
    const int64 from = scenario(pair / pairs, index / 2 % team) * all_steps + column;
    double level = column < all_steps ? levels[from] : 0;
    // `vols` in paths.cu takes a float's level as its binary logarithm.
    if (sizeof(Real) == 4 && !has_vol_map) level = level > 1e-300 ? binary_logarithm(level) : -1e30;
    out_levels[index] = Real(level);
    if (drifts) out_drifts[index] = Real(column < all_steps ? drifts[from] : 0);
  }
};

// A thread for each number of the longest array.
template <class Real>
__global__ void pack_teams(const Packing<Real> packing) {
  packing.coefficient(thread_index());
  packing.scale(thread_index());
  packing.step(thread_index());
}

}  // namespace rb
