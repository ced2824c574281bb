// From the sums of the steps between two dates to what is seen on the later one.
// backends/dated.py says what the names mean, and docs/method.md derives the formulas.
#pragma once
#include "formula.h"
#include "vol_maps.h"

namespace rb {

enum FactorRow { RESCALES, DECAYS, LOADINGS, ON_VOLTERRA, ON_NEAR, ON_FAR, FACTOR_ROWS };
enum Output { PRICE, VOLTERRA, SPOT_VARIANCE, FIRST, SECOND, NEAR, FAR, TOTALS, OUTPUTS };
enum Mix { DRIVER, OWN, UNSEEN, MIXES };
enum Total { TOTAL_VARIANCE, TOTAL_VOL, SURPRISE, TOTAL_ROWS };

template <class Real>
struct DateCoefficients {
  Real scale, first_weight, residual_weight, rho, root_step, forward, log_level, eta;
  Real last_weight, on_cubes, saturation, variance_on_cubes, variance_on_leverage, skew_on_cubes;
  Real span, second_on_vol, on_subgrid;
};

// One grid's part of an array of DatedPaths. The strides count numbers, not bytes.
template <class Real>
struct Strided {
  Real* values;  // null if it is not wanted
  int64 row_stride, leg_stride, date_stride, sample_stride;

  RB_INLINE Strided of(int64 row) const {
    return {values ? values + row * row_stride : nullptr, 0, leg_stride, date_stride,
            sample_stride};
  }

  RB_INLINE Real& at(int leg, int64 date, int64 sample) const {
    return values[leg * leg_stride + date * date_stride + sample * sample_stride];
  }
};

// The hybrid scheme's log-return over one step. `free` is sqrt(1 - rho^2).
template <class Real>
RB_INLINE Real step_return(Real rho, Real free, Real vol, Real increment, Real normal) {
  return vol * mul_add(Real(-0.5), vol, mul_add(rho, increment, free * normal));
}

// In a basket each cell has normals of its own for the price, as the assets' returns go together
// cell by cell. Their sum, weighted by the vols, makes the date's own normal. The mirror image's
// sum lacks its minus sign.
template <class Real>
RB_INLINE void add_own_noise(Real (&sums)[2], Reciprocals<Real> vols, Real own) {
  sums[0] = mul_add(vols.up, own, sums[0]), sums[1] = mul_add(vols.down, own, sums[1]);
}

// With a VolMap, the part of the vol that the grid does not show has a normal of its own.
template <class Real>
RB_INLINE Real mapped_own_noise(Real rho, Real level, Cell<Real> cell, Real own, Real unseen) {
  const Real free = mul_add(-rho, rho, Real(1));
  const Real rest = square_root(mul_add(free * cell.slope, cell.slope, at_least(cell.subgrid, 0)));
  return level *
         mul_add(square_root(free) * cell.mean, own, (cell.slope < 0 ? -rest : rest) * unseen);
}

[[maybe_unused]] constexpr int LEVERAGE_NODES = 255, LEVERAGE_ROW = 1 + LEVERAGE_NODES;

// A leverage needs the spot at the start of each cell, and not only on the dates. So a path follows
// it from the last date by each cell's return to first order, which serves for nothing else.
template <class Real>
struct Follower {
  Real log_price;
  // Within a cell the variance is high where the spot has moved the way of rho. So L is taken that
  // much further on, by the last cell's vol, as it must not depend on this cell's normals.
  Real lean;

  // Among the nodes of a row of the table, which begins with this scale.
  RB_INLINE Real place(Real scale) const {
    constexpr Real MIDDLE = (LEVERAGE_NODES - 1) / 2;
    const Real x = log_price + lean;
    const Real found = mul_add(MIDDLE, quotient(x, magnitude(x) + scale), MIDDLE);
    return at_most(found > 0 ? found : 0, LEVERAGE_NODES - 1.001);
  }

  RB_INLINE Real leverage(const Real* row) const {
    const Real own = place(row[0]);
    return between_nodes(own, row[int(own) + 1], row[int(own) + 2]);
  }

  static RB_INLINE Real between_nodes(Real place, Real before, Real after) {
    return mul_add(place - Real(int(place)), after - before, before);
  }

  // `slope` is that of the vol on the cell's own normal, and `own` the rest of the return.
  RB_INLINE void follow(Real rho, Real vol, Real slope, Real variance, Real normal, Real own) {
    log_price += mul_add(rho, mul_add(vol, normal, -slope), mul_add(Real(-0.5), variance, own));
    lean = 2 * rho * slope;
  }
};

// What a leveraged lognormal's cells take of their date's terms.
template <class Real>
struct LognormalStep {
  Real rho, free, slope;

  RB_INLINE explicit LognormalStep(const DateCoefficients<Real>& coefficients)
      : free(square_root(mul_add(-coefficients.rho, coefficients.rho, Real(1)))),
        slope(coefficients.scale * coefficients.first_weight) {
    rho = quotient(coefficients.rho, square_root(mul_add(slope, slope, Real(1))));
  }

  // The vol has its leverage already, and the normals have this leg's sign.
  RB_INLINE void take(Follower<Real>& path, Real vol, Real normal, Real own) const {
    path.follow(rho, vol, slope * vol, vol * vol, normal, free * vol * own);
  }
};

// The same with a VolMap, for the leg that has this sign. It adds to the sums itself.
template <class Real>
RB_INLINE void add_leveraged_cell(PairSums<Real, CELL_INTEGRALS>& sums, Real& own_sum, int leg,
                                  Follower<Real>& path, Real rho, Real level, Cell<Real> cell,
                                  const Real (&mixed)[MIXES]) {
  const Real side = leg ? -1 : 1;
  add_cell(sums, leg, level, cell, side * mixed[DRIVER]);
  const Real own = mapped_own_noise(rho, level, cell, mixed[OWN], mixed[UNSEEN]);
  const Real square = mul_add(cell.mean, cell.mean, mul_add(cell.slope, cell.slope, cell.subgrid));
  own_sum += own;
  path.follow(rho, level * cell.mean, level * cell.slope, level * level * square,
              side * mixed[DRIVER], side * own);
}

// It is a standard normal, whatever the asset's own vols were.
template <class Real>
RB_INLINE Real own_normal(const DateCoefficients<Real>& coefficients, Real sum, Real variance,
                          Real subgrid) {
  const Real share =
      mul_add(-coefficients.on_subgrid * coefficients.rho, coefficients.rho, Real(1));
  const Real total = mul_add(coefficients.on_subgrid, subgrid, share * variance);
  return quotient(sum, square_root(at_least(total, 1e-30)));
}

template <class Real>
struct Move {
  Real log_return;
  Real deviation;  // its slope on the date's own normal
  Real variance;   // the integral of V
  Real surprise;
};

// The log-return over some cells, from their centred sums. The cell scheme's correction changes
// the variance that the date's own normal carries, and bends that normal to give it a skew.
template <class Real>
RB_INLINE Move<Real> cell_return(const DateCoefficients<Real>& coefficients,
                                 const PairSums<Real, CELL_INTEGRALS>& sums, int leg, Real normal) {
  const Real whole = at_least(sums.of[VARIANCE][leg], 1e-30), cubes = sums.of[CUBES][leg];
  const Real unseen = mul_add(-coefficients.rho, coefficients.rho, Real(1)) * whole;
  const Real left =
      at_least(mul_add(coefficients.on_subgrid, sums.of[SUBGRID][leg], unseen), 1e-30);
  const Real driven = coefficients.rho * sums.of[MARTINGALE][leg],
             shown = coefficients.rho * coefficients.rho * whole;
  const Real saturated = mul_add(coefficients.saturation, typical_vol(whole, cubes), Real(1));
  const Real rest = quotient(coefficients.on_cubes * cubes, saturated);

  const Real most = at_most(Real(0.2) * square_root(left), 0.1);
  const Real bend =
      larger(smaller(quotient(coefficients.skew_on_cubes * cubes, 2 * left), most), -most);
  const Real added = mul_add(coefficients.variance_on_cubes, cubes,
                             coefficients.variance_on_leverage * sums.of[LEVERAGE][leg]);
  const Real variance = larger(mul_add(-2 * bend, left + bend, left + added), Real(0.25) * left);
  const Real deviation = square_root(variance), own = deviation * normal;
  const Real compensator = mul_add(bend * bend, mul_add(Real(4.0 / 3), bend, Real(1)),
                                   quotient(variance, mul_add(Real(-4), bend, Real(2))));
  const Real orthogonal = mul_add(bend, mul_add(normal, normal, Real(-1)), own) - compensator;
  return {mul_add(Real(-0.5), shown, driven) + rest + orthogonal, deviation,
          mul_add(coefficients.on_subgrid, sums.of[SUBGRID][leg], whole),
          mul_add(own, mul_add(Real(2), driven, own), -variance)};
}

// The increment of W2 that goes with a return. `spare` is a normal that nothing else takes.
template <class Real>
RB_INLINE Real second_increment(const DateCoefficients<Real>& coefficients, Real vol_sum,
                                Real deviation, Real normal, Real spare) {
  const Real most = square_root(coefficients.span);
  const Real shared =
      larger(smaller(quotient(coefficients.second_on_vol * vol_sum, deviation), most), -most);
  return mul_add(shared, normal,
                 square_root(at_least(coefficients.span - shared * shared, 0)) * spare);
}

}  // namespace rb
