// One asset's normals and Volterra process on dates, for a tile of samples. Rows that differ only
// in their curves, their maps or rho share it.
#pragma once

#include "dates.h"
#include "sobol_tile.h"
#include "volterra_tile.h"

namespace rb {

template <class Real>
class ProcessTile {
 public:
  using Row = Real[LANES];
  static constexpr int STRETCH = VolterraTile<Real>::STRETCH;

  // All these are of the stretch in hand, which has `length` steps from `first` on.
  VolterraTile<Real> volterra;
  alignas(64) Row mixed[MIXES][STRETCH];
  alignas(64) Row up[STRETCH], down[STRETCH];  // a lognormal's vols, before their levels
  const Row* increments = nullptr;
  int64 first = 0;
  int length = 0;

  alignas(64) Row seen[TOTALS];  // on the date that has just ended, for the outputs that it decides

  ProcessTile(const DatedTask& task, const DatedGridTask& grid, int64 normals,
              const NormalTile<Real>& by_step)
      : volterra(grid.factor_count),
        task_(task),
        grid_(grid),
        coefficients_(static_cast<const DateCoefficients<Real>*>(grid.coefficients)),
        by_step_(by_step),
        stream_length_(task.streams ? normals / task.streams : normals) {}

  // Gives the number of its cells.
  int64 begin_date(int64 date) {
    for (int factor = 0; factor < grid_.factor_count; ++factor) {
      const Real rescale = weights(date, RESCALES)[factor];
      if (rescale == 1) continue;
      for (Real& value : volterra.factors[factor]) value *= rescale;
    }
    for (int lane = 0; wants(FIRST) && lane < LANES; ++lane) seen[FIRST][lane] = 0;
    return grid_.counts[date];
  }

  void advance(int64 date, int steps) {
    first += length, length = steps, has_vols_ = false;
    increments = task_.streams ? mix(date) : by_step_.first + first;
    const Real residual_weight = !task_.by_cells ? coefficients_[date].residual_weight : 0;
    const Recursion<Real> recursion{grid_.factor_count, coefficients_[date].first_weight,
                                    residual_weight, weights(date, DECAYS),
                                    weights(date, LOADINGS)};
    volterra.convolve(recursion, increments, by_step_.second + first, length);
    for (int step = 0; task_.by_cells && wants(FIRST) && step < length; ++step) {
      for (int lane = 0; lane < LANES; ++lane) seen[FIRST][lane] += increments[step][lane];
    }
  }

  void exponentiate(Real scale) {
    if (has_vols_ && scale == scale_) return;
    has_vols_ = true, scale_ = scale;
    const Real binary_scale = scale * Real(LOG2_E), limit = opaque(Real(BINARY_EXPONENT_LIMIT));
    for (int step = 0; step < length; ++step) {
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        const auto both = exp2_both(binary_scale * volterra.values[step + 1][lane], limit);
        up[step][lane] = both.up, down[step][lane] = both.down;
      }
    }
  }

  void end_date(int64 date, const NormalTile<Real>& by_date) {
    if (wants(VOLTERRA) || wants(SPOT_VARIANCE)) {
      const DateCoefficients<Real> coefficients = coefficients_[date];
      const Real* last = increments[length - 1];
      const Real* residuals =
          task_.streams ? by_date.first[date] : by_step_.second[first + length - 1];
      for (int lane = 0; lane < LANES; ++lane) {
        seen[VOLTERRA][lane] = nearest_cell(coefficients.last_weight, last[lane],
                                            coefficients.residual_weight, residuals[lane]);
      }
      add_weighed(weights(date, ON_VOLTERRA), seen[VOLTERRA]);
    }
    for (int output = NEAR; output <= FAR; ++output) {
      if (!wants(output)) continue;
      for (Real& value : seen[output]) value = 0;
      add_weighed(weights(date, output == NEAR ? ON_NEAR : ON_FAR), seen[output]);
    }
  }

 private:
  bool wants(int output) const {
    return static_cast<const Strided<Real>*>(task_.out)[output].values;
  }

  const Real* weights(int64 date, FactorRow row) const {
    const Real* table = static_cast<const Real*>(grid_.factors);
    return table + date * grid_.factor_stride + row * grid_.factor_count;
  }

  // The asset's own normals, from the streams that all the assets share.
  const Row* mix(int64 date) {
    using Lanes = Pack<Real>;
    constexpr int PACKS = LANES / Lanes::SIZE;
    const int streams = int(task_.streams), mixes = grid_.vol_map.form ? MIXES : UNSEEN;
    for (int which = 0; which < mixes; ++which) {
      const Real* weights =
          static_cast<const Real*>(grid_.mixing) + (date * MIXES + which) * streams;
      int used = streams;
      while (used > 0 && weights[used - 1] == 0) --used;
      for (int step = 0; step < length; ++step) {
        Lanes sums[PACKS] = {};
        for (int stream = 0; stream < used; ++stream) {
          const Real* normals = by_step_.first[stream * stream_length_ + first + step];
          RB_UNROLL
          for (int i = 0; i < PACKS; ++i) {
            const Lanes normal = Lanes::load(normals + i * Lanes::SIZE);
            sums[i] = mul_add(Lanes::all(weights[stream]), normal, sums[i]);
          }
        }
        RB_UNROLL
        for (int i = 0; i < PACKS; ++i) sums[i].store(mixed[which][step] + i * Lanes::SIZE);
      }
    }
    return mixed[DRIVER];
  }

  void add_weighed(const Real* on_factors, Row& sum) const {
    for (int factor = 0; factor < grid_.factor_count; ++factor) {
      const Real weight = on_factors[factor];
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        sum[lane] = mul_add(weight, volterra.factors[factor][lane], sum[lane]);
      }
    }
  }

  const DatedTask& task_;
  const DatedGridTask& grid_;
  const DateCoefficients<Real>* const coefficients_;
  const NormalTile<Real>& by_step_;
  const int64 stream_length_;
  bool has_vols_ = false;
  Real scale_ = 0;
};

}  // namespace rb
