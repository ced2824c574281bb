// The regression of a price on its controls, cross-fitted over the scrambles. `Summary` and
// `SumLayout` in backends/types.py say what goes in and what comes out.
//
// With p the common summands and G the other scrambles' sum of p p', the slopes are G^-1 (sum of p
// X). A scramble's correction is their product with its own means of the controls, and its
// replicate is the intercept. So G is solved once for those three right-hand sides, which serves
// every strike.
//
// There is no fused multiply-add here, and cpu_fallback/numpy_sums.py takes the same steps in the
// same order. So every back end gives the same bits.
#pragma once
#include "sobol.h"

namespace rb {

[[maybe_unused]] constexpr int MAX_COMMON = 16;
enum Side { PAIRED_SIDE, SINGLE_SIDE, INTERCEPT_SIDE, SIDES };

[[maybe_unused]] constexpr double LEAST_SCATTER = 1e-280;
[[maybe_unused]] constexpr double MISS = 5, NEAR_MISS = 4, RIDGE = 1e-8, FADE = 500;

template <int Width>
struct EachScramble {
  template <class Work>
  RB_INLINE void operator()(Work work) const {
    RB_VECTORISE
    for (int lane = 0; lane < Width; ++lane) work(lane);
  }
};

// Over the scrambles, by halves.
RB_INLINE double total(const double* values) {
  double sums[SCRAMBLES / 4];
  RB_VECTORISE
  for (int i = 0; i < 8; ++i) {
    sums[i] = (values[i] + values[i + 16]) + (values[i + 8] + values[i + 24]);
  }
  return ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
}

// What brings a common summand to a size of 1. It is less for a control that is not fully trusted,
// which the ridge then holds back, and 0 for one that cannot be used.
RB_INLINE double equilibration(const double* whole, int common, int summand, double trust) {
  const double count = whole[0], mean = whole[summand] / count,
               squares = whole[summand * (common + 1)];
  const double scatter = squares - whole[summand] * mean;
  if (summand == 0) return 1 / square_root(count);
  if (!(scatter > LEAST_SCATTER)) return 0;
  const double miss = mean * mean * count * (count - 1) / scatter;
  const double fairness = (MISS * MISS - miss) / (MISS * MISS - NEAR_MISS * NEAR_MISS);
  const double share = trust * smaller(larger(fairness, 0.0), 1.0);
  return share / (share + FADE * (1 - share)) / square_root(scatter);
}

// For `Width` scrambles of a scenario, which `own` and `weights` begin at. `whole` has its entries
// added over all the scrambles, and `trust` may be null. Writes weights[SIDES][common][SCRAMBLES].
template <int Most, int Width>
RB_INLINE void regression_weights(int common, bool has_single, const double* own,
                                  const double* whole, const double* trust, double* weights) {
  double scale[Most], g[Most][Most][Width], x[SIDES][Most][Width], inverse[Most][Width];
  const EachScramble<Width> each{};
  for (int i = 0; i < common; ++i) scale[i] = equilibration(whole, common, i, trust ? trust[i] : 1);
  for (int i = 0; i < common; ++i) {
    for (int j = 0; j <= i; ++j) {
      const double ridge = i == j && i > 0 ? RIDGE : 0, all = whole[i * common + j];
      const double* mine = own + (i * common + j) * SCRAMBLES;
      each([&](int s) { g[i][j][s] = (all - mine[s]) * scale[i] * scale[j] + ridge; });
    }
    const double* single = own + (has_single ? common * common + i : i) * SCRAMBLES;
    each([&](int s) {
      const double share = (i > 0 ? scale[i] : 0) / own[s];
      x[PAIRED_SIDE][i][s] = own[i * SCRAMBLES + s] * share;
      x[SINGLE_SIDE][i][s] = single[s] * share;
      x[INTERCEPT_SIDE][i][s] = i > 0 ? 0 : scale[0];
    });
  }
  for (int i = 0; i < common; ++i) {
    each([&](int s) { inverse[i][s] = 1 / g[i][i][s]; });
    for (int j = i + 1; j < common; ++j) {
      double factor[Width];
      each([&](int s) { factor[s] = g[j][i][s] * inverse[i][s]; });
      for (int k = i + 1; k <= j; ++k) each([&](int s) { g[j][k][s] -= factor[s] * g[k][i][s]; });
      for (auto& side : x) each([&](int s) { side[j][s] -= factor[s] * side[i][s]; });
    }
  }
  for (int side = 0; side < SIDES; ++side) {
    for (int i = common - 1; i >= 0; --i) {
      each([&](int s) {
        x[side][i][s] *= inverse[i][s];
        weights[(side * common + i) * SCRAMBLES + s] = x[side][i][s] * scale[i];
      });
      for (int j = 0; j < i; ++j) each([&](int s) { x[side][j][s] -= g[i][j][s] * x[side][i][s]; });
    }
  }
}

// How `fit_option` goes over the scrambles on a processor: one thread has them all.
struct AllScrambles {
  static constexpr int WIDTH = SCRAMBLES;

  static RB_INLINE int first() { return 0; }
  static RB_INLINE double total(const double* values) { return rb::total(values); }
};

// `out` begins with the option's entries, added over the scrambles. This writes the rest of its
// row, which has `stride` numbers in all. A thread has `Share::WIDTH` of the scrambles.
template <class Share>
RB_INLINE void fit_option(int common, int64 entries, int64 stride, const double* own,
                          const double* counts, const double* weights, double* out) {
  constexpr int WIDTH = Share::WIDTH;
  const int first = Share::first();
  own += first, counts += first, weights += first;
  const bool has_single = entries > common + 1, keeps_replicates = stride > entries + 8;
  const EachScramble<WIDTH> each{};
  double fitted[SIDES][WIDTH] = {};
  for (int summand = 0; summand < common; ++summand) {
    const double all = out[summand], *mine = own + summand * SCRAMBLES;
    for (int side = 0; side < SIDES; ++side) {
      const double* weight = weights + (side * common + summand) * SCRAMBLES;
      each([&](int s) { fitted[side][s] += weight[s] * (all - mine[s]); });
    }
  }
  double* means = out + entries;
  double *spreads = means + 4, *replicates = means + 8 + first;
  for (int combination = 0; combination < 2; ++combination) {
    const double* sums = own + (combination && has_single ? common + 1 : 0) * SCRAMBLES;
    double values[2][WIDTH];
    each([&](int s) {
      values[1][s] = sums[s] / counts[s];
      values[0][s] = values[1][s] - fitted[combination][s];
    });
    for (int kind = 0; kind < 2; ++kind) {
      double *left_out = values[kind], squares[WIDTH];
      const double all = Share::total(left_out);
      const bool is_refitted = kind == 0 && combination == 0;
      each([&](int s) {
        const double others = (all - left_out[s]) * (1.0 / (SCRAMBLES - 1));
        left_out[s] = is_refitted ? fitted[INTERCEPT_SIDE][s] : others;
      });
      const double centre = Share::total(left_out) / SCRAMBLES;
      each([&](int s) { squares[s] = (left_out[s] - centre) * (left_out[s] - centre); });
      const double spread = Share::total(squares);
      if (first == 0) {
        means[2 * kind + combination] = all / SCRAMBLES;
        spreads[2 * kind + combination] = spread;
      }
      if (keeps_replicates && combination == 0) {
        each([&](int s) { replicates[kind * SCRAMBLES + s] = left_out[s]; });
      }
    }
  }
}

}  // namespace rb
