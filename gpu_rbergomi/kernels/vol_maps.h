// The vol of a step for the models that are not rough Bergomi, and what it adds to a path's sums.
// `VolMap` in backends/simulation.py says what the constants are.
#pragma once
#include "paths.h"

namespace rb {

enum Form { LOGNORMAL, MIXTURE, POLYNOMIAL, UNEVEN_LOGNORMAL };

// Given the grid's normals, and before the step's level.
template <class Real>
struct Cell {
  Real mean;     // of g
  Real slope;    // of that mean, on the step's own normal
  Real subgrid;  // the mean of g^2, less the squares of those two
  Real own = 0;  // for UNEVEN_LOGNORMAL, the slope of ln g on the step's own normal
};

// Each has `cells`, which gives a step on a path and on its mirror image.
template <int Form, int Size>
struct VolMap;

// Rough Bergomi has its own arithmetic, in paths.h.
template <>
struct VolMap<LOGNORMAL, 0> {
  static constexpr int CONSTANTS = 1;
};

template <int Size>
struct VolMap<MIXTURE, Size> {
  static constexpr int NODES = Size > 1 ? 3 : 1, ROW = 4 + NODES, CONSTANTS = Size * ROW;

  // The first of two stages, which a CPU runs in separate loops: a term on both paths.
  template <class Real>
  static RB_INLINE Reciprocals<Real> term(const Real* c, int k, Real variance, Real volterra) {
    const Real* row = c + k * ROW;
    const Real level = exponential(mul_add(row[1], variance, row[2]));
    const Reciprocals<Real> factor =
        exp2_both(row[0] * Real(LOG2_E) * volterra, Real(BINARY_EXPONENT_LIMIT));
    return {level * factor.up, level * factor.down};
  }

  template <class Real>
  static RB_INLINE Cell<Real> cell(const Real* c, const Real (&terms)[Size]) {
    Real square = terms[0], mean = 0, slope = 0;
    RB_UNROLL
    for (int k = 1; k < Size; ++k) square += terms[k];
    RB_UNROLL
    for (int node = 0; node < NODES; ++node) {
      Real at_node = Real(1e-30), rise = 0;
      RB_UNROLL
      for (int k = 0; k < Size; ++k) {
        const Real weight = c[k * ROW + 4 + node];
        at_node = mul_add(terms[k], weight, at_node);
        rise = mul_add(terms[k], weight * c[k * ROW + 3], rise);
      }
      const Real inverse = inverse_root(at_node);
      mean = mul_add(at_node, inverse, mean);
      slope = mul_add(rise, inverse, slope);
    }
    return {mean, slope, mul_add(-slope, slope, mul_add(-mean, mean, square))};
  }

  template <class Real>
  static RB_INLINE Reciprocals<Cell<Real>> cells(const Real* c, Real variance, Real volterra) {
    Real up[Size], down[Size];
    RB_UNROLL
    for (int k = 0; k < Size; ++k) {
      const Reciprocals<Real> both = term(c, k, variance, volterra);
      up[k] = both.up, down[k] = both.down;
    }
    return {cell(c, up), cell(c, down)};
  }
};

template <>
struct VolMap<UNEVEN_LOGNORMAL, 1> {
  static constexpr int CONSTANTS = 4;

  template <class Real>
  static RB_INLINE Reciprocals<Cell<Real>> cells(const Real* c, Real, Real volterra) {
    const auto g = exp2_both(c[0] * Real(LOG2_E) * volterra, Real(BINARY_EXPONENT_LIMIT / 2));
    const auto cell = [&](Real vol) {
      return Cell<Real>{c[1] * vol, c[1] * c[2] * vol, c[3] * vol * vol, c[2]};
    };
    return {cell(g.up), cell(g.down)};
  }
};

// p(x) and p(-x), from the even and the odd powers.
template <int Terms, class Real>
RB_INLINE Reciprocals<Real> both_ways(const Real* c, Real x) {
  Real halves[2] = {};
  RB_UNROLL
  for (int power = Terms - 1; power >= 0; --power) {
    halves[power % 2] = power + 2 < Terms ? mul_add(halves[power % 2], x * x, c[power]) : c[power];
  }
  return {mul_add(x, halves[1], halves[0]), mul_add(-x, halves[1], halves[0])};
}

template <int Size>
struct VolMap<POLYNOMIAL, Size> {
  static constexpr int CONSTANTS = 4 * Size - 4;

  template <class Real>
  static RB_INLINE Reciprocals<Cell<Real>> cells(const Real* c, Real, Real volterra) {
    const auto mean = both_ways<Size>(c, volterra), slope = both_ways<Size - 1>(c + Size, volterra);
    const auto subgrid = both_ways<2 * Size - 3>(c + 2 * Size - 1, volterra);
    return {{mean.up, slope.up, subgrid.up}, {mean.down, slope.down, subgrid.down}};
  }
};

// Whether the last row of the integrals is a leverage, and not the mean vol.
template <class Own>
constexpr bool HAS_LEVERAGE = false;
template <>
inline constexpr bool HAS_LEVERAGE<VolMap<UNEVEN_LOGNORMAL, 1>> = true;

template <bool Leverage = false, class Real, int Integrals>
RB_INLINE void add_cell(PairSums<Real, Integrals>& sums, int leg, Real level, Cell<Real> cell,
                        Real normal) {
  auto& of = sums.of;
  const Real vol = level * cell.mean, slope = level * cell.slope;
  const Real subgrid = level * (level * at_least(cell.subgrid, 0));
  of[MARTINGALE][leg] += mul_add(vol, normal, -slope);
  of[VARIANCE][leg] += mul_add(vol, vol, slope * slope);
  of[SUBGRID][leg] += subgrid;
  if constexpr (is_by_cells(Integrals)) {
    of[CUBES][leg] = mul_add(slope * slope, slope, of[CUBES][leg]);
    of[LEVERAGE][leg] += Leverage ? slope * slope * mul_add(Real(-2), cell.own, normal) : vol;
  }
}

// Adds one step. The sums need no `centre`.
template <class Own, class Real, int Integrals>
RB_INLINE void add_cells(PairSums<Real, Integrals>& sums, Real level, Reciprocals<Cell<Real>> cells,
                         Real normal) {
  constexpr bool LEVERAGED = HAS_LEVERAGE<Own>;
  add_cell<LEVERAGED>(sums, 0, level, cells.up, normal);
  add_cell<LEVERAGED>(sums, 1, level, cells.down, -normal);
}

template <class Own, class Real, int Integrals>
RB_INLINE void add_mapped_step(PairSums<Real, Integrals>& sums, const Real* constants, Real level,
                               Real variance, Real volterra, Real normal) {
  add_cells<Own>(sums, level, Own::cells(constants, variance, volterra), normal);
}

}  // namespace rb
