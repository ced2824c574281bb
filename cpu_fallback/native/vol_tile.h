// From a stretch of Volterra values to their vols and the sums of those, for a tile of samples.
#pragma once
#include "dates.h"
#include "tasks.h"
#include "volterra_tile.h"

namespace rb {

// At most STEPS_PER_PARTIAL_SUM steps that have the same constants. Each array begins at the first.
template <class Real>
struct Stretch {
  int count;
  const double* levels;
  const Real (*volterra)[LANES];
  const Real (*increments)[LANES];
};

// The `Follower` of each leg of each lane.
template <class Real>
struct Followers {
  alignas(64) Real log_prices[2][LANES], leans[2][LANES];
  alignas(64) Real factors[2][LANES];  // what `look_up` found

  RB_INLINE Follower<Real> get(int leg, int lane) const {
    return {log_prices[leg][lane], leans[leg][lane]};
  }

  RB_INLINE void set(int leg, int lane, Follower<Real> path) {
    log_prices[leg][lane] = path.log_price, leans[leg][lane] = path.lean;
  }

  // In stages, as only the fetching of each lane's two nodes cannot be done on vectors.
  RB_INLINE void look_up(const Real* row) {
    alignas(64) Real places[2][LANES], pairs[2][LANES][2];
    alignas(64) int32 nodes[2][LANES];
    const Real scale = row[0];
    for (int leg = 0; leg < 2; ++leg) {
      RB_VECTORISE
      for (int i = 0; i < LANES; ++i) {
        places[leg][i] = get(leg, i).place(scale), nodes[leg][i] = int32(places[leg][i]);
      }
    }
    for (int leg = 0; leg < 2; ++leg) {
      RB_UNROLL
      for (int i = 0; i < LANES; ++i) {
        __builtin_memcpy(pairs[leg][i], row + 1 + uint32(nodes[leg][i]), sizeof pairs[leg][i]);
      }
    }
    for (int leg = 0; leg < 2; ++leg) {
      RB_VECTORISE
      for (int i = 0; i < LANES; ++i) {
        const Real* pair = pairs[leg][i];
        factors[leg][i] = Follower<Real>::between_nodes(places[leg][i], pair[0], pair[1]);
      }
    }
  }
};

// For an asset of a basket: a stretch's normals for its price, and the sums that they add to.
template <class Real>
struct OwnNoise {
  Real rho;
  const Real (*own)[LANES];
  const Real (*unseen)[LANES];
  Real (*sums)[LANES];
  const Real* leverage;  // the stretch's rows, or null
  Followers<Real>* followers;
};

// Rough Bergomi's steps, with `Count` of them between a load of the sums and their store. The last
// few go in smaller groups. `drifts` is read only for a drift.
template <class Real, int Count = 8, int Integrals>
RB_INLINE void add_lognormal_steps(Real (&sums)[Integrals][2][LANES], Real binary_scale,
                                   const double* drifts, const Stretch<Real>& steps,
                                   int first = 0) {
  const Real limit = opaque(Real(BINARY_EXPONENT_LIMIT));
  for (; first + Count <= steps.count; first += Count) {
    const auto *volterra = steps.volterra + first, *increments = steps.increments + first;
    // In two loops, as a processor overlaps lanes only while their chains of operations are short.
    alignas(64) Real up[Count][LANES], down[Count][LANES];
    Real drift[Count] = {};
    for (int i = 0; has_drift(Integrals) && i < Count; ++i) drift[i] = Real(drifts[first + i]);
    for (int i = 0; i < Count; ++i) {
      const Real level = Real(steps.levels[first + i]);
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        const Reciprocals<Real> vols = step_vols(level, binary_scale, limit, volterra[i][lane]);
        up[i][lane] = vols.up, down[i][lane] = vols.down;
      }
    }
    each_lane(sums, [&](auto& own, int lane) RB_ALWAYS_INLINE {
      RB_UNROLL
      for (int i = 0; i < Count; ++i) {
        add_step(own, {up[i][lane], down[i][lane]}, increments[i][lane], drift[i]);
      }
    });
  }
  if constexpr (Count > 1) {
    constexpr int FEWER = Count > 4 ? 4 : 1;
    if (first < steps.count)
      add_lognormal_steps<Real, FEWER>(sums, binary_scale, drifts, steps, first);
  }
}

// A step's cells on both legs, in stages that each keep their chains of operations short.
template <int Size, class Real>
RB_INLINE void mixture_cells(const Real* constants, Real variance, const Real* volterra,
                             Real (&cells)[2][3][LANES]) {
  using Own = VolMap<MIXTURE, Size>;
  alignas(64) Real terms[2][Size][LANES];
  for (int k = 0; k < Size; ++k) {
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      const Reciprocals<Real> both = Own::term(constants, k, variance, volterra[lane]);
      terms[0][k][lane] = both.up, terms[1][k][lane] = both.down;
    }
  }
  for (int leg = 0; leg < 2; ++leg) {
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      Real own[Size];
      RB_UNROLL
      for (int k = 0; k < Size; ++k) own[k] = terms[leg][k][lane];
      const Cell<Real> cell = Own::cell(constants, own);
      cells[leg][0][lane] = cell.mean, cells[leg][1][lane] = cell.slope,
      cells[leg][2][lane] = cell.subgrid;
    }
  }
}

template <int Form, int Size, class Real>
void add_steps_of(Real (&sums)[CELL_INTEGRALS][2][LANES], const double* given,
                  const double* variances, const Stretch<Real>& steps,
                  const OwnNoise<Real>* noise) {
  using Own = VolMap<Form, Size>;
  Real constants[Own::CONSTANTS];
  for (int i = 0; i < Own::CONSTANTS; ++i) constants[i] = Real(given[i]);
  for (int step = 0; step < steps.count; ++step) {
    const Real level = Real(steps.levels[step]), variance = Real(variances[step]);
    const Real *volterra = steps.volterra[step], *increments = steps.increments[step];
    [[maybe_unused]] alignas(64) Real kept[2][3][LANES];
    if constexpr (Form == MIXTURE) mixture_cells<Size>(constants, variance, volterra, kept);
    const auto cells = [&](int i) RB_ALWAYS_INLINE -> Reciprocals<Cell<Real>> {
      if constexpr (Form == MIXTURE) {
        return {{kept[0][0][i], kept[0][1][i], kept[0][2][i]},
                {kept[1][0][i], kept[1][1][i], kept[1][2][i]}};
      } else {
        return Own::cells(constants, variance, volterra[i]);
      }
    };
    if (Form != UNEVEN_LOGNORMAL && noise && noise->leverage) {
      const OwnNoise<Real> n = *noise;
      n.followers->look_up(n.leverage + step * LEVERAGE_ROW);
      each_lane(sums, [&](auto& own, int lane) RB_ALWAYS_INLINE {
        const Reciprocals<Cell<Real>> both = cells(lane);
        const Real mixed[MIXES] = {increments[lane], n.own[step][lane], n.unseen[step][lane]};
        RB_UNROLL
        for (int leg = 0; leg < 2; ++leg) {
          Follower<Real> path = n.followers->get(leg, lane);
          add_leveraged_cell(own, n.sums[leg][lane], leg, path, n.rho,
                             level * n.followers->factors[leg][lane], leg ? both.down : both.up,
                             mixed);
          n.followers->set(leg, lane, path);
        }
      });
      continue;
    }
    each_lane(sums, [&](auto& own, int lane) RB_ALWAYS_INLINE {
      add_cells<Own>(own, level, cells(lane), increments[lane]);
    });
    if (Form == UNEVEN_LOGNORMAL || !noise) continue;
    const Real rho = noise->rho, *own = noise->own[step], *unseen = noise->unseen[step];
    Real *up = noise->sums[0], *down = noise->sums[1];
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      const Reciprocals<Cell<Real>> both = cells(lane);
      up[lane] += mapped_own_noise(rho, level, both.up, own[lane], unseen[lane]);
      down[lane] += mapped_own_noise(rho, level, both.down, own[lane], unseen[lane]);
    }
  }
}

// The stretch takes this row of the map's constants, and begins at this one of its steps. The sizes
// are those of MAP_SIZES in backends/simulation.py.
template <class Real>
void add_mapped_steps(Real (&sums)[CELL_INTEGRALS][2][LANES], const VolMapTask& map, int64 row,
                      int64 step, const Stretch<Real>& steps,
                      const OwnNoise<Real>* noise = nullptr) {
  auto add = add_steps_of<MIXTURE, 6, Real>;
  if (map.size == 1) add = add_steps_of<MIXTURE, 1, Real>;
  if (map.size == 2) add = add_steps_of<MIXTURE, 2, Real>;
  if (map.size == 3) add = add_steps_of<MIXTURE, 3, Real>;
  if (map.form == POLYNOMIAL) {
    add = map.size == 6 ? add_steps_of<POLYNOMIAL, 6, Real> : add_steps_of<POLYNOMIAL, 10, Real>;
  }
  if (map.form == UNEVEN_LOGNORMAL) add = add_steps_of<UNEVEN_LOGNORMAL, 1, Real>;
  add(sums, map.constants + row * map.row_length, map.variances + step, steps, noise);
}

}  // namespace rb
