// Paths that are seen on dates, for a tile of samples.
#pragma once

#include "date_writer.h"
#include "dates.h"
#include "helpers.h"
#include "process_tile.h"
#include "sobol_tile.h"
#include "vol_tile.h"

namespace rb {

// One row of a simulation on one grid: its vols and prices, from a process that it may share.
template <class Real>
class DateTile {
 public:
  using Row = Real[LANES];
  static constexpr int STRETCH = VolterraTile<Real>::STRETCH;

  void start(const DatedTask& task, int64 row, int64 grid, int64 offset,
             const NormalTile<Real>& by_date) {
    task_ = &task, grid_ = task.grid + row * task.grids + grid, offset_ = offset;
    coefficients_ = static_cast<const DateCoefficients<Real>*>(grid_->coefficients),
    by_date_ = &by_date;
    for (int output = 0; output < OUTPUTS; ++output) {
      out_[output] = static_cast<const Strided<Real>*>(task.out)[grid * OUTPUTS + output].of(row);
    }
    clear(log_prices_), clear(followers_.leans), clear(totals_[0]), clear(totals_[1]);
  }

  // The hybrid scheme's one step to this date, which is this row of the process's stretch.
  void take_step(const ProcessTile<Real>& process, int64 date, int row) {
    const DateCoefficients<Real> coefficients = coefficients_[date];
    const Real binary_scale = coefficients.scale * Real(LOG2_E), level = Real(grid_->levels[date]);
    const Real limit = opaque(Real(BINARY_EXPONENT_LIMIT));
    const Row* volterra = process.volterra.values + row;
    const Real* increments = process.increments[row];
    if (grid_->vol_map.form) {
      begin_date();
      const Stretch<Real> step{1, grid_->levels + date, volterra, process.increments + row};
      add_mapped_steps(sums_, grid_->vol_map, 0, date, step);
      move(date, increments, [&](int leg, int lane) { return sums_[MEAN_VOL][leg][lane]; });
    } else if (wants(PRICE)) {
      move(date, increments, [&](int leg, int lane) {
        return step_vols(level, leg ? -binary_scale : binary_scale, limit, volterra[0][lane]).up;
      });
    }
    put(VOLTERRA, row, volterra[1], 1);
    if (wants(FIRST)) put(FIRST, row, increments, coefficients.root_step);
    if (wants(SECOND)) put(SECOND, row, by_date_->first[date], coefficients.root_step);
  }

  void begin_date() {
    for (auto& sum : sums_) clear(sum);
    if (task_->streams) clear(own_sums_);
    if (grid_->leverage) __builtin_memcpy(followers_.log_prices, log_prices_, sizeof log_prices_);
  }

  // The cells of the process's stretch.
  void add_cells(ProcessTile<Real>& process, int64 date) {
    const Stretch<Real> cells{process.length, grid_->levels + process.first,
                              process.volterra.values + 1, process.increments};
    const Real* leverage = static_cast<const Real*>(grid_->leverage);
    if (leverage) leverage += process.first * LEVERAGE_ROW;
    if (!grid_->vol_map.form) {
      process.exponentiate(coefficients_[date].scale);
      if (leverage)
        return add_leveraged(process, cells, LognormalStep(coefficients_[date]), leverage);
      return task_->streams ? add_lognormal<8, true>(process, cells, 0)
                            : add_lognormal<8, false>(process, cells, 0);
    }
    const int64 constants = grid_->factor_stride ? date : 0;
    if (!task_->streams) {
      return add_mapped_steps(sums_, grid_->vol_map, constants, process.first, cells);
    }
    const OwnNoise<Real> own{coefficients_[date].rho,
                             process.mixed[OWN],
                             process.mixed[UNSEEN],
                             own_sums_,
                             leverage,
                             &followers_};
    add_mapped_steps(sums_, grid_->vol_map, constants, process.first, cells, &own);
  }

  void end_date(const ProcessTile<Real>& process, int64 date, int row) {
    const DateCoefficients<Real> coefficients = coefficients_[date];
    if (!grid_->vol_map.form) {
      each_lane(sums_, [&](auto& own, int) {
        centre(own, coefficients.scale * coefficients.first_weight);
      });
    }
    for (int leg = 0; leg < task_->legs; ++leg) close(coefficients, date, row, leg);
    if (wants(FIRST)) put(FIRST, row, process.seen[FIRST], coefficients.root_step);
    if (wants(VOLTERRA) || wants(SPOT_VARIANCE)) put(VOLTERRA, row, process.seen[VOLTERRA], 1);
    if (wants(NEAR)) put(NEAR, row, process.seen[NEAR], 1);
    if (wants(FAR)) put(FAR, row, process.seen[FAR], 1);
  }

  // The price and the variance, from their logarithms. This is `row` of `count` dates in hand.
  void show(int64 date, int row, int count) {
    const DateCoefficients<Real> coefficients = coefficients_[date];
    for (int leg = 0; leg < task_->legs; ++leg) {
      Real *prices = pending_[PRICE][leg][row], *variances = pending_[SPOT_VARIANCE][leg][row];
      const Real* volterra = pending_[VOLTERRA][leg][row];
      if (wants(PRICE)) {
        RB_VECTORISE
        for (int lane = 0; lane < LANES; ++lane) {
          prices[lane] = coefficients.forward * exponential(log_prices_[leg][lane]);
        }
      }
      if (wants(SPOT_VARIANCE)) {
        RB_VECTORISE
        for (int lane = 0; lane < LANES; ++lane) {
          variances[lane] =
              exponential(mul_add(coefficients.eta, volterra[lane], coefficients.log_level));
        }
      }
    }
    fetch(date - row, count, row * LANES / STRETCH);
    if (row + 1 < count) return;
    for (int leg = 0; leg < task_->legs; ++leg) {
      for (int output = 0; output < TOTALS; ++output) {
        write(output, leg, date - row, count, pending_[output][leg]);
      }
      if (date + 1 == task_->dates) write(TOTALS, leg, 0, TOTAL_ROWS, totals_[leg]);
    }
  }

 private:
  bool wants(int output) const { return out_[output].values; }

  template <int Count>
  static RB_INLINE void clear(Row (&rows)[Count]) {
    for (Row& row : rows) {
      for (Real& value : row) value = 0;
    }
  }

  // Adds the step's return to each leg, given its vol.
  template <class Vol>
  RB_INLINE void move(int64 date, const Real* increments, Vol vol) {
    const Real* normals = by_date_->first[date];
    Real rho = coefficients_[date].rho, free = square_root(mul_add(-rho, rho, Real(1)));
    for (int leg = 0; leg < task_->legs; ++leg, rho = -rho, free = -free) {
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        log_prices_[leg][lane] +=
            step_return(rho, free, vol(leg, lane), increments[lane], normals[lane]);
      }
    }
  }

  // With `Count` cells between a load of the sums and their store.
  template <int Count, bool IsMixed>
  RB_INLINE void add_lognormal(const ProcessTile<Real>& process, const Stretch<Real>& cells,
                               int first) {
    for (; first + Count <= cells.count; first += Count) {
      const Row *up = process.up + first, *down = process.down + first;
      const Row *increments = cells.increments + first, *normals = process.mixed[OWN] + first;
      Real levels[Count];
      for (int i = 0; i < Count; ++i) levels[i] = Real(cells.levels[first + i]);
      each_lane(sums_, [&](auto& sums, int lane) RB_ALWAYS_INLINE {
        Real own[2] = {};
        if (IsMixed) own[0] = own_sums_[0][lane], own[1] = own_sums_[1][lane];
        RB_UNROLL
        for (int i = 0; i < Count; ++i) {
          const Reciprocals<Real> vols{levels[i] * up[i][lane], levels[i] * down[i][lane]};
          add_step(sums, vols, increments[i][lane], Real(0));
          if (IsMixed) add_own_noise(own, vols, normals[i][lane]);
        }
        if (IsMixed) own_sums_[0][lane] = own[0], own_sums_[1][lane] = own[1];
      });
    }
    if constexpr (Count > 1) {
      if (first < cells.count) add_lognormal<(Count > 4 ? 4 : 1), IsMixed>(process, cells, first);
    }
  }

  // One cell after another, as each one's vol depends on where the last has left the spot.
  void add_leveraged(const ProcessTile<Real>& process, const Stretch<Real>& cells,
                     const LognormalStep<Real> step, const Real* row) {
    for (int cell = 0; cell < cells.count; ++cell, row += LEVERAGE_ROW) {
      const Real *normals = cells.increments[cell], *own = process.mixed[OWN][cell];
      const Real *up = process.up[cell], *down = process.down[cell];
      const Real level = Real(cells.levels[cell]);
      followers_.look_up(row);
      each_lane(sums_, [&](auto& sums, int i) RB_ALWAYS_INLINE {
        const Real vols[2] = {level * up[i] * followers_.factors[0][i],
                              level * down[i] * followers_.factors[1][i]};
        add_step(sums, {vols[0], vols[1]}, normals[i], Real(0));
        RB_UNROLL
        for (int leg = 0; leg < 2; ++leg) {
          const Real side = leg ? -1 : 1;
          Follower<Real> path = followers_.get(leg, i);
          step.take(path, vols[leg], side * normals[i], side * own[i]);
          followers_.set(leg, i, path);
          own_sums_[leg][i] = mul_add(vols[leg], own[i], own_sums_[leg][i]);
        }
      });
    }
  }

  void close(const DateCoefficients<Real> coefficients, int64 date, int row, int leg) {
    const Real side = leg ? -1 : 1, *normals = own_sums_[leg];
    const Real* vol_sums = sums_[grid_->vol_map.form ? MEAN_VOL : int(VOL)][leg];
    if (task_->streams) {
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        own_sums_[leg][lane] = own_normal(coefficients, own_sums_[leg][lane],
                                          sums_[VARIANCE][leg][lane], sums_[SUBGRID][leg][lane]);
      }
    } else {
      normals = by_date_->first[date];
    }
    alignas(64) Row deviations;
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      PairSums<Real, CELL_INTEGRALS> own;
      RB_UNROLL
      for (int i = 0; i < CELL_INTEGRALS; ++i) own.of[i][0] = sums_[i][leg][lane];
      const Move<Real> move = cell_return(coefficients, own, 0, side * normals[lane]);
      log_prices_[leg][lane] += move.log_return;
      totals_[leg][TOTAL_VARIANCE][lane] += move.variance;
      totals_[leg][TOTAL_VOL][lane] += vol_sums[lane];
      totals_[leg][SURPRISE][lane] += move.surprise;
      deviations[lane] = move.deviation;
    }
    if (!wants(SECOND)) return;
    const Real* spare = by_date_->second[date];
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      pending_[SECOND][leg][row][lane] =
          side * second_increment(coefficients, vol_sums[lane], deviations[lane], normals[lane],
                                  spare[lane]);
    }
  }

  // For what the mirror image negates.
  void put(int output, int row, const Real* values, Real scale) {
    for (int leg = 0; leg < task_->legs; ++leg, scale = -scale) {
      Real* to = pending_[output][leg][row];
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) to[lane] = scale * values[lane];
    }
  }

  // A few lanes with each date, so that the waiting is spread over the arithmetic.
  // GCC drops the call unless it is inlined.
  RB_INLINE void fetch(int64 date, int count, int lane) const {
    const int lanes = int(smaller<int64>(LANES / STRETCH, task_->samples - offset_ - lane));
    for (int output = 0; output < TOTALS; ++output) {
      for (int leg = 0; wants(output) && leg < task_->legs; ++leg) {
        fetch_rows(out_[output], leg, date, count, offset_ + lane, lanes);
      }
    }
  }

  void write(int output, int leg, int64 date, int count, const Row* rows) const {
    const int lanes = int(smaller<int64>(LANES, task_->samples - offset_));
    if (wants(output)) write_rows(out_[output], leg, date, count, offset_, lanes, rows);
  }

  alignas(64) Row sums_[CELL_INTEGRALS][2], own_sums_[2], log_prices_[2], totals_[2][TOTAL_ROWS];
  Followers<Real> followers_;
  alignas(64) Row pending_[TOTALS][2][STRETCH];  // the dates that have yet to be written
  Strided<Real> out_[OUTPUTS];
  const DatedTask* task_;
  const DatedGridTask* grid_;
  const DateCoefficients<Real>* coefficients_;
  const NormalTile<Real>* by_date_;
  int64 offset_;
};

// The rows that share a process go through each stretch of it together, while it is in the cache.
template <class Real>
void run_rows(const DatedTask& task, ProcessTile<Real>& process, const NormalTile<Real>& by_date,
              DateTile<Real>* rows, int count) {
  constexpr int STRETCH = DateTile<Real>::STRETCH;
  const auto each = [&](auto work) {
    for (int place = 0; place < count; ++place) work(rows[place]);
  };
  for (int64 date = 0; date < task.dates; ++date) {
    const int row = int(date % STRETCH);
    const int in_hand = int(smaller<int64>(STRETCH, task.dates - date + row));
    if (!task.by_cells) {
      if (row == 0) process.advance(date, in_hand);
      each([&](auto& tile) { tile.take_step(process, date, row); });
    } else {
      each([&](auto& tile) { tile.begin_date(); });
      for (int64 left = process.begin_date(date); left > 0; left -= STRETCH) {
        process.advance(date, int(smaller<int64>(STRETCH, left)));
        each([&](auto& tile) { tile.add_cells(process, date); });
      }
      process.end_date(date, by_date);
      each([&](auto& tile) { tile.end_date(process, date, row); });
    }
    each([&](auto& tile) { tile.show(date, row, in_hand); });
  }
}

// Simulates tiles until none is left. Without the memory for it, it takes none.
template <class Real>
void take_dated_tiles(const DatedTask& task, Tickets& tiles) {
  constexpr int MOST_TOGETHER = 16;
  NormalTile<Real> by_step(task.noise), by_date(task.orthogonal);
  const Buffer<DateTile<Real>> rows(smaller<int64>(task.rows, MOST_TOGETHER));
  if (!by_step.ready() || !by_date.ready() || !rows) return;
  const bool by_cells = task.by_cells;
  const auto* const out = static_cast<const Strided<Real>*>(task.out);
  const bool needs_residuals = !by_cells || out[VOLTERRA].values || out[SPOT_VARIANCE].values;
  for (int64 offset; (offset = tiles.take() * LANES) < task.samples;) {
    by_step.fill(task.first_sample + offset, needs_residuals && !task.streams);
    if (needs_residuals || !task.streams) {
      by_date.fill(task.first_sample + offset, by_cells && out[SECOND].values);
    }
    for (int64 grid = 0; grid < task.grids; ++grid) {
      const int64 normals = task.normals[grid];
      if (grid > 0) coarsen<Real>(by_step.first, normals, task.normals[grid - 1] / normals);
      for (int64 first = 0, count; first < task.rows; first += count) {
        const DatedGridTask* const leader = task.grid + first * task.grids + grid;
        for (count = 0; first + count < task.rows && count < MOST_TOGETHER; ++count) {
          if (count > 0 && !leader[count * task.grids].shares_process) break;
          rows[count].start(task, first + count, grid, offset, by_date);
        }
        ProcessTile<Real> process(task, *leader, normals, by_step);
        run_rows<Real>(task, process, by_date, rows, int(count));
      }
    }
  }
}

// Returns false if there was not enough memory.
template <class Real>
bool dated_paths(const DatedTask& task) {
  Tickets tiles;
  with_helpers(task.threads, [&] { take_dated_tiles<Real>(task, tiles); });
  return tiles.take() * LANES >= task.samples;
}

}  // namespace rb
