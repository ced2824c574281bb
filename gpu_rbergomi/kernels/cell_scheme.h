// Rough Bergomi on even cells: from one scenario's parameters to every number that its paths and
// its sums need. backends/compiled.py says what goes in and what comes out.
//
// It knows no estimator. Each formula is asked for by a recipe, which estimators/ writes.
// The twins in NumPy are schemes/discretisation.py, cells.py and extrapolation.py, and
// estimators/formulas.py. They give the reasons, serve every other case, and are the check on this.
#pragma once
#include "elementary.h"

namespace rb {

[[maybe_unused]] constexpr int LONGEST_SERIES = 24, MOST_CELL_GRIDS = 3, MOST_LAGS = 48;

struct CellScenario {
  double hurst, eta, rho, level, maturity, first_segment, segments;
};

struct CurveSegment {
  double start, value, integral, root_integral;  // the integrals are up to its start
};

enum Quantity { LOG_MARTINGALE, LEFT_VARIANCE, CENTRED_VARIANCE, CENTRED_VOL };

struct Recipe {
  double quantity, rhos, deviations, least_log_variance, most_log_variance;
};

// Chebyshev's series in the Hurst exponent, for each of some columns.
struct Series {
  const double* coefficients;  // [terms][columns]
  int64 terms, columns;
};

template <class Real>
struct CellTask {
  int64 scenarios, grids, all_steps, factors, recipes;
  const int64* steps;            // [grids]
  Series weights, subgrid;       // the tables of drivers.py and cells.py
  const Recipe* recipe;          // [recipes]
  const CellScenario* scenario;  // [scenarios]
  const CurveSegment* segment;
  double *nearest, *loadings, *scales, *levels;  // as a Simulation has them
  Real* formulas;                                // [recipes][scenarios][grids][6]
  Real* corrections;                             // [scenarios][grids][3]
  Real* combinations;                            // [scenarios][2][grids][2 legs]
};

// A `Crew` is the threads that share one scenario. Each takes every SIZE-th entry of a long array,
// from its `place`, and reads only the entries that it wrote. On a CPU the crew is one thread.
struct Alone {
  static constexpr int SIZE = 1;

  static RB_INLINE int place() { return 0; }
  static RB_INLINE double total(double value) { return value; }
};

class AtHurst {
 public:
  RB_INLINE explicit AtHurst(double hurst) {
    polynomials_[0] = 1, polynomials_[1] = 4 * hurst - 1;
    for (int n = 2; n < LONGEST_SERIES; ++n) {
      polynomials_[n] = 2 * polynomials_[1] * polynomials_[n - 1] - polynomials_[n - 2];
    }
  }

  RB_INLINE double at(const Series& series, int64 column) const {
    double sum = 0;
    for (int n = 0; n < series.terms; ++n) {
      sum = mul_add(polynomials_[n], series.coefficients[n * series.columns + column], sum);
    }
    return sum;
  }

  // This thread's share of so many columns, from the first that is wanted.
  template <class Crew>
  RB_INLINE void look_up(const Series& series, int64 first, int64 count, double* out) const {
    if constexpr (Crew::SIZE > 1) {
      for (int64 i = Crew::place(); i < count; i += Crew::SIZE) out[i] = at(series, first + i);
    } else {  // the same sums, a vector of columns at a time
      for (int64 i = 0; i < count; ++i) out[i] = 0;
      for (int n = 0; n < series.terms; ++n) {
        const double* row = series.coefficients + n * series.columns + first;
        RB_VECTORISE
        for (int64 i = 0; i < count; ++i) out[i] = mul_add(polynomials_[n], row[i], out[i]);
      }
    }
  }

 private:
  double polynomials_[LONGEST_SERIES];
};

// The segments of one forward variance curve.
struct Curve {
  const CurveSegment* segment;
  int64 count;

  struct Point {
    int64 place;
    double integral, root_integral;
  };

  RB_INLINE Point at(double time) const {
    int64 low = 0;
    for (int64 high = count; high - low > 1;) {
      const int64 middle = (low + high) / 2;
      (segment[middle].start < time ? low : high) = middle;
    }
    const CurveSegment& own = segment[low];
    return {low, own.integral + own.value * (time - own.start),
            own.root_integral + square_root(own.value) * (time - own.start)};
  }
};

struct GridMeans {
  double variance, vol, rho_damping;  // E[I], E[A], and the factor on rho
};

// Writes the levels of one grid, whose first step has this column. At first they hold what the
// table has for the variance of each step's Y.
template <class Crew, class Real>
RB_INLINE GridMeans fill_levels(const CellTask<Real>& task, const AtHurst& table, int64 row,
                                int64 column, int64 steps, double scale) {
  const CellScenario& own = task.scenario[row];
  const Curve curve = {task.segment + int64(own.first_segment), int64(own.segments)};
  const bool is_flat = own.segments == 0;
  const double dt = own.maturity / steps, power = smaller(own.hurst + 0.5, 1.0);
  const double whole = is_flat ? 0 : curve.at(own.maturity).integral;
  double* levels = task.levels + row * task.all_steps + column;
  table.look_up<Crew>(task.weights, 1 + task.factors + column, steps, levels);
  double variance = 0, vol = 0, driven = 0, undamped = 0;
  Curve::Point start = {0, 0, 0};
  for (int64 step = Crew::place(); step < steps; step += Crew::SIZE) {
    double of_cell = own.level * dt;
    if (!is_flat) {
      if (Crew::SIZE > 1) start = curve.at(own.maturity * (double(step) / steps));
      const Curve::Point end = curve.at(own.maturity * (double(step + 1) / steps));
      const bool is_within = end.place == start.place;
      const double value = curve.segment[end.place].value;
      of_cell = is_within ? value * dt : larger(end.integral - start.integral, 1e-10 * dt);
      const double of_root =
          is_within ? square_root(value) * dt : end.root_integral - start.root_integral;
      const double to_come = larger(whole - end.integral, 0.0) + of_cell / 2;
      const double reach = exponential(power * logarithm(to_come));
      driven += reach * of_root, undamped += reach * square_root(of_cell * dt);
      start = end;
    }
    const double root = square_root(of_cell);
    const double half = exponential(-scale * scale * own.hurst * levels[step]);
    levels[step] = root * half * half;
    variance += of_cell, vol += root * half;
  }
  driven = Crew::total(driven), undamped = Crew::total(undamped);
  return {Crew::total(variance), Crew::total(vol), is_flat ? 1 : smaller(driven / undamped, 1.0)};
}

struct CellCoupling {
  double rho, own_slope, damping, correction[3];
};

// `subgrid` has the own weight, the sub-grid variance, and then each lag's mass and variogram.
template <class Crew>
RB_INLINE CellCoupling couple(const double* subgrid, int64 lags, double hurst, double scale,
                              double rho, int64 steps) {
  const double root = square_root(2 * hurst), squared = scale * scale;
  const double slope = scale * root * subgrid[0], stretch = square_root(1 + slope * slope);
  const double damping = exponential(-0.5 * squared * larger(subgrid[1], 0.0));
  const double seen = rho * smaller(damping * stretch, 1.0);

  double terms[MOST_LAGS], once = 0, squares = 0;
  RB_VECTORISE
  for (int64 lag = Crew::place(); lag < lags; lag += Crew::SIZE) {
    terms[lag] = exp2_minus_one(smaller(-squared / 2 * subgrid[2 + lags + lag], 12.5) * LOG2_E);
  }
  for (int64 lag = Crew::place(); lag < lags; lag += Crew::SIZE) {
    const double weighted = terms[lag] * root * subgrid[2 + lag];
    once += weighted, squares += weighted * terms[lag];
  }
  once = Crew::total(once), squares = Crew::total(squares);
  const double with_vol = 2 * scale * once, with_variance = 2 * scale * (2 * once + squares);
  const double damped = rho * damping, lean = damped * slope;
  const double surplus = 2.0 / 3 * lean * lean * lean, on_leverage = damped * damped * with_vol;
  const double skew = damped * (with_variance - on_leverage * (1 + 2 * slope * slope)) - surplus;

  const double left = larger(1 - seen * seen, 1e-12);
  const double size = (on_leverage * on_leverage + skew * skew / left) / (left * left * steps);
  const double taper = 1 / (1 + size * size);
  return {seen, slope / stretch, damping, {-surplus * taper, on_leverage * taper, skew * taper}};
}

// The coefficients of a Formula.
template <class Real>
RB_INLINE void fill_formula(const Recipe& recipe, const CellCoupling& coupling,
                            const GridMeans& means, double log_variance, Real* out) {
  for (int i = 0; i < 6; ++i) out[i] = 0;
  if (recipe.quantity == LOG_MARTINGALE) {
    const double exponent =
        recipe.rhos * coupling.rho + recipe.deviations / square_root(means.variance);
    const double rate = -exponent * coupling.own_slope;
    out[0] = Real(exponent), out[1] = Real(-0.5 * exponent * exponent);
    out[4] = Real(rate * rate * rate / 3), out[5] = Real(0.75 * magnitude(rate));
  } else if (recipe.quantity == LEFT_VARIANCE) {
    out[1] = Real(1 - coupling.rho * coupling.rho);
  } else if (log_variance >= recipe.least_log_variance &&
             log_variance <= recipe.most_log_variance) {
    const bool is_vol = recipe.quantity == CENTRED_VOL;
    out[is_vol ? 2 : 1] = 1, out[3] = Real(is_vol ? -means.vol : -means.variance);
  }
}

// Richardson's weight for an error that falls as steps^-order, on grids in the ratio of 4.
RB_INLINE double richardson(double order) { return 1 / exp2_minus_one(2 * order); }

template <class Real>
RB_INLINE void fill_combinations(double hurst, double finest_scale, const double* damping,
                                 int64 grids, Real* out) {
  const auto order = [&](int grid) {
    return 3 * hurst + 0.5 + (0.5 - hurst) * damping[grid] * damping[grid + 1];
  };
  const double intermittency = 8 * hurst * finest_scale * finest_scale;
  const double slowest = smaller(3 * hurst + 0.5 / larger(intermittency * intermittency, 0.5), 1.0);
  const double fine = richardson(order(0)), rest = richardson(smaller(order(0), slowest));
  const double coarse = grids > 2 ? richardson(order(1)) : 0;
  const double better[] = {1 + fine, -fine, 0}, worse[] = {0, 1 + coarse, -coarse};
  for (int grid = 0; grid < grids; ++grid) {
    const double gap = grids > 2 ? better[grid] - worse[grid] : (grid ? -1 : 1);
    for (int leg = 0; leg < 2; ++leg) {
      out[2 * grid + leg] = Real(better[grid] / 2);
      out[2 * (grids + grid) + leg] = Real(gap * rest / 2);
    }
  }
}

template <class Crew, class Real>
RB_INLINE void discretise_scenario(const CellTask<Real>& task, int64 row) {
  const CellScenario& own = task.scenario[row];
  const AtHurst table(own.hurst);
  const double root = square_root(2 * own.hurst);
  double *nearest = task.nearest + 2 * row, *loadings = task.loadings + row * task.factors;
  table.look_up<Crew>(task.weights, 1, task.factors, loadings);
  for (int64 i = Crew::place(); i < task.factors; i += Crew::SIZE) loadings[i] *= root;

  const int64 lags = task.subgrid.columns / 2 - 1;
  double subgrid[2 + 2 * MOST_LAGS];
  subgrid[0] = table.at(task.subgrid, 0), subgrid[1] = table.at(task.subgrid, 1);
  table.look_up<Crew>(task.subgrid, 2, lags, subgrid + 2);
  table.look_up<Crew>(task.subgrid, 2 + lags, lags, subgrid + 2 + lags);

  const double log_variance =
      own.eta * own.eta * exponential(2 * own.hurst * logarithm(own.maturity));
  double damping[MOST_CELL_GRIDS] = {};
  for (int64 grid = 0, column = 0; grid < task.grids; column += task.steps[grid++]) {
    const int64 steps = task.steps[grid], place = row * task.grids + grid;
    const double scale = own.eta / 2 * exponential(own.hurst * logarithm(own.maturity / steps));
    const GridMeans means = fill_levels<Crew>(task, table, row, column, steps, scale);
    const CellCoupling coupling =
        couple<Crew>(subgrid, lags, own.hurst, scale, own.rho * means.rho_damping, steps);
    damping[grid] = coupling.damping;
    for (int64 i = Crew::place(); i < task.recipes; i += Crew::SIZE) {
      fill_formula(task.recipe[i], coupling, means, log_variance,
                   task.formulas + 6 * (i * task.scenarios * task.grids + place));
    }
    if (Crew::place() == 0) {
      task.scales[place] = scale;
      for (int i = 0; i < 3; ++i) task.corrections[3 * place + i] = Real(coupling.correction[i]);
    }
  }
  if (Crew::place() == 0) {
    nearest[0] = root * table.at(task.weights, 0), nearest[1] = 0;
    fill_combinations(own.hurst, task.scales[row * task.grids], damping, task.grids,
                      task.combinations + row * 4 * task.grids);
  }
}

}  // namespace rb
