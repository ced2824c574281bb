// The recursive convolution, for a tile of samples and a stretch of steps at a time.
#pragma once
#include "lanes.h"
#include "paths.h"
#include "tasks.h"

namespace rb {

template <class Real>
class VolterraTile {
 public:
  using Row = Real[LANES];
  static constexpr int STRETCH = STEPS_PER_PARTIAL_SUM;

  alignas(64) Row factors[MAX_FACTORS];
  alignas(64) Row values[STRETCH + 1];  // at the start of each step of the latest stretch

  explicit VolterraTile(int64 factor_count) {
    for (int factor = 0; factor < factor_count; ++factor) {
      for (Real& value : factors[factor]) value = 0;
    }
    for (Real& value : values[0]) value = 0;
  }

  // In passes of about equal size, as one with few factors would wait on their latency.
  template <class Number>
  void convolve(const Recursion<Number>& recursion, const Row* increments, const Row* residuals,
                int length) {
    // Residuals with no weight may not have been drawn. Any finite numbers can stand in.
    if (recursion.residual_weight == 0) residuals = increments;
    for (int lane = 0; lane < LANES; ++lane) values[0][lane] = values[length_][lane];
    length_ = length;
    const int all = int(recursion.factors);
    const int passes = larger((all + MOST_AT_ONCE - 1) / MOST_AT_ONCE, 1);
    for (int pass = 0; pass < passes; ++pass) {
      const int first = all * pass / passes, count = all * (pass + 1) / passes - first;
      add_factors<MOST_AT_ONCE>(recursion, first, count, increments, residuals);
    }
  }

 private:
  // Factors in one pass. More would not fit in the registers of AVX2, and gain nothing on AVX-512.
  static constexpr int MOST_AT_ONCE = 6;

  // `count` factors, held in registers for the whole stretch. The first pass starts each value.
  template <int Count, class Number>
  void add_factors(const Recursion<Number>& recursion, int first, int count, const Row* increments,
                   const Row* residuals) {
    if constexpr (Count > 0) {
      if (count < Count) {
        return add_factors<Count - 1>(recursion, first, count, increments, residuals);
      }
    }
    using Lanes = Pack<Real>;
    const int length = length_;
    const Lanes first_weight = Lanes::all(Real(recursion.first_weight));
    const Lanes residual_weight = Lanes::all(Real(recursion.residual_weight));
    Lanes decays[Count + 1], loadings[Count + 1], held[Count + 1];
    for (int i = 0; i < Count; ++i) decays[i] = Lanes::all(Real(recursion.decays[first + i]));
    for (int i = 0; i < Count; ++i) loadings[i] = Lanes::all(Real(recursion.loadings[first + i]));
    for (int lane = 0; lane < LANES; lane += Lanes::SIZE) {
      RB_UNROLL
      for (int i = 0; i < Count; ++i) held[i] = Lanes::load(&factors[first + i][lane]);
      for (int step = 0; step < length; ++step) {
        const Lanes increment = Lanes::load(&increments[step][lane]);
        Lanes next = first ? Lanes::load(&values[step + 1][lane])
                           : nearest_cell(first_weight, increment, residual_weight,
                                          Lanes::load(&residuals[step][lane]));
        RB_UNROLL
        for (int i = 0; i < Count; ++i) {
          advance_factor(held[i], next, decays[i], loadings[i], increment);
        }
        next.store(&values[step + 1][lane]);
      }
      RB_UNROLL
      for (int i = 0; i < Count; ++i) held[i].store(&factors[first + i][lane]);
    }
  }

  int length_ = 0;
};

// Lets `change` work on each lane's sums, in registers.
template <int Integrals, class Real, class Change>
RB_INLINE void each_lane(Real (&partial)[Integrals][2][LANES], Change change) {
  RB_VECTORISE
  for (int lane = 0; lane < LANES; ++lane) {
    PairSums<Real, Integrals> sums;
    RB_UNROLL
    for (int i = 0; i < 2 * Integrals; ++i) sums.of[i / 2][i % 2] = partial[i / 2][i % 2][lane];
    change(sums, lane);
    RB_UNROLL
    for (int i = 0; i < 2 * Integrals; ++i) partial[i / 2][i % 2][lane] = sums.of[i / 2][i % 2];
  }
}

// Replaces the increments of a grid by those of one with `steps` steps, on the same Brownian path.
template <class Real>
void coarsen(Real (*increments)[LANES], int64 steps, int64 merged) {
  const Real scale = Real(1 / square_root(double(merged)));
  for (int64 step = 0; step < steps; ++step) {
    alignas(64) Real sum[LANES] = {};
    for (int64 part = step * merged; part < (step + 1) * merged; ++part) {
      for (int lane = 0; lane < LANES; ++lane) sum[lane] += increments[part][lane];
    }
    for (int lane = 0; lane < LANES; ++lane) increments[step][lane] = scale * sum[lane];
  }
}

}  // namespace rb
