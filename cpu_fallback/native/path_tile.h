// The integrals of many paths by the recursive convolution. A tile's normals are drawn once, and
// a stretch of steps is convolved once, then used by every scenario while it is in the cache.
#pragma once
#include "helpers.h"
#include "paths.h"
#include "shape_tile.h"
#include "sobol_tile.h"
#include "tasks.h"
#include "volterra_tile.h"

namespace rb {

// One tile of samples of one process on one grid.
template <class Real>
class GridTile {
 public:
  using Row = Real[LANES];

  GridTile(const PathTask& task, const ProcessTask& process, int64 place, int64 offset)
      : task_(task),
        process_(process),
        grid_(task.grid[place]),
        place_(place),
        offset_(offset),
        volterra_(process.recursion.factors) {}

  void run(const Row* increments, const Row* residuals) {
    for (int64 start = 0; start < grid_.steps; start += STRETCH) {
      const int length = int(smaller<int64>(STRETCH, grid_.steps - start));
      volterra_.convolve(process_.recursion, increments + start, residuals + start, length);
      for (int64 scenario = process_.first_scenario; scenario <= process_.last_scenario;
           ++scenario) {
        if (grid_.shape.form) {
          integrate_shaped(scenario, increments + start, start, length);
          continue;
        }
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
  static constexpr int STRETCH = VolterraTile<Real>::STRETCH;

  // Steps between a load of the sums and their store.
  static constexpr int STEPS_AT_ONCE = 2;

  template <int Kind>
  void integrate(int64 scenario, const Row* increments, int64 start, int length) {
    alignas(64) Row partial[Kind][2] = {};
    int step = 0;
    for (; step + STEPS_AT_ONCE <= length; step += STEPS_AT_ONCE) {
      add_steps<Kind, STEPS_AT_ONCE>(partial, scenario, increments, start, step);
    }
    for (; step < length; ++step) add_steps<Kind, 1>(partial, scenario, increments, start, step);
    const Real slope = Real(grid_.scales[scenario] * process_.recursion.first_weight);
    each_lane<Kind>(partial, [&](auto& sums, int) { centre(sums, slope); });
    add_to_totals(partial, scenario, start);
  }

  void integrate_shaped(int64 scenario, const Row* increments, int64 start, int length) {
    alignas(64) Row partial[CELLS][2] = {};
    const ShapeTask& shape = grid_.shape;
    const int64 step = scenario * grid_.steps + start;
    add_shaped_steps<Real>(
        shape, partial,
        {length, shape.constants + scenario * shape.row_length, grid_.levels + step,
         shape.variances + step, volterra_.values + (task_.kind != LEFT_POINT), increments});
    add_to_totals(partial, scenario, start);
  }

  void add_to_totals(const Row (*partial)[2], int64 scenario, int64 start) const {
    const int lanes = int(smaller<int64>(LANES, task_.samples - offset_));
    for (int row = 0; row < 2 * task_.kind; ++row) {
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
    const Row* volterra = volterra_.values + first + (Kind != LEFT_POINT);
    each_lane<Kind>(partial, [&](auto& sums, int lane) {
      RB_UNROLL
      for (int i = 0; i < Count; ++i) {
        add_step(sums, step_vols(levels[i], binary_scale, limit, volterra[i][lane]),
                 increments[first + i][lane], drifts[i]);
      }
    });
  }

  const PathTask& task_;
  const ProcessTask& process_;
  const GridTask& grid_;
  const int64 place_, offset_;
  VolterraTile<Real> volterra_;
};

// Simulates tiles until none is left. Without the memory for it, it takes none.
template <class Real>
void take_tiles(const PathTask& task, Tickets& tiles) {
  NormalTile<Real> normals(task.noise);
  if (!normals.ready()) return;
  for (int64 offset; (offset = tiles.take() * LANES) < task.samples;) {
    normals.fill(task.first_sample + offset);
    if (task.noise.directions) {
      const int64 lanes = smaller<int64>(LANES, task.samples - offset);
      for (int lane = 0; lane < lanes; ++lane)
        task.terminal[offset + lane] = normals.terminal[lane];
    }
    for (int64 place = 0; place < task.grids; ++place) {
      const int64 coarse = task.grid[place].steps;
      if (place > 0) coarsen<Real>(normals.first, coarse, task.grid[place - 1].steps / coarse);
      for (int64 process = 0; process < task.processes; ++process) {
        GridTile<Real>(task, task.grid[place].process[process], place, offset)
            .run(normals.first, normals.second);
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
