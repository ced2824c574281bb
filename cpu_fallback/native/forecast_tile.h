// States on dates, and the variance that they expect, for a tile of samples.
#pragma once

#include "date_writer.h"
#include "forecasts.h"
#include "helpers.h"
#include "sobol_tile.h"

namespace rb {

template <class Real>
class ForecastTile {
 public:
  using Row = Real[LANES];

  ForecastTile(const Forecasts<Real>& task, const NoiseTask& noise)
      : task_(task), normals_(noise), state_(task.factors), mirrored_(task.factors) {}

  bool ready() const { return normals_.ready() && state_ && mirrored_; }

  // Fills `lanes` samples of the task's arrays, from `offset` on.
  void run(uint64 first_sample, int64 offset, int lanes) {
    normals_.fill(first_sample + offset, false);
    __builtin_memset(state_, 0, task_.factors * sizeof(Row));
    const Row* normals = normals_.first;
    for (int64 date = 0; date < task_.dates; normals += task_.counts[date++]) {
      advance(date, normals);
      if (task_.state.values) write_state(date, offset, lanes);
      if (!task_.variance.values) continue;
      const int row = int(date % HELD);
      const int held = int(smaller<int64>(HELD, task_.dates - date + row));
      forecast(date);
      for (int leg = 0; leg < task_.legs; ++leg) {
        find_squares(date, leg ? -1 : 1);
        find_variance(date, variances_[leg][row]);
        if (task_.skew.values) find_skew(date, variances_[leg][row], skews_[leg][row]);
        const int fetched = row * (LANES / HELD);
        fetch_rows(task_.variance, leg, date - row, held, offset + fetched,
                   smaller(LANES / HELD, lanes - fetched));
        if (row + 1 < held) continue;
        write_rows(task_.variance, leg, date - row, held, offset, lanes, variances_[leg]);
        if (task_.skew.values) {
          write_rows(task_.skew, leg, date - row, held, offset, lanes, skews_[leg]);
        }
      }
    }
  }

 private:
  using Lanes = Pack<Real>;
  static constexpr int HELD = 16;  // dates that are written together

  void advance(int64 date, const Row* normals) {
    constexpr int PACKS = LANES / Lanes::SIZE;
    const int cells = task_.counts[date];
    for (int64 factor = 0; factor < task_.factors; ++factor) {
      const Lanes decay = Lanes::all(task_.decays[date * task_.factors + factor]);
      const Real gain = task_.gains[date * task_.factors + factor];
      Lanes held[PACKS];
      RB_UNROLL
      for (int i = 0; i < PACKS; ++i) held[i] = Lanes::load(state_[factor] + i * Lanes::SIZE);
      for (int cell = 0; cell < cells; ++cell) {
        RB_UNROLL
        for (int i = 0; i < PACKS; ++i) {
          const Lanes gained{gain * Lanes::load(normals[cell] + i * Lanes::SIZE).values};
          held[i] = mul_add(decay, held[i], gained);
        }
      }
      RB_UNROLL
      for (int i = 0; i < PACKS; ++i) held[i].store(state_[factor] + i * Lanes::SIZE);
    }
  }

  // The factors take the place of the dates in what is written, as they lie together.
  void write_state(int64 date, int64 offset, int lanes) {
    const Strided<Real>& out = task_.state;
    const Strided<Real> by_factor{&out.at(0, date, 0), 0, out.leg_stride, out.row_stride,
                                  out.sample_stride};
    write_rows<Real>(by_factor, 0, 0, int(task_.factors), offset, lanes, state_);
    if (task_.legs == 1) return;
    for (int64 factor = 0; factor < task_.factors; ++factor) {
      for (int lane = 0; lane < LANES; ++lane) mirrored_[factor][lane] = -state_[factor][lane];
    }
    write_rows<Real>(by_factor, 1, 0, int(task_.factors), offset, lanes, mirrored_);
  }

  void forecast(int64 date) {
    const int64 factors = task_.factors;
    const Real* loadings = task_.loadings + date * LAGS * factors;
    for (int lane = 0; lane < LANES; lane += Lanes::SIZE) {
      Lanes sums[LAGS] = {};
      for (int64 factor = 0; factor < factors; ++factor) {
        const Lanes held = Lanes::load(state_[factor] + lane);
        RB_UNROLL
        for (int lag = 0; lag < LAGS; ++lag) {
          sums[lag] = mul_add(Lanes::all(loadings[lag * factors + factor]), held, sums[lag]);
        }
      }
      RB_UNROLL
      for (int lag = 0; lag < LAGS; ++lag) sums[lag].store(forecasts_[lag] + lane);
    }
  }

  void find_squares(int64 date, Real side) {
    const int count = int(task_.constant_count);
    const Real largest = opaque(Real(LARGEST_BINARY_EXPONENT)), zero = opaque(Real(0));
    for (int lag = 0; lag < LAGS; ++lag) {
      const Real *constants = task_.constants + (date * LAGS + lag) * count, *x = forecasts_[lag];
      alignas(64) Row sums = {};
      for (int i = count - 1; task_.is_polynomial && i >= 0; --i) {
        const Real coefficient = constants[i];
        RB_VECTORISE
        for (int lane = 0; lane < LANES; ++lane) {
          sums[lane] = mul_add(sums[lane], side * x[lane], coefficient);
        }
      }
      for (int i = count - 1; !task_.is_polynomial && i >= 0; i -= 2) {
        const Real slope = side * constants[i - 1], offset = constants[i];
        RB_VECTORISE
        for (int lane = 0; lane < LANES; ++lane) {
          sums[lane] += exponential_summand(slope, offset, x[lane], largest);
        }
      }
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) squares_[lag][lane] = larger(sums[lane], zero);
    }
  }

  void find_variance(int64 date, Row& out) const {
    const Real* weights = task_.weights + date * LAGS;
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      out[lane] = expected_variance(weights, [&](int lag) { return squares_[lag][lane]; });
    }
  }

  void find_skew(int64 date, const Row& variances, Row& out) const {
    for (Real& value : out) value = 0;
    for (int early = 0; early < LAGS; ++early) {
      const Real* weights = task_.skew_weights + (date * LAGS + early) * LAGS;
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        out[lane] += skew_summand(weights, squares_[early][lane], variances[lane],
                                  [&](int lag) { return squares_[lag][lane]; });
      }
    }
  }

  const Forecasts<Real> task_;
  NormalTile<Real> normals_;
  const Buffer<Row> state_, mirrored_;
  alignas(64) Row forecasts_[LAGS], squares_[LAGS], variances_[2][HELD], skews_[2][HELD];
};

// Returns false if there was not enough memory.
template <class Real>
bool forecasts(const void* task, const NoiseTask& noise, uint64 first_sample, int64 samples,
               int64 threads) {
  Tickets tiles;
  with_helpers(threads, [&] {
    ForecastTile<Real> tile(*static_cast<const Forecasts<Real>*>(task), noise);
    for (int64 offset; tile.ready() && (offset = tiles.take() * LANES) < samples;) {
      tile.run(first_sample, offset, int(smaller<int64>(LANES, samples - offset)));
    }
  });
  return tiles.take() * LANES >= samples;
}

}  // namespace rb
