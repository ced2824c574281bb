// The integrals of many paths by the recursive convolution. A tile's normals are drawn once, and
// a stretch of steps is convolved once, then used by every scenario while it is in the cache.
#pragma once
#include "helpers.h"
#include "paths.h"
#include "random_tile.h"
#include "sobol_tile.h"
#include "tasks.h"

namespace rb {

// One tile of samples of one process on one grid.
template <class Real>
class GridTile {
 public:
  using Row = Real[LANES];

  GridTile(const PathTask& task, const ProcessTask& process, int64 place, int64 offset)
      : task_(task), process_(process), grid_(task.grid[place]), place_(place), offset_(offset) {
    for (int factor = 0; factor < process_.factors; ++factor) {
      for (Real& value : factors_[factor]) value = 0;
    }
    for (Real& value : volterra_[STRETCH]) value = 0;
  }

  void run(const Row* increments, const Row* residuals) {
    // Residuals with no weight may not have been drawn. Any finite numbers can stand in.
    if (process_.residual_weight == 0) residuals = increments;
    for (int64 start = 0; start < grid_.steps; start += STRETCH) {
      const int length = int(smaller<int64>(STRETCH, grid_.steps - start));
      convolve(increments + start, residuals + start, length);
      for (int64 scenario = process_.first_scenario; scenario <= process_.last_scenario;
           ++scenario) {
        switch (task_.kind) {
          case LEFT_POINT:
            integrate<LEFT_POINT>(scenario, increments + start, start, length);
            break;
          case CELLS:
            integrate<CELLS>(scenario, increments + start, start, length);
            break;
          default:
            integrate<DRIFTING_CELLS>(scenario, increments + start, start, length);
        }
      }
    }
  }

 private:
  static constexpr int STRETCH = STEPS_PER_PARTIAL_SUM;

  // Factors in one pass. More would not fit in the registers of AVX2, and gain nothing on AVX-512.
  static constexpr int MOST_AT_ONCE = 6;

  // Steps between a load of the sums and their store.
  static constexpr int STEPS_AT_ONCE = 2;

  // In passes of about equal size, as one with few factors would wait on their latency.
  void convolve(const Row* increments, const Row* residuals, int length) {
    for (int lane = 0; lane < LANES; ++lane) volterra_[0][lane] = volterra_[STRETCH][lane];
    const int factors = int(process_.factors);
    const int passes = larger((factors + MOST_AT_ONCE - 1) / MOST_AT_ONCE, 1);
    for (int pass = 0; pass < passes; ++pass) {
      const int first = factors * pass / passes, count = factors * (pass + 1) / passes - first;
      add_factors<MOST_AT_ONCE>(first, count, increments, residuals, length);
    }
  }

  // `count` factors, held in registers for the whole stretch. The first pass starts each value.
  template <int Count>
  void add_factors(int first, int count, const Row* increments, const Row* residuals, int length) {
    if constexpr (Count > 0) {
      if (count < Count) return add_factors<Count - 1>(first, count, increments, residuals, length);
    }
    using Lanes = Pack<Real>;
    const Lanes first_weight = Lanes::all(Real(process_.first_weight));
    const Lanes residual_weight = Lanes::all(Real(process_.residual_weight));
    Lanes decays[Count + 1], loadings[Count + 1], factors[Count + 1];
    for (int i = 0; i < Count; ++i) decays[i] = Lanes::all(Real(process_.decays[first + i]));
    for (int i = 0; i < Count; ++i) loadings[i] = Lanes::all(Real(process_.loadings[first + i]));
    for (int lane = 0; lane < LANES; lane += Lanes::SIZE) {
      RB_UNROLL
      for (int i = 0; i < Count; ++i) factors[i] = Lanes::load(&factors_[first + i][lane]);
      for (int step = 0; step < length; ++step) {
        const Lanes increment = Lanes::load(&increments[step][lane]);
        Lanes next = first ? Lanes::load(&volterra_[step + 1][lane])
                           : nearest_cell(first_weight, increment, residual_weight,
                                          Lanes::load(&residuals[step][lane]));
        RB_UNROLL
        for (int i = 0; i < Count; ++i) {
          advance_factor(factors[i], next, decays[i], loadings[i], increment);
        }
        next.store(&volterra_[step + 1][lane]);
      }
      RB_UNROLL
      for (int i = 0; i < Count; ++i) factors[i].store(&factors_[first + i][lane]);
    }
  }

  template <int Kind>
  void integrate(int64 scenario, const Row* increments, int64 start, int length) {
    alignas(64) Row partial[Kind][2] = {};
    int step = 0;
    for (; step + STEPS_AT_ONCE <= length; step += STEPS_AT_ONCE) {
      add_steps<Kind, STEPS_AT_ONCE>(partial, scenario, increments, start, step);
    }
    for (; step < length; ++step) add_steps<Kind, 1>(partial, scenario, increments, start, step);
    const Real slope = Real(grid_.scales[scenario] * process_.first_weight);
    each_lane<Kind>(partial, [&](auto& sums, int) { centre(sums, slope); });

    const int lanes = int(smaller<int64>(LANES, task_.samples - offset_));
    for (int row = 0; row < 2 * Kind; ++row) {
      const int64 grid = (row / 2 * task_.scenarios + scenario) * task_.grids + place_;
      double* out = task_.integrals + (2 * grid + row % 2) * task_.stride + offset_;
      const Row& sums = partial[row / 2][row % 2];
      RB_VECTORISE
      for (int lane = 0; lane < lanes; ++lane) out[lane] = (start ? out[lane] : 0.0) + sums[lane];
    }
  }

  template <int Kind, int Count>
  RB_INLINE void add_steps(Row (&partial)[Kind][2], int64 scenario, const Row* increments,
                           int64 start, int first) {
    const Real binary_scale = Real(grid_.scales[scenario] * LOG2_E);
    const Real limit = opaque(Real(BINARY_EXPONENT_LIMIT));
    Real levels[Count], drifts[Count];
    for (int i = 0; i < Count; ++i) {
      const int64 place = scenario * grid_.steps + start + first + i;
      levels[i] = Real(grid_.levels[place]);
      drifts[i] = Kind == DRIFTING_CELLS ? Real(grid_.drifts[place]) : 0;
    }
    // A cell's Volterra value takes in the cell's own increment.
    const Row* volterra = volterra_ + first + (Kind != LEFT_POINT);
    each_lane<Kind>(partial, [&](auto& sums, int lane) {
      RB_UNROLL
      for (int i = 0; i < Count; ++i) {
        add_step(sums, step_vols(levels[i], binary_scale, limit, volterra[i][lane]),
                 increments[first + i][lane], drifts[i]);
      }
    });
  }

  // Lets `change` work on each lane's sums, in registers.
  template <int Kind, class Change>
  static RB_INLINE void each_lane(Row (&partial)[Kind][2], Change change) {
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      PairSums<Real, Kind> sums;
      RB_UNROLL
      for (int i = 0; i < 2 * Kind; ++i) sums.of[i / 2][i % 2] = partial[i / 2][i % 2][lane];
      change(sums, lane);
      RB_UNROLL
      for (int i = 0; i < 2 * Kind; ++i) partial[i / 2][i % 2][lane] = sums.of[i / 2][i % 2];
    }
  }

  const PathTask& task_;
  const ProcessTask& process_;
  const GridTask& grid_;
  const int64 place_, offset_;
  alignas(64) Row factors_[MAX_FACTORS];
  alignas(64) Row volterra_[STRETCH + 1];  // at the start of each step
};

// Replaces the increments of a grid by those of one with `steps` steps, on the same Brownian path.
template <class Real>
void coarsen(Real (*increments)[LANES], int64 steps, int64 merged) {
  const Real scale = Real(1 / square_root(double(merged)));
  for (int64 step = 0; step < steps; ++step) {
    alignas(64) Real sum[LANES] = {};
    for (int64 part = step * merged; part < (step + 1) * merged; ++part) {
      for (int lane = 0; lane < LANES; ++lane) sum[lane] += increments[part][lane];
    }
    for (int lane = 0; lane < LANES; ++lane) increments[step][lane] = scale * sum[lane];
  }
}

// Simulates tiles until none is left. Without the memory for it, it takes none.
template <class Real>
void take_tiles(const PathTask& task, Tickets& tiles) {
  const int64 steps = task.grid[0].steps;
  const Buffer<Real[LANES]> increments(steps + 1), residuals(steps + 1);
  SobolTile<Real> sobol(task);
  if (!increments || !residuals || !sobol.ready()) return;
  for (int64 offset; (offset = tiles.take() * LANES) < task.samples;) {
    const uint64 first_sample = task.first_sample + offset;
    if (task.directions) {
      Real terminal[LANES];
      sobol.fill(first_sample, increments, residuals, terminal);
      const int64 lanes = smaller<int64>(LANES, task.samples - offset);
      for (int lane = 0; lane < lanes; ++lane) task.terminal[offset + lane] = terminal[lane];
    } else {
      fill_normals<Real>(task.seed, PATH_STREAM, first_sample, 0, int(steps), increments,
                         residuals);
    }
    for (int64 place = 0; place < task.grids; ++place) {
      const int64 coarse = task.grid[place].steps;
      if (place > 0) coarsen<Real>(increments, coarse, task.grid[place - 1].steps / coarse);
      for (int64 process = 0; process < task.processes; ++process) {
        GridTile<Real>(task, task.process[process], place, offset).run(increments, residuals);
      }
    }
  }
}

// Returns false if there was not enough memory.
template <class Real>
bool path_functionals(const PathTask& task) {
  Tickets tiles;
  with_helpers(task.threads, [&] { take_tiles<Real>(task, tiles); });
  return tiles.take() * LANES >= task.samples;
}

}  // namespace rb
