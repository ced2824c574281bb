// Black's formula and its inverse for the finished prices of a run, to about eleven digits.
// products/black.py and inversion.py are the twins, and define the symbols.
#pragma once
#include "black.h"
#include "lanes.h"

namespace rb {

struct Fraction {
  double over_density, log_density;  // the fraction over n(z), and ln n(z)
};

// For z >= MILLS_LOWEST.
RB_INLINE Fraction fraction_at(double z, double deviation) {
  const Distance<double> at = {0, z, false};
  return {mills_difference(mills_arguments(at, deviation), false), log2_density(at) * LN_2};
}

RB_INLINE double not_a_number() { return from_bits(uint64(0x7FF8) << 48); }

// Both write the answers and then the vegas, and give how many answers they left as NaN: those
// beyond the range that is usual, which NumPy then works out.

inline int64 unit_prices(int64 count, const double* vol, const double* maturity,
                         const double* log_strike, double* out) {
  int64 left = 0;
  RB_VECTORISE
  for (int64 i = 0; i < count; ++i) {
    const double root = square_root(maturity[i]), s = vol[i] * root;
    const double z = magnitude(log_strike[i]) / s - s / 2;
    const Fraction found = fraction_at(z, s);
    const double slope = exponential(found.log_density + smaller(log_strike[i], 0.0));
    const bool is_usual = (s > 1e-100) & (z >= MILLS_LOWEST) & (z < 30);
    out[i] = is_usual ? slope * found.over_density : not_a_number();
    out[count + i] = slope * root;
    left += !is_usual;
  }
  return left;
}

// Halley's method in ln s, from the larger of two lower bounds. Each lane stops by itself.
inline int64 implied_vols(int64 count, const double* price, const double* maturity,
                          const double* log_strike, double* out) {
  constexpr int WIDTH = 16, MOST_STEPS = 8;
  int64 left = 0;
  for (int64 first = 0; first < count; first += WIDTH) {
    const int lanes = int(smaller<int64>(WIDTH, count - first));
    double given[WIDTH], signed_k[WIDTH], target[WIDTH], s[WIDTH], step[WIDTH];
    for (int i = 0; i < WIDTH; ++i) {
      given[i] = price[first + i % lanes], signed_k[i] = log_strike[first + i % lanes];
    }
    RB_VECTORISE
    for (int i = 0; i < WIDTH; ++i) {
      const double fraction = given[i] * exponential(-smaller(signed_k[i], 0.0));
      const bool is_usual = (fraction > 1e-200) & (fraction < 0.35);
      const double kept = is_usual ? fraction : 0.1, k = magnitude(signed_k[i]);
      target[i] = logarithm(kept);
      const double z = square_root(-2 * (target[i] + LN_2));
      s[i] = larger(2.5066 * kept, 2 * k / (square_root(z * z + 2 * k) + z));
      step[i] = is_usual ? 1 : not_a_number();
    }
    for (int turn = 0, moving = 1; moving && turn < MOST_STEPS; ++turn) {
      moving = 0;
      RB_VECTORISE
      for (int i = 0; i < WIDTH; ++i) {
        const double z = magnitude(signed_k[i]) / s[i] - s[i] / 2;
        const Fraction found = fraction_at(z, s[i]);
        const double slope = s[i] / found.over_density, bend = 1 + z * (z + s[i]) - slope;
        const double newton =
            (target[i] - found.log_density - logarithm(found.over_density)) / slope;
        const double halley = newton / smaller(larger(1 + 0.5 * newton * bend, 0.5), 2.0);
        const bool moves = magnitude(step[i]) >= 1e-5;
        s[i] = moves ? s[i] * exponential(halley) : s[i];
        step[i] = moves ? halley : step[i];
        moving += magnitude(step[i]) >= 1e-5;
      }
    }
    double slope[WIDTH];
    RB_VECTORISE
    for (int i = 0; i < WIDTH; ++i) {
      const double z = magnitude(signed_k[i]) / s[i] - s[i] / 2;
      slope[i] = exponential(fraction_at(z, s[i]).log_density + smaller(signed_k[i], 0.0));
    }
    for (int i = 0; i < lanes; ++i) {
      const double root = square_root(maturity[first + i]);
      const bool is_found = magnitude(step[i]) < 1e-5;
      out[first + i] = is_found ? s[i] / root : not_a_number();
      out[count + first + i] = slope[i] * root;
      left += !is_found;
    }
  }
  return left;
}

}  // namespace rb
