// The summands of a tile of samples: their values on each grid and leg, extrapolated into columns.
#pragma once
#include "black.h"
#include "formula.h"
#include "lanes.h"
#include "paths.h"
#include "sobol.h"
#include "tasks.h"

namespace rb {

// A tile has this many samples, which is a multiple of SCRAMBLES.
template <class Real, int TILE>
class SummandTile {
 public:
  // A summand's value for each combination and sample. The spare numbers keep the columns from all
  // falling on the same few sets of the cache.
  using Column = double[MAX_COMBINATIONS][TILE + 8];

  // Takes in what no strike changes. Lanes past the last sample get a likelihood of 0, which makes
  // every summand 0 there.
  void load(const SumTask& task, int64 scenario, int64 block, int64 offset) {
    task_ = &task, scenario_ = scenario, first_ = block * task.samples + offset;
    lanes_ = int(smaller<int64>(TILE, task.samples - offset));
    for (int leg = 0; leg < task.legs; ++leg) {
      const int64 row =
          scenario * task.likelihood_scenario_stride + leg * task.likelihood_leg_stride;
      copy(task.likelihood + row + first_, likelihood_[leg]);
      for (int grid = 0; grid < task.grids; ++grid) {
        load_integrals(grid, leg);
        for (int summand = 0; summand < task.black_summands; ++summand)
          load_black_summand(summand, grid, leg);
      }
    }
  }

  // The constant 1, and the likelihood less 1.
  void first_summands(Column& one, Column& likelihood) const {
    const double *first = likelihood_[0], *last = likelihood_[task_->legs - 1];
    for (int combination = 0; combination < task_->combinations; ++combination) {
      for (int lane = 0; lane < TILE; ++lane) {
        one[combination][lane] = lane < lanes_ ? 1 : 0;
        likelihood[combination][lane] = (first[lane] + last[lane]) / 2 - one[combination][lane];
      }
    }
  }

  void common_summand(int summand, Column& column) {
    const double* formula = task_->coefficients + summand * task_->scenarios * task_->grids * 6;
    for (int grid = 0; grid < task_->grids; ++grid) {
      for (int leg = 0; leg < task_->legs; ++leg) {
        Real* out = values_[grid][leg];
        evaluate(formula, grid, leg, out);
        if (task_->exponential[summand]) each([&](int i) { out[i] = exponential_summand(out[i]); });
      }
    }
    extrapolate(values_, column);
  }

  // `centres` has what is taken off the price on each grid.
  void black_summand(int summand, const Strike<Real>& strike, const double* centres,
                     Column& column) {
    // Taking a centre off can cancel all of a float's digits.
    if (sizeof(Real) == sizeof(double) || centres[0] == 0) {
      price(summand, strike, centres, values_);
      if (sizeof(Real) == sizeof(double) || is_within_range()) return extrapolate(values_, column);
    }
    price(summand, strike, centres, wide_values_);
    extrapolate(wide_values_, column);
  }

 private:
  template <class Number>
  using Values = Number[MAX_GRIDS][2][TILE];

  struct Integrals {
    alignas(64) Real of[CELL_INTEGRALS][TILE], typical_vol[TILE];
  };

  struct Lognormals {
    alignas(64) Real spot_high[TILE], spot_low[TILE], log_spot[TILE], deviation[TILE];
    alignas(64) Real inverse_deviation[TILE], lift[TILE], lean[TILE];
    bool reflects;

    RB_INLINE Lognormal<Real> operator[](int i) const {
      return {{spot_high[i], spot_low[i]}, log_spot[i], deviation[i],
              inverse_deviation[i],        lift[i],     lean[i]};
    }
  };

  template <class Work>
  static RB_INLINE void each(Work work) {
    RB_VECTORISE
    for (int lane = 0; lane < TILE; ++lane) work(lane);
  }

  template <class Number>
  RB_INLINE void copy(const double* from, Number (&to)[TILE]) const {
    if (lanes_ == TILE) return each([&](int lane) { to[lane] = Number(from[lane]); });
    for (int lane = 0; lane < TILE; ++lane) to[lane] = lane < lanes_ ? Number(from[lane]) : 0;
  }

  // Where the tile begins in an array of shape [scenarios][grids][legs][blocks][samples].
  int64 start(int grid, int leg, int64 legs) const {
    const int64 row = (scenario_ * task_->grids + grid) * legs + leg;
    return row * task_->blocks * task_->samples + first_;
  }

  void load_integrals(int grid, int leg) {
    const int64 size = task_->scenarios * task_->grids * 2 * task_->blocks * task_->samples;
    Integrals& out = integrals_[grid][leg];
    for (int row = 0; row < smaller<int64>(task_->integral_count, CELL_INTEGRALS); ++row) {
      copy(task_->integrals + row * size + start(grid, leg, 2), out.of[row]);
    }
    if (!is_by_cells(task_->integral_count)) return;
    each([&](int i) { out.typical_vol[i] = typical_vol(out.of[VARIANCE][i], out.of[CUBES][i]); });
  }

  RB_INLINE void evaluate(const double* formulas, int grid, int leg, Real* out) const {
    const auto c = formula<Real>(formulas + 6 * (scenario_ * task_->grids + grid));
    const auto& in = integrals_[grid][leg].of;
    const Real* typical = integrals_[grid][leg].typical_vol;
    const auto linear = [&](int i) {
      return c.linear(in[MARTINGALE][i], in[VARIANCE][i], in[VOL][i]);
    };
    if (c.on_cubes == 0) return each([&](int i) { out[i] = linear(i); });
    each([&](int i) { out[i] = c.with_cubes(linear(i), in[CUBES][i], typical[i]); });
  }

  void read(const PathValues& given, int grid, int leg, Real (&out)[TILE]) const {
    if (given.formula) return evaluate(given.formula, grid, leg, out);
    copy(given.values + start(grid, leg, task_->legs), out);
  }

  void load_black_summand(int summand, int grid, int leg) {
    const BlackSummand& given = task_->black[summand];
    Lognormals& out = paths_[summand][grid][leg];
    alignas(64) Real variance[TILE], added[TILE] = {}, skew[TILE] = {};
    read(given.log_spot, grid, leg, out.log_spot);
    read(given.variance, grid, leg, variance);
    if (given.correction) {
      const auto c = correction<Real>(given.correction + 3 * (scenario_ * task_->grids + grid));
      const auto& in = integrals_[grid][leg].of;
      each([&](int i) {
        added[i] = c.added_variance(in[CUBES][i], in[LEVERAGE][i]);
        skew[i] = c.skew(in[CUBES][i]);
      });
    }
    int reflecting = 0;
    each([&](int i) {
      const Lognormal<Real> path = lognormal(out.log_spot[i], variance[i], added[i], skew[i]);
      out.spot_high[i] = path.spot.high, out.spot_low[i] = path.spot.low;
      out.deviation[i] = path.deviation, out.inverse_deviation[i] = path.inverse_deviation;
      out.lift[i] = path.lift, out.lean[i] = path.lean;
      reflecting |= path.deviation > 1;
    });
    out.reflects = reflecting;
  }

  template <class Wide>
  void price(int summand, const Strike<Real>& strike, const double* centres, Values<Wide>& values) {
    for (int grid = 0; grid < task_->grids; ++grid) {
      for (int leg = 0; leg < task_->legs; ++leg) {
        const Lognormals& in = paths_[summand][grid][leg];
        in.reflects ? price<true>(in, strike, Wide(centres[grid]), values[grid][leg])
                    : price<false>(in, strike, Wide(centres[grid]), values[grid][leg]);
      }
    }
  }

  // The two polynomials share a loop, as their chains are independent and keep the multipliers
  // busy. `out` holds the density's power of two meanwhile. Only a double has a centre.
  template <bool Reflects, class Wide>
  static void price(const Lognormals& in, const Strike<Real> strike, Wide centre, Wide* out) {
    alignas(64) Real ratio[TILE], near[TILE], far[TILE], gap[TILE], density[TILE];
    const auto at = [&](int i) { return distance<Reflects>(ratio[i], in.deviation[i]); };
    each([&](int i) {
      ratio[i] = moneyness(in[i], strike);
      const MillsArguments<Real> v = mills_arguments(at(i), in.deviation[i]);
      near[i] = v.near, far[i] = v.far, gap[i] = v.gap;
      density[i] = log2_density(at(i));
    });
    each([&](int i) {
      gap[i] = mills_difference<Real>({near[i], far[i], gap[i]}, at(i).is_reflected);
      const Power<Wide, Real> parts = exp2_parts<Wide>(density[i]);
      out[i] = parts.power, density[i] = parts.excess;
    });
    each([&](int i) {
      const Price<Real> price = price_from(in[i], strike, at(i), gap[i]);
      out[i] = value<Wide, Real>(price, {out[i], density[i]});
      if (sizeof(Wide) == sizeof(double)) out[i] -= centre;
    });
  }

  // Whether the prices that a float rounds to 0 are negligible beside the largest of the tile.
  bool is_within_range() const {
    int large = 0;
    for (int leg = 0; leg < task_->legs; ++leg) {
      each([&](int i) { large |= magnitude(values_[0][leg][i]) > Real(1e-25); });
    }
    return large;
  }

  template <class Number>
  void extrapolate(const Values<Number>& values, Column& column) const {
    task_->legs == 1 ? over_grids<1>(values, column) : over_grids<2>(values, column);
  }

  template <int Legs, int Grids = MAX_GRIDS, class Number>
  RB_INLINE void over_grids(const Values<Number>& values, Column& column) const {
    if constexpr (Grids > 1) {
      if (task_->grids < Grids) return over_grids<Legs, Grids - 1>(values, column);
    }
    const double* given =
        task_->richardson_weights + scenario_ * task_->combinations * Grids * Legs;
    for (int combination = 0; combination < task_->combinations; ++combination) {
      Number weights[Grids][Legs];
      for (int k = 0; k < Grids * Legs; ++k) weights[k / Legs][k % Legs] = Number(*given++);
      const auto on_leg = [&](int leg, int i) {
        Number sum = weights[0][leg] * values[0][leg][i];
        RB_UNROLL
        for (int grid = 1; grid < Grids; ++grid) {
          sum = mul_add(weights[grid][leg], values[grid][leg][i], sum);
        }
        return double(sum);
      };
      each([&](int i) {
        const double first = on_leg(0, i) * likelihood_[0][i];
        column[combination][i] =
            Legs == 1 ? first : mul_add(on_leg(Legs - 1, i), likelihood_[1][i], first);
      });
    }
  }

  const SumTask* task_;
  int64 scenario_, first_;
  int lanes_;
  Integrals integrals_[MAX_GRIDS][2];
  Lognormals paths_[MAX_BLACK_SUMMANDS][MAX_GRIDS][2];
  alignas(64) double likelihood_[2][TILE];
  alignas(64) Values<Real> values_;
  alignas(64) Values<double> wide_values_;
};

}  // namespace rb
