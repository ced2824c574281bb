// The integrals of many paths by the recursive convolution. A tile's normals are drawn once, and
// a stretch of steps is convolved once, then used by every scenario while it is in the cache.
#pragma once
#include "helpers.h"
#include "paths.h"
#include "shared_tile.h"
#include "sobol_tile.h"
#include "tasks.h"
#include "vol_tile.h"
#include "volterra_tile.h"

namespace rb {

// One tile of samples on one grid.
template <class Real>
class GridTile {
 public:
  using Row = Real[LANES];
  using Totals = Row[2 * DRIFT_INTEGRALS];  // of a scenario, over the stretches so far

  GridTile(const PathTask& task, int64 place, int64 offset, const Row* increments,
           const Row* residuals, Totals* totals)
      : task_(task),
        totals_(totals),
        place_(place),
        offset_(offset),
        steps_(task.steps[place]),
        increments_(increments),
        residuals_(!is_by_cells(task.integral_count) ? residuals : increments) {
    for (int64 earlier = 0; earlier < place; ++earlier) column_ += task.steps[earlier];
  }

  void run(SharedTile<Real>& shared) {
    if (task_.is_uneven) {
      for (int64 scenario = 0; scenario < task_.scenarios; ++scenario) run_uneven(scenario);
      return;
    }
    // A last few processes are quicker by themselves than in a pass for more.
    constexpr int AT_ONCE = SharedTile<Real>::AT_ONCE;
    int64 together = task_.shares_decays && task_.processes >= AT_ONCE ? task_.processes : 0;
    together -= together % AT_ONCE == 1;
    if (together) run_together(shared, together);
    for (int64 process = together; process < task_.processes; ++process) run_alone(process);
  }

 private:
  static constexpr int STRETCH = VolterraTile<Real>::STRETCH;

  int length_from(int64 start) const { return int(smaller<int64>(STRETCH, steps_ - start)); }
  int64 row_of(int64 step) const { return task_.step_rows[column_ + step]; }
  int64 by_step(int64 scenario, int64 step) const {
    return scenario * task_.all_steps + column_ + step;
  }

  Recursion<double> recursion(int64 scenario, int64 step) const {
    const int64 row = scenario * task_.rows + row_of(step), factors = task_.factors;
    return {factors, task_.nearest[2 * row], task_.nearest[2 * row + 1],
            task_.decays + (task_.shares_decays ? row_of(step) : row) * factors,
            task_.loadings + row * factors};
  }

  void run_alone(int64 process) {
    const Recursion<double> own = recursion(task_.process_edges[process], 0);
    VolterraTile<Real> volterra(own.factors);
    for (int64 start = 0; start < steps_; start += STRETCH) {
      volterra.convolve(own, increments_ + start, residuals_ + start, length_from(start));
      integrate_all(process, volterra.values, start);
    }
  }

  void run_together(SharedTile<Real>& shared, int64 processes) {
    constexpr int AT_ONCE = SharedTile<Real>::AT_ONCE;
    for (int64 start = 0; start < steps_; start += STRETCH) {
      const int length = length_from(start);
      shared.advance(recursion(0, 0).decays, increments_ + start, start, length);
      for (int64 first = 0; first < processes; first += AT_ONCE) {
        Recursion<double> some[AT_ONCE];
        for (int i = 0; i < AT_ONCE; ++i) {
          some[i] = recursion(task_.process_edges[smaller(first + i, processes - 1)], 0);
          for (Real& value : shared.values[i][0]) value = 0;
        }
        const int from = !is_by_cells(task_.integral_count) && start ? -1 : 0;
        shared.convolve(some, increments_ + start, residuals_ + start, from, length);
        for (int i = 0; i < smaller<int64>(AT_ONCE, processes - first); ++i) {
          integrate_all(first + i, shared.values[i], start);
        }
      }
    }
  }

  // A run of steps at a time, as long as they have one row.
  void run_uneven(int64 scenario) {
    VolterraTile<Real> volterra(task_.factors);
    for (int64 start = 0; start < steps_; start += STRETCH) {
      alignas(64) Row partial[CELL_INTEGRALS][2] = {};
      for (int64 step = start, end = start + length_from(start); step < end;) {
        int length = 1;
        while (step + length < end && row_of(step + length) == row_of(step)) ++length;
        volterra.convolve(recursion(scenario, step), increments_ + step, increments_ + step,
                          length);
        add_mapped(partial, scenario, volterra.values, step, length);
        step += length;
      }
      if (add_earlier<CELL_INTEGRALS>(partial, scenario, start)) write(partial, scenario);
    }
  }

  // A stretch of every scenario that this process drives.
  void integrate_all(int64 process, const Row* volterra, int64 start) {
    const int64* edges = task_.process_edges + process;
    for (int64 scenario = edges[0]; scenario < edges[1]; ++scenario) {
      if (task_.vol_map.form) {
        alignas(64) Row partial[CELL_INTEGRALS][2] = {};
        add_mapped(partial, scenario, volterra, start, length_from(start));
        if (add_earlier<CELL_INTEGRALS>(partial, scenario, start)) write(partial, scenario);
      } else if (!is_by_cells(task_.integral_count)) {
        integrate<HYBRID_INTEGRALS>(scenario, volterra, start);
      } else if (!has_drift(task_.integral_count)) {
        integrate<CELL_INTEGRALS>(scenario, volterra, start);
      } else {
        integrate<DRIFT_INTEGRALS>(scenario, volterra, start);
      }
    }
  }

  double scale(int64 scenario) const { return task_.scales[scenario * task_.grids + place_]; }

  // A cell's Volterra value takes in the cell's own increment, and so is one row later.
  template <int Integrals>
  void integrate(int64 scenario, const Row* volterra, int64 start) {
    const int64 step = by_step(scenario, start);
    alignas(64) Row partial[Integrals][2] = {};
    add_lognormal_steps<Real>(partial, Real(scale(scenario) * LOG2_E),
                              task_.drifts ? task_.drifts + step : nullptr,
                              {length_from(start), task_.levels + step,
                               volterra + (is_by_cells(Integrals)), increments_ + start});
    if (!add_earlier<Integrals>(partial, scenario, start)) return;
    const Real slope = Real(scale(scenario) * recursion(scenario, 0).first_weight);
    each_lane<Integrals>(partial, [&](auto& sums, int) { centre(sums, slope); });
    write(partial, scenario);
  }

  void add_mapped(Row (&partial)[CELL_INTEGRALS][2], int64 scenario, const Row* volterra,
                  int64 start, int length) const {
    const int64 row = scenario * task_.rows + row_of(start), step = by_step(scenario, start);
    add_mapped_steps<Real>(partial, task_.vol_map, row, step,
                           {length, task_.levels + step,
                            volterra + (is_by_cells(task_.integral_count)), increments_ + start});
  }

  // Says whether this was the last stretch, when `partial` has become the whole of the sums.
  template <int Integrals>
  RB_INLINE bool add_earlier(Row (&partial)[Integrals][2], int64 scenario, int64 start) const {
    const bool is_last = start + STRETCH >= steps_;
    for (int row = 0; row < 2 * Integrals; ++row) {
      Real *own = partial[row / 2][row % 2], *earlier = totals_[scenario][row];
      Real* out = is_last ? own : earlier;
      if (start) {
        RB_VECTORISE
        for (int lane = 0; lane < LANES; ++lane) out[lane] = earlier[lane] + own[lane];
      } else if (!is_last) {
        __builtin_memcpy(earlier, own, sizeof(Row));
      }
    }
    return is_last;
  }

  void write(const Row (*partial)[2], int64 scenario) const {
    const int lanes = int(smaller<int64>(LANES, task_.samples - offset_));
    for (int row = 0; row < 2 * task_.integral_count; ++row) {
      const int64 grid = (row / 2 * task_.scenarios + scenario) * task_.grids + place_;
      double* out = task_.integrals + (2 * grid + row % 2) * task_.stride + offset_;
      const Row& sums = partial[row / 2][row % 2];
      RB_VECTORISE
      for (int lane = 0; lane < lanes; ++lane) out[lane] = sums[lane];
    }
  }

  const PathTask& task_;
  Totals* const totals_;
  const int64 place_, offset_, steps_;
  int64 column_ = 0;  // of this grid's first step
  const Row *const increments_, *const residuals_;
};

// Simulates tiles until none is left. Without the memory for it, it takes none.
template <class Real>
void take_tiles(const PathTask& task, Tickets& tiles) {
  using Row = Real[LANES];
  const NoiseTask nothing = {};
  NormalTile<Real> normals(task.are_kept ? nothing : task.noise);
  SharedTile<Real> shared(task.factors);
  const Buffer<typename GridTile<Real>::Totals> totals(task.scenarios);
  if (!normals.ready() || !shared.ready() || !totals) return;
  for (int64 offset; (offset = tiles.take() * LANES) < task.samples;) {
    if (!task.are_kept) normals.fill(task.first_sample + offset);
    if (!task.are_kept && task.noise.directions) {
      const int64 lanes = smaller<int64>(LANES, task.samples - offset);
      for (int lane = 0; lane < lanes; ++lane)
        task.terminal[offset + lane] = normals.terminal[lane];
    }
    for (int64 place = 0, row = offset / LANES * task.all_steps; place < task.grids; ++place) {
      const int64 steps = task.steps[place];
      Row* kept = task.kept_normals ? static_cast<Row*>(task.kept_normals) + row : nullptr;
      if (!task.are_kept) {
        if (place > 0) coarsen<Real>(normals.first, steps, task.steps[place - 1] / steps);
        if (kept) __builtin_memcpy(kept, normals.first, steps * sizeof(Row));
      }
      const Row* increments = task.are_kept ? kept : normals.first;
      GridTile<Real>(task, place, offset, increments, normals.second, totals).run(shared);
      row += steps;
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
