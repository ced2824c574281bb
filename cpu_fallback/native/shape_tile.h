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

template <class Shape, class Real>
void add_steps_of(Real (&sums)[CELLS][2][LANES], const ShapedSteps<Real>& steps) {
  Real constants[Shape::CONSTANTS];
  for (int i = 0; i < Shape::CONSTANTS; ++i) constants[i] = Real(steps.constants[i]);
  for (int step = 0; step < steps.count; ++step) {
    const Real level = Real(steps.levels[step]), variance = Real(steps.variances[step]);
    const Real *volterra = steps.volterra[step], *increments = steps.increments[step];
    each_lane(sums, [&](auto& own, int lane) RB_ALWAYS_INLINE {
      add_shaped_step<Shape>(own, constants, level, variance, volterra[lane], increments[lane]);
    });
  }
}

// The sizes are those of SHAPE_SIZES in backends/types.py.
template <class Real>
void add_shaped_steps(const ShapeTask& shape, Real (&sums)[CELLS][2][LANES],
                      const ShapedSteps<Real>& steps) {
  if (shape.form == POLYNOMIAL) {
    if (shape.size == 6) return add_steps_of<Shape<POLYNOMIAL, 6>>(sums, steps);
    return add_steps_of<Shape<POLYNOMIAL, 10>>(sums, steps);
  }
  if (shape.size == 1) return add_steps_of<Shape<MIXTURE, 1>>(sums, steps);
  if (shape.size == 2) return add_steps_of<Shape<MIXTURE, 2>>(sums, steps);
  if (shape.size == 3) return add_steps_of<Shape<MIXTURE, 3>>(sums, steps);
  add_steps_of<Shape<MIXTURE, 6>>(sums, steps);
}

}  // namespace rb
