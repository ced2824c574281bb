// One step of a scheme for an antithetic pair. The symbols are those of docs/method.md.
#pragma once
#include "elementary.h"

namespace rb {

// Sums run in Real over this many steps, and are then added to a total, which keeps float
// accurate on the finest grids.
[[maybe_unused]] constexpr int STEPS_PER_PARTIAL_SUM = 32;

// The bound on half the log-variance's random part, which keeps its exponential finite. It is
// reached only where the compensator has already made the variance negligible.
[[maybe_unused]] constexpr double BINARY_EXPONENT_LIMIT = 80 * LOG2_E;

// The part of the next Volterra value that comes from this step, where the kernel is singular.
template <class Real>
RB_INLINE Real nearest_cell(Real first_weight, Real increment, Real residual_weight,
                            Real residual) {
  return mul_add(first_weight, increment, residual_weight * residual);
}

// Adds one exponential factor's memory of earlier steps to the Volterra value, then lets the
// factor take in this step's increment.
template <class Real>
RB_INLINE void advance_factor(Real& factor, Real& volterra, Real decay, Real loading,
                              Real increment) {
  volterra = mul_add(loading, factor, volterra);
  factor = mul_add(decay, factor, increment);
}

// The rows of Functionals.integrals, as backends/simulation.py defines them.
enum Integral { MARTINGALE, VARIANCE, VOL, CUBES, LEVERAGE, ALONG_DRIFT };

// What two of them are named where vol_maps.h gives the vol.
[[maybe_unused]] constexpr int SUBGRID = VOL, MEAN_VOL = LEVERAGE;

// How many of those are kept: by the hybrid scheme, by cells, and by cells with a drift.
[[maybe_unused]] constexpr int HYBRID_INTEGRALS = 3, CELL_INTEGRALS = 5, DRIFT_INTEGRALS = 6;

RB_INLINE constexpr bool is_by_cells(int64 integrals) { return integrals > CUBES; }
RB_INLINE constexpr bool has_drift(int64 integrals) { return integrals > ALONG_DRIFT; }

// The running integrals of a path, and of its mirror image.
template <class Real, int Integrals>
struct PairSums {
  Real of[Integrals][2];
};

// sqrt(V dt) on a path and on its mirror image, from the step's Volterra value.
template <class Real>
RB_INLINE Reciprocals<Real> step_vols(Real level, Real binary_scale, Real limit, Real volterra) {
  const Reciprocals<Real> factor = exp2_both(binary_scale * volterra, limit);
  return {level * factor.up, level * factor.down};
}

template <class Real, int Integrals>
RB_INLINE void add_leg(PairSums<Real, Integrals>& sums, int leg, Real vol, Real normal,
                       Real drift) {
  auto& of = sums.of;
  const Real increment = has_drift(Integrals) ? normal + drift : normal;
  of[MARTINGALE][leg] = mul_add(vol, increment, of[MARTINGALE][leg]);
  of[VARIANCE][leg] = mul_add(vol, vol, of[VARIANCE][leg]);
  of[VOL][leg] += vol;
  if constexpr (is_by_cells(Integrals)) {
    of[CUBES][leg] = mul_add(vol * vol, vol, of[CUBES][leg]);
    of[LEVERAGE][leg] = mul_add(vol * vol, increment, of[LEVERAGE][leg]);
  }
}

// Adds one step. The mirror path negates every normal, and keeps the drift.
template <class Real, int Integrals>
RB_INLINE void add_step(PairSums<Real, Integrals>& sums, Reciprocals<Real> vols, Real normal,
                        Real drift) {
  add_leg(sums, 0, vols.up, normal, drift);
  add_leg(sums, 1, vols.down, -normal, drift);
  if constexpr (has_drift(Integrals)) {  // the mirror's is its negative, which `centre` sets
    sums.of[ALONG_DRIFT][0] = mul_add(drift, normal, sums.of[ALONG_DRIFT][0]);
  }
}

// A cell's vol rises with the cell's own normal, so their products have a mean. It is taken off
// here, which makes the sums Skorokhod integrals. `slope` is that of ln(vol) on the normal.
template <class Real, int Integrals>
RB_INLINE void centre(PairSums<Real, Integrals>& sums, Real slope) {
  if constexpr (is_by_cells(Integrals)) {
    auto& of = sums.of;
    const Real gain = quotient(Real(1), square_root(mul_add(slope, slope, Real(1))));
    RB_UNROLL
    for (int leg = 0; leg < 2; ++leg) {
      of[MARTINGALE][leg] = gain * mul_add(-slope, of[VOL][leg], of[MARTINGALE][leg]);
      of[LEVERAGE][leg] = mul_add(-2 * slope, of[VARIANCE][leg], of[LEVERAGE][leg]);
    }
  }
  if constexpr (has_drift(Integrals)) sums.of[ALONG_DRIFT][1] = -sums.of[ALONG_DRIFT][0];
}

}  // namespace rb
