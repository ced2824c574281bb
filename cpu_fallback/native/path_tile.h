// M and I of many paths by the recursive convolution. A stretch of steps is drawn and convolved
// once, then used by every scenario while it is still in the cache. No path is stored.
#pragma once
#include "paths.h"
#include "random_tile.h"

namespace rb {

constexpr int MAX_FACTORS = 64;

// Mirrored in library.py.
struct PathTask {
  uint64 seed, first_sample;
  int64 samples, steps, factors, scenarios;
  double first_weight, residual_weight;
  const double* decays;         // [factors]
  const double* loadings;       // [factors]
  const double* scales;         // [scenarios]
  const double* levels;         // [scenarios][steps]
  int64 stride;                 // between rows of the outputs, which must start at zero
  double* martingale;           // [scenarios][2][stride]
  double* integrated_variance;  // [scenarios][2][stride]
};

template <class Real>
class PathTile {
 public:
  PathTile(const PathTask& task, int64 offset) : task_(task), offset_(offset) {
    for (int factor = 0; factor < task.factors; ++factor) {
      decays_[factor] = Real(task.decays[factor]);
      loadings_[factor] = Real(task.loadings[factor]);
      for (Real& value : factors_[factor]) value = 0;
    }
    for (Real& value : volterra_[STRETCH]) value = 0;
  }

  void run() {
    for (int64 start = 0; start < task_.steps; start += STRETCH) {
      const int length = int(smaller<int64>(STRETCH, task_.steps - start));
      for (int lane = 0; lane < LANES; ++lane) volterra_[0][lane] = volterra_[STRETCH][lane];
      // Each step's second normal waits in the place of the Volterra value that it goes into.
      fill_normals(task_.seed, 0, task_.first_sample + offset_, start, length, increments_,
                   volterra_ + 1);
      convolve(length);
      for (int64 scenario = 0; scenario < task_.scenarios; ++scenario) {
        integrate(scenario, start, length);
      }
    }
  }

 private:
  static constexpr int STRETCH = STEPS_PER_PARTIAL_SUM;

  void convolve(int length) {
    const Real first_weight = Real(task_.first_weight);
    const Real residual_weight = Real(task_.residual_weight);
    for (int step = 0; step < length; ++step) {
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        Real& next = volterra_[step + 1][lane];
        next = nearest_cell(first_weight, increments_[step][lane], residual_weight, next);
      }
    }
    int factor = 0;
    for (; factor + 4 <= task_.factors; factor += 4) add_factors<4>(factor, length);
    for (; factor + 2 <= task_.factors; factor += 2) add_factors<2>(factor, length);
    for (; factor < task_.factors; ++factor) add_factors<1>(factor, length);
  }

  // Several factors at a time, so that they share the loads and stores of a step.
  template <int Count>
  void add_factors(int first, int length) {
    Real decays[Count], loadings[Count];
    for (int i = 0; i < Count; ++i) decays[i] = decays_[first + i];
    for (int i = 0; i < Count; ++i) loadings[i] = loadings_[first + i];
    Real(*factors)[LANES] = factors_ + first;
    for (int step = 0; step < length; ++step) {
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        const Real increment = increments_[step][lane];
        Real next = volterra_[step + 1][lane];
        RB_UNROLL
        for (int i = 0; i < Count; ++i) {
          advance_factor(factors[i][lane], next, decays[i], loadings[i], increment);
        }
        volterra_[step + 1][lane] = next;
      }
    }
  }

  void integrate(int64 scenario, int64 start, int length) {
    const Real binary_scale = Real(task_.scales[scenario] * LOG2_E);
    const double* levels = task_.levels + scenario * task_.steps + start;
    alignas(64) Real martingale[2][LANES] = {}, variance[2][LANES] = {};
    for (int step = 0; step < length; ++step) {
      const Real level = Real(levels[step]);
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        const PairFunctionals<Real> sums = add_step<Real>(
            {{martingale[0][lane], variance[0][lane]}, {martingale[1][lane], variance[1][lane]}},
            level, binary_scale, volterra_[step][lane], increments_[step][lane]);
        martingale[0][lane] = sums.path.martingale;
        variance[0][lane] = sums.path.integrated_variance;
        martingale[1][lane] = sums.mirror.martingale;
        variance[1][lane] = sums.mirror.integrated_variance;
      }
    }
    const int lanes = int(smaller<int64>(LANES, task_.samples - offset_));
    for (int leg = 0; leg < 2; ++leg) {
      const int64 row = (2 * scenario + leg) * task_.stride + offset_;
      RB_VECTORISE
      for (int lane = 0; lane < lanes; ++lane) {
        task_.martingale[row + lane] += martingale[leg][lane];
        task_.integrated_variance[row + lane] += variance[leg][lane];
      }
    }
  }

  const PathTask& task_;
  const int64 offset_;
  Real decays_[MAX_FACTORS], loadings_[MAX_FACTORS];
  alignas(64) Real factors_[MAX_FACTORS][LANES];
  alignas(64) Real increments_[STRETCH][LANES];
  alignas(64) Real volterra_[STRETCH + 1][LANES];  // at the start of each step
};

template <class Real>
void path_functionals(const PathTask& task) {
  for (int64 offset = 0; offset < task.samples; offset += LANES) PathTile<Real>(task, offset).run();
}

}  // namespace rb
