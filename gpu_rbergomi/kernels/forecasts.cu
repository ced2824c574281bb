// The kernel for states and what they expect: a thread for each antithetic pair.
#include "draws.cu"
#include "forecasts.h"

namespace rb {

// `Factors` is at least as many as the task has, so that they can stay in registers.
template <class Real, int Factors>
__global__ void __launch_bounds__(THREADS, 2)
    forecasts(const Draws draws, const Forecasts<Real> task) {
  const int64 sample = thread_index();
  if (sample >= draws.samples) return;
  const PhiloxSource<Real> source(draws, sample);
  const int factors = int(task.factors), constant_count = int(task.constant_count);
  OneByOne<Real> by_step;
  Real state[Factors] = {};
  int step = 0;

#pragma unroll 1
  for (int date = 0; date < task.dates; ++date) {
    const Real *decays = task.decays + date * factors, *gains = task.gains + date * factors;
#pragma unroll 1
    for (const int end = step + task.counts[date]; step < end; ++step) {
      const Real normal = by_step.at(step, [&](int pair) { return source.next(pair); }).first;
      RB_UNROLL
      for (int i = 0; i < Factors; ++i) {
        if (i < factors) state[i] = mul_add(decays[i], state[i], gains[i] * normal);
      }
    }

#pragma unroll 1
    for (int leg = 0; leg < task.legs; ++leg) {
      const Real side = leg ? -1 : 1;
      RB_UNROLL
      for (int i = 0; i < Factors; ++i) {
        if (task.state.values && i < factors) {
          task.state.of(i).at(leg, date, sample) = side * state[i];
        }
      }
      if (!task.variance.values) continue;

      __shared__ Real squares[LAGS][THREADS];
      const auto square_at = [&](int lag) -> Real& { return squares[lag][threadIdx.x]; };
#pragma unroll 1
      for (int lag = 0; lag < LAGS; ++lag) {
        const Real* loadings = task.loadings + (int64(date) * LAGS + lag) * factors;
        const Real* constants = task.constants + (int64(date) * LAGS + lag) * constant_count;
        Real forecast = 0, square = 0;
        RB_UNROLL
        for (int i = 0; i < Factors; ++i) {
          if (i < factors) forecast = mul_add(loadings[i], state[i], forecast);
        }
        forecast *= side;
#pragma unroll 1
        for (int i = constant_count - 1; i >= 0; i -= task.is_polynomial ? 1 : 2) {
          square = task.is_polynomial
                       ? mul_add(square, forecast, constants[i])
                       : square + exponential_summand(constants[i - 1], constants[i], forecast,
                                                      Real(LARGEST_BINARY_EXPONENT));
        }
        square_at(lag) = at_least(square, 0);
      }
      const Real variance = expected_variance(task.weights + date * LAGS, square_at);
      task.variance.at(leg, date, sample) = variance;
      if (!task.skew.values) continue;

      Real skew = 0;
#pragma unroll 1
      for (int lag = 0; lag < LAGS; ++lag) {
        const Real* weights = task.skew_weights + (int64(date) * LAGS + lag) * LAGS;
        skew += skew_summand(weights, square_at(lag), variance, square_at);
      }
      task.skew.at(leg, date, sample) = skew;
    }
  }
}

}  // namespace rb
