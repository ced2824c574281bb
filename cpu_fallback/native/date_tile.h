// Paths that are seen on dates, for a tile of samples.
#pragma once
#include "date_writer.h"
#include "dates.h"
#include "helpers.h"
#include "sobol_tile.h"
#include "tasks.h"
#include "vol_tile.h"
#include "volterra_tile.h"

namespace rb {

// One tile of samples on one grid.
template <class Real>
class DateTile {
 public:
  using Row = Real[LANES];
  static constexpr int STRETCH = VolterraTile<Real>::STRETCH;
  using Pending = Row[2][STRETCH];  // an output's dates that have yet to be written, by leg

  DateTile(const DatedTask& task, const DatedGridTask& grid, int64 offset,
           const NormalTile<Real>& by_step, const NormalTile<Real>& by_date, Pending* pending)
      : task_(task),
        grid_(grid),
        offset_(offset),
        terms_(static_cast<const DateTerms<Real>*>(grid.terms)),
        out_(static_cast<const Strided<Real>*>(grid.out)),
        by_step_(by_step),
        by_date_(by_date),
        pending_(pending),
        volterra_(grid.factor_count) {}

  void run() {
    for (int64 first = 0; first < task_.dates; first += STRETCH) {
      const int count = int(smaller<int64>(STRETCH, task_.dates - first));
      if (task_.kind == LEFT_POINT) convolve(first, terms_[first].residual_weight, count);
      for (int row = 0; row < count; ++row) {
        task_.kind == LEFT_POINT ? take_step(first + row, row) : take_cells(first + row, row);
        show(first + row, row);
        fetch(first, count, row * LANES / STRETCH);
      }
      for (int output = 0; output < TOTALS; ++output) {
        for (int leg = 0; leg < task_.legs; ++leg) {
          write(output, leg, first, count, pending_[output][leg]);
        }
      }
    }
    for (int leg = 0; leg < task_.legs; ++leg) write(TOTALS, leg, 0, TOTAL_ROWS, totals_[leg]);
  }

 private:
  bool wants(int output) const { return out_[output].values; }

  const Real* weights(int64 date, FactorRow row) const {
    const Real* table = static_cast<const Real*>(grid_.factors);
    return table + date * grid_.factor_stride + row * grid_.factor_count;
  }

  void convolve(int64 date, Real residual_weight, int length) {
    const Recursion<Real> recursion{grid_.factor_count, terms_[date].first_weight, residual_weight,
                                    weights(date, DECAYS), weights(date, LOADINGS)};
    volterra_.convolve(recursion, by_step_.first + step_, by_step_.second + step_, length);
  }

  // The hybrid scheme's one step to this date, whose stretch has been convolved.
  void take_step(int64 date, int row) {
    const DateTerms<Real> terms = terms_[date];
    const Real binary_scale = terms.scale * Real(LOG2_E), level = Real(grid_.levels[date]);
    const Real limit = opaque(Real(BINARY_EXPONENT_LIMIT));
    const Real *increments = by_step_.first[step_], *normals = by_date_.first[date];
    if (grid_.vol_map.form) {
      alignas(64) Row sums[CELLS][2] = {};
      add_mapped(sums, date, row, 1);
      move(date, [&](int leg, int lane) { return sums[MEAN_VOL][leg][lane]; });
    } else if (wants(PRICE)) {
      move(date, [&](int leg, int lane) {
        return step_vols(level, leg ? -binary_scale : binary_scale, limit,
                         volterra_.values[row][lane])
            .up;
      });
    }
    ++step_;
    put(VOLTERRA, row, volterra_.values[row + 1], 1);
    if (wants(FIRST)) put(FIRST, row, increments, terms.root_step);
    if (wants(SECOND)) put(SECOND, row, normals, terms.root_step);
  }

  // Adds the step's return to each leg, given its vol.
  template <class Vol>
  RB_INLINE void move(int64 date, Vol vol) {
    const Real *increments = by_step_.first[step_], *normals = by_date_.first[date];
    Real rho = terms_[date].rho, free = square_root(mul_add(-rho, rho, Real(1)));
    for (int leg = 0; leg < task_.legs; ++leg, rho = -rho, free = -free) {
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        log_prices_[leg][lane] +=
            step_return(rho, free, vol(leg, lane), increments[lane], normals[lane]);
      }
    }
  }

  // From the step in hand on, whose Volterra value is this row of the stretch.
  Stretch<Real> stretch(int row, int count) const {
    return {count, grid_.levels + step_, volterra_.values + row, by_step_.first + step_};
  }

  void add_mapped(Row (&sums)[CELLS][2], int64 date, int row, int count) const {
    const int64 constants = grid_.factor_stride ? date : 0;
    add_mapped_steps(sums, grid_.vol_map, constants, step_, stretch(row, count));
  }

  void take_cells(int64 date, int row) {
    const DateTerms<Real> terms = terms_[date];
    for (int factor = 0; factor < grid_.factor_count; ++factor) {
      const Real rescale = weights(date, RESCALES)[factor];
      if (rescale == 1) continue;
      for (Real& value : volterra_.factors[factor]) value *= rescale;
    }
    alignas(64) Row sums[CELLS][2] = {};
    const int64 first = step_, end = first + grid_.counts[date];
    while (step_ < end) {
      const int length = int(smaller<int64>(STRETCH, end - step_));
      convolve(date, 0, length);
      if (grid_.vol_map.form) {
        add_mapped(sums, date, 1, length);
      } else {
        add_lognormal_steps(sums, terms.scale * Real(LOG2_E), nullptr, stretch(1, length));
      }
      step_ += length;
    }
    if (!grid_.vol_map.form) {
      each_lane(sums, [&](auto& own, int) { centre(own, terms.scale * terms.first_weight); });
    }
    for (int leg = 0; leg < task_.legs; ++leg) close(terms, sums, date, row, leg);

    alignas(64) Row seen = {};
    if (wants(FIRST)) {
      for (int64 step = first; step < end; ++step) {
        for (int lane = 0; lane < LANES; ++lane) seen[lane] += by_step_.first[step][lane];
      }
      put(FIRST, row, seen, terms.root_step);
    }
    if (wants(VOLTERRA) || wants(SPOT_VARIANCE)) {
      for (int lane = 0; lane < LANES; ++lane) {
        seen[lane] = nearest_cell(terms.last_weight, by_step_.first[end - 1][lane],
                                  terms.residual_weight, by_step_.second[end - 1][lane]);
      }
      put_weighed(VOLTERRA, row, weights(date, ON_VOLTERRA), seen);
    }
    for (int output = NEAR; output <= FAR; ++output) {
      if (!wants(output)) continue;
      for (Real& value : seen) value = 0;
      put_weighed(output, row, weights(date, output == NEAR ? ON_NEAR : ON_FAR), seen);
    }
  }

  void close(const DateTerms<Real> terms, const Row (&sums)[CELLS][2], int64 date, int row,
             int leg) {
    const Real side = leg ? -1 : 1, *normals = by_date_.first[date];
    const Real* vol_sums = sums[grid_.vol_map.form ? MEAN_VOL : int(VOL)][leg];
    alignas(64) Row deviations;
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      PairSums<Real, CELLS> own;
      RB_UNROLL
      for (int i = 0; i < CELLS; ++i) own.of[i][0] = sums[i][leg][lane];
      const Move<Real> move = cell_return(terms, own, 0, side * normals[lane]);
      log_prices_[leg][lane] += move.log_return;
      totals_[leg][TOTAL_VARIANCE][lane] += move.variance;
      totals_[leg][TOTAL_VOL][lane] += vol_sums[lane];
      totals_[leg][SURPRISE][lane] += move.surprise;
      deviations[lane] = move.deviation;
    }
    if (!wants(SECOND)) return;
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      pending_[SECOND][leg][row][lane] =
          side * second_increment(terms, vol_sums[lane], deviations[lane], normals[lane],
                                  by_date_.second[date][lane]);
    }
  }

  // The price and the variance, from their logarithms.
  void show(int64 date, int row) {
    const DateTerms<Real> terms = terms_[date];
    for (int leg = 0; leg < task_.legs; ++leg) {
      Real *prices = pending_[PRICE][leg][row], *variances = pending_[SPOT_VARIANCE][leg][row];
      const Real* volterra = pending_[VOLTERRA][leg][row];
      if (wants(PRICE)) {
        RB_VECTORISE
        for (int lane = 0; lane < LANES; ++lane) {
          prices[lane] = terms.forward * exponential(log_prices_[leg][lane]);
        }
      }
      if (wants(SPOT_VARIANCE)) {
        RB_VECTORISE
        for (int lane = 0; lane < LANES; ++lane) {
          variances[lane] = exponential(mul_add(terms.eta, volterra[lane], terms.log_level));
        }
      }
    }
  }

  // For what the mirror image negates.
  void put(int output, int row, const Real* values, Real scale) {
    for (int leg = 0; leg < task_.legs; ++leg, scale = -scale) {
      Real* to = pending_[output][leg][row];
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) to[lane] = scale * values[lane];
    }
  }

  void put_weighed(int output, int row, const Real* on_factors, Row& sum) {
    for (int factor = 0; factor < grid_.factor_count; ++factor) {
      const Real weight = on_factors[factor];
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        sum[lane] = mul_add(weight, volterra_.factors[factor][lane], sum[lane]);
      }
    }
    put(output, row, sum, 1);
  }

  // A few lanes with each date, so that the waiting is spread over the arithmetic.
  // GCC drops the call unless it is inlined.
  RB_INLINE void fetch(int64 date, int count, int lane) const {
    const int lanes = int(smaller<int64>(LANES / STRETCH, task_.samples - offset_ - lane));
    for (int output = 0; output < TOTALS; ++output) {
      for (int leg = 0; wants(output) && leg < task_.legs; ++leg) {
        fetch_rows(out_[output], leg, date, count, offset_ + lane, lanes);
      }
    }
  }

  void write(int output, int leg, int64 date, int count, const Row* rows) const {
    const int lanes = int(smaller<int64>(LANES, task_.samples - offset_));
    if (wants(output)) write_rows(out_[output], leg, date, count, offset_, lanes, rows);
  }

  const DatedTask& task_;
  const DatedGridTask& grid_;
  const int64 offset_;
  const DateTerms<Real>* const terms_;
  const Strided<Real>* const out_;
  const NormalTile<Real>&by_step_, &by_date_;
  Pending* const pending_;
  VolterraTile<Real> volterra_;
  int64 step_ = 0;
  alignas(64) Row log_prices_[2] = {}, totals_[2][TOTAL_ROWS] = {};
};

// Simulates tiles until none is left. Without the memory for it, it takes none.
template <class Real>
void take_dated_tiles(const DatedTask& task, Tickets& tiles) {
  NormalTile<Real> by_step(task.noise), by_date(task.orthogonal);
  const Buffer<typename DateTile<Real>::Pending> pending(TOTALS);
  if (!by_step.ready() || !by_date.ready() || !pending) return;
  const bool by_cells = task.kind != LEFT_POINT;
  const auto wants = [&](Output output) {
    return static_cast<const Strided<Real>*>(task.grid[0].out)[output].values != nullptr;
  };
  for (int64 offset; (offset = tiles.take() * LANES) < task.samples;) {
    by_step.fill(task.first_sample + offset, !by_cells || wants(VOLTERRA) || wants(SPOT_VARIANCE));
    by_date.fill(task.first_sample + offset, by_cells && wants(SECOND));
    for (int64 place = 0; place < task.grids; ++place) {
      const int64 steps = task.grid[place].steps;
      if (place > 0) coarsen<Real>(by_step.first, steps, task.grid[place - 1].steps / steps);
      DateTile<Real>(task, task.grid[place], offset, by_step, by_date, pending).run();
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
