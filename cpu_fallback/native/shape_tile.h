// Steps of the models that are not rough Bergomi, for a tile of samples.
#pragma once
#include "shapes.h"
#include "tasks.h"
#include "volterra_tile.h"

namespace rb {

// Some steps that have the same constants.
template <class Real>
struct ShapedSteps {
  int count;
  const double *constants, *levels, *variances;
  const Real (*volterra)[LANES];
  const Real (*increments)[LANES];
};

template <int Size, class Real>
RB_INLINE void add_mixture(Real (&sums)[CELLS][2][LANES], const Real* constants, Real level,
                           Real variance, const Real* volterra, const Real* increments) {
  using Own = VolMap<MIXTURE, Size>;
  alignas(64) Real terms[2][Size][LANES];
  for (int k = 0; k < Size; ++k) {
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      const Reciprocals<Real> both = Own::term(constants, k, variance, volterra[lane]);
      terms[0][k][lane] = both.up, terms[1][k][lane] = both.down;
    }
  }
  alignas(64) Real cells[2][3][LANES];
  for (int leg = 0; leg < 2; ++leg) {
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      Real own[Size];
      RB_UNROLL
      for (int k = 0; k < Size; ++k) own[k] = terms[leg][k][lane];
      const Cell<Real> cell = Own::cell(constants, own);
      cells[leg][0][lane] = cell.mean, cells[leg][1][lane] = cell.slope,
      cells[leg][2][lane] = cell.hidden;
    }
  }
  each_lane(sums, [&](auto& own, int lane) RB_ALWAYS_INLINE {
    RB_UNROLL
    for (int leg = 0; leg < 2; ++leg) {
      const Cell<Real> cell = {cells[leg][0][lane], cells[leg][1][lane], cells[leg][2][lane]};
      add_cell(own, leg, level, cell, leg ? -increments[lane] : increments[lane]);
    }
  });
}

template <int Form, int Size, class Real>
void add_steps_of(Real (&sums)[CELLS][2][LANES], const ShapedSteps<Real>& steps) {
  using Own = VolMap<Form, Size>;
  Real constants[Own::CONSTANTS];
  for (int i = 0; i < Own::CONSTANTS; ++i) constants[i] = Real(steps.constants[i]);
  for (int step = 0; step < steps.count; ++step) {
    const Real level = Real(steps.levels[step]), variance = Real(steps.variances[step]);
    const Real *volterra = steps.volterra[step], *increments = steps.increments[step];
    if constexpr (Form == MIXTURE) {
      add_mixture<Size>(sums, constants, level, variance, volterra, increments);
    } else {
      each_lane(sums, [&](auto& own, int lane) RB_ALWAYS_INLINE {
        add_mapped_step<Own>(own, constants, level, variance, volterra[lane], increments[lane]);
      });
    }
  }
}

// The sizes are those of MAP_SIZES in backends/types.py.
template <class Real>
void add_mapped_steps(const VolMapTask& vol_map, Real (&sums)[CELLS][2][LANES],
                      const ShapedSteps<Real>& steps) {
  if (vol_map.form == UNEVEN_LOGNORMAL) return add_steps_of<UNEVEN_LOGNORMAL, 1>(sums, steps);
  if (vol_map.form == POLYNOMIAL) {
    if (vol_map.size == 6) return add_steps_of<POLYNOMIAL, 6>(sums, steps);
    return add_steps_of<POLYNOMIAL, 10>(sums, steps);
  }
  if (vol_map.size == 1) return add_steps_of<MIXTURE, 1>(sums, steps);
  if (vol_map.size == 2) return add_steps_of<MIXTURE, 2>(sums, steps);
  if (vol_map.size == 3) return add_steps_of<MIXTURE, 3>(sums, steps);
  add_steps_of<MIXTURE, 6>(sums, steps);
}

}  // namespace rb
