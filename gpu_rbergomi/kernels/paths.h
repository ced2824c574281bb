// One step of the hybrid scheme for an antithetic pair. The symbols are those of docs/method.md.
#pragma once
#include "elementary.h"

namespace rb {

// Sums run in Real over this many steps, and are then added to a total, which keeps float
// accurate on the finest grids.
constexpr int STEPS_PER_PARTIAL_SUM = 32;

// The bound on half the log-variance's random part, which keeps its exponential finite. It is
// reached only where the compensator has already made the variance negligible.
constexpr double BINARY_EXPONENT_LIMIT = 80 * LOG2_E;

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

// The running M, I and A of one path.
template <class Real>
struct Functionals {
  Real martingale, integrated_variance, integrated_vol;
};

template <class Real>
struct PairFunctionals {
  Functionals<Real> path, mirror;
};

// sqrt(V dt) on a path and on its mirror image, from the Volterra value at the step's start.
template <class Real>
RB_INLINE Reciprocals<Real> step_vols(Real level, Real binary_scale, Real limit, Real volterra) {
  const Reciprocals<Real> factor = exp2_both(binary_scale * volterra, limit);
  return {level * factor.up, level * factor.down};
}

// Adds one step. The mirror path negates every normal.
template <class Real>
RB_INLINE PairFunctionals<Real> add_step(PairFunctionals<Real> sums, Reciprocals<Real> vols,
                                         Real increment) {
  const Real up = vols.up, down = vols.down;
  return {
      {mul_add(up, increment, sums.path.martingale), mul_add(up, up, sums.path.integrated_variance),
       sums.path.integrated_vol + up},
      {mul_add(-down, increment, sums.mirror.martingale),
       mul_add(down, down, sums.mirror.integrated_variance), sums.mirror.integrated_vol + down}};
}

}  // namespace rb
