// The recursive convolution of processes that have the same decays. Their factors are worked out
// once for a stretch of steps, and each process then needs only its own sum of them. The arithmetic
// is that of volterra_tile.h, in the same order, so a process gets the same bits from either.
#pragma once
#include "volterra_tile.h"

namespace rb {

template <class Real>
class SharedTile {
 public:
  using Row = Real[LANES];
  static constexpr int STRETCH = VolterraTile<Real>::STRETCH;
  static constexpr int AT_ONCE = 4;  // processes, which share each load of a factor

  // As in VolterraTile, for each of them.
  const Buffer<Row[STRETCH + 1]> values;

  explicit SharedTile(int64 factors)
      : values(AT_ONCE), factors_(int(factors)), history_((STRETCH + 2) * factors) {}

  bool ready() const { return values && history_; }

  // The stretches of a grid must come in order. `increments` begins at the stretch.
  void advance(const double* decays, const Row* increments, int64 start, int length) {
    for (int i = 0; i < 2 * factors_; ++i) {
      const Row& last = history_[STRETCH * factors_ + i];
      for (int lane = 0; lane < LANES; ++lane) history_[i][lane] = start ? last[lane] : 0;
    }
    for (int step = 0; step < length; ++step) {
      for (int k = 0; k < factors_; ++k) {
        const Real decay = Real(decays[k]), *now = before(step)[k];
        Real* next = before(step + 1)[k];
        RB_VECTORISE
        for (int lane = 0; lane < LANES; ++lane) {
          next[lane] = mul_add(decay, now[lane], increments[step][lane]);
        }
      }
    }
  }

  // Fills `values` for the steps from `first`, which may be the -1 before the stretch.
  void convolve(const Recursion<double> (&processes)[AT_ONCE], const Row* increments,
                const Row* residuals, int first, int length) {
    using Lanes = Pack<Real>;
    constexpr int WIDTH = VECTOR_BYTES == 64 ? 4 : 2;  // vectors, so that all stays in registers
    Real loadings[MAX_FACTORS][AT_ONCE], nearest[AT_ONCE][2];
    for (int p = 0; p < AT_ONCE; ++p) {
      for (int k = 0; k < factors_; ++k) loadings[k][p] = Real(processes[p].loadings[k]);
      nearest[p][0] = Real(processes[p].first_weight);
      nearest[p][1] = Real(processes[p].residual_weight);
    }
    for (int step = first; step < length; ++step) {
      const Row* factors = before(step);
      for (int lane = 0; lane < LANES; lane += WIDTH * Lanes::SIZE) {
        Lanes sums[AT_ONCE][WIDTH];
        RB_UNROLL
        for (int i = 0; i < AT_ONCE * WIDTH; ++i) {
          const int p = i / WIDTH, at = lane + i % WIDTH * Lanes::SIZE;
          sums[p][i % WIDTH] =
              nearest_cell(Lanes::all(nearest[p][0]), Lanes::load(&increments[step][at]),
                           Lanes::all(nearest[p][1]), Lanes::load(&residuals[step][at]));
        }
        for (int k = 0; k < factors_; ++k) {
          RB_UNROLL
          for (int i = 0; i < AT_ONCE * WIDTH; ++i) {
            const int p = i / WIDTH, at = lane + i % WIDTH * Lanes::SIZE;
            Lanes& sum = sums[p][i % WIDTH];
            sum = mul_add(Lanes::all(loadings[k][p]), Lanes::load(&factors[k][at]), sum);
          }
        }
        RB_UNROLL
        for (int i = 0; i < AT_ONCE * WIDTH; ++i) {
          sums[i / WIDTH][i % WIDTH].store(
              &values[i / WIDTH][step + 1][lane + i % WIDTH * Lanes::SIZE]);
        }
      }
    }
  }

 private:
  // The factors as this step of the stretch finds them.
  Row* before(int step) const { return history_ + (step + 1) * factors_; }

  const int factors_;
  const Buffer<Row> history_;
};

}  // namespace rb
