// Sums of products of terms. Black prices are summed as they are made, a tile at a time.
#pragma once
#include "black.h"
#include "controls.h"
#include "lanes.h"
#include "sobol.h"
#include "tasks.h"

namespace rb {

// Scratch space for one block of one scenario, and some of the options that belong to it.
template <class Real>
class SumTile {
 public:
  static constexpr int MAX_OPTIONS = 256;

  void run(const SumTask& task, int64 block, int64 first_option, int options) {
    task_ = task, block_ = block, scenario_ = task.option_scenarios[first_option];
    const int64 plain = 2 + task.plain_terms, columns = plain + task.black_terms;
    const int64 scenario_size = task.blends * plain * plain * SCRAMBLES;
    const int64 option_size = task.blends * task.black_terms * columns * SCRAMBLES;
    double* scenario_sums = task.scenario_sums + (scenario_ * task.blocks + block) * scenario_size;
    for (int64 i = 0; i < scenario_size; ++i) scenario_sums[i] = 0;
    __builtin_memset(values_, 0, sizeof values_);  // so that unused lanes are finite
    for (int option = 0; option < options; ++option) {
      prepare_option(option, task.log_strikes[first_option + option]);
    }

    for (offset_ = 0; offset_ < task.samples; offset_ += TILE) {
      lanes_ = int(smaller<int64>(TILE, task.samples - offset_));
      load_plain_terms();
      add_plain_products(scenario_sums, plain);
      load_black_terms();
      for (int option = 0; option < options; ++option) {
        for (int term = 0; term < task.black_terms; ++term) price(option, term, plain + term);
        double* sums =
            task.option_sums + ((first_option + option) * task.blocks + block) * option_size;
        for (int blend = 0; blend < task.blends; ++blend) {
          for (int64 i = plain; i < columns; ++i) {
            for (int64 j = 0; j < columns; ++j, sums += SCRAMBLES) add_product(sums, blend, i, j);
          }
        }
      }
    }
    mirror(scenario_sums, plain);
  }

 private:
  static constexpr int TILE = 4 * SCRAMBLES;

  struct Leg {
    alignas(64) double spot[TILE];
    alignas(64) Real log_spot[TILE], deviation[TILE], inverse_deviation[TILE];
  };

  // Where the tile begins in an array of shape [scenarios][grids][legs][blocks][samples].
  int64 start(int grid, int leg, int64 legs) const {
    const int64 row = (scenario_ * task_.grids + grid) * legs + leg;
    return (row * task_.blocks + block_) * task_.samples + offset_;
  }

  void prepare_option(int option, double log_strike) {
    strikes_[option] = out_of_the_money<Real>(log_strike);
    for (int term = 0; term < task_.black_terms; ++term) {
      for (int grid = 0; grid < task_.grids; ++grid) {
        const int64 place = (scenario_ * task_.grids + grid) * task_.blocks + block_;
        const Lognormal<Real> centre = lognormal<Real>(0, task_.black[term].centre_variance[place]);
        centres_[option][term][grid] = black(centre, strikes_[option]);
      }
    }
  }

  // Lanes past the last sample get a likelihood of 0, which makes every term 0 there.
  void load_plain_terms() {
    const double* likelihood = task_.likelihood + block_ * task_.samples + offset_;
    for (int lane = 0; lane < TILE; ++lane) likelihood_[lane] = 0;
    for (int lane = 0; lane < lanes_; ++lane) likelihood_[lane] = likelihood[lane];
    for (int blend = 0; blend < task_.blends; ++blend) {
      for (int lane = 0; lane < TILE; ++lane) {
        columns_[blend][0][lane] = lane < lanes_ ? 1 : 0;
        columns_[blend][1][lane] = likelihood_[lane] - columns_[blend][0][lane];
      }
    }
    for (int term = 0; term < task_.plain_terms; ++term) {
      for (int grid = 0; grid < task_.grids; ++grid) {
        task_.exponential[term] ? add_legs<true>(term, grid) : add_legs<false>(term, grid);
      }
      blend_into(2 + term);
    }
  }

  template <bool Exponential>
  void add_legs(int term, int grid) {
    const double* given =
        task_.coefficients + ((term * task_.scenarios + scenario_) * task_.grids + grid) * 4;
    const double c[4] = {given[0], given[1], given[2], given[3]};
    const int64 size = task_.scenarios * task_.grids * 2 * task_.blocks * task_.samples;
    for (int leg = 0; leg < task_.legs; ++leg) {
      const double* in = task_.integrals + start(grid, leg, 2);
      RB_VECTORISE
      for (int lane = 0; lane < lanes_; ++lane) {
        values_[grid][leg][lane] =
            plain_term<Real, Exponential>(c, in[lane], in[size + lane], in[2 * size + lane]);
      }
    }
  }

  void load_black_terms() {
    for (int term = 0; term < task_.black_terms; ++term) {
      for (int grid = 0; grid < task_.grids; ++grid) {
        for (int leg = 0; leg < task_.legs; ++leg) {
          const double* log_spot = task_.black[term].log_spot + start(grid, leg, task_.legs);
          const double* variance = task_.black[term].variance + start(grid, leg, task_.legs);
          Leg& out = legs_[term][grid][leg];
          RB_VECTORISE
          for (int lane = 0; lane < lanes_; ++lane) {
            const Lognormal<Real> path = lognormal<Real>(log_spot[lane], variance[lane]);
            out.spot[lane] = path.spot;
            out.log_spot[lane] = path.log_spot;
            out.deviation[lane] = path.deviation;
            out.inverse_deviation[lane] = path.inverse_deviation;
          }
        }
      }
    }
  }

  void price(int option, int term, int64 column) {
    const Strike<Real> strike = strikes_[option];
    for (int grid = 0; grid < task_.grids; ++grid) {
      const double centre = centres_[option][term][grid];
      for (int leg = 0; leg < task_.legs; ++leg) {
        const Leg& in = legs_[term][grid][leg];
        RB_VECTORISE
        for (int lane = 0; lane < lanes_; ++lane) {
          const Lognormal<Real> path = {in.spot[lane], in.log_spot[lane], in.deviation[lane],
                                        in.inverse_deviation[lane]};
          values_[grid][leg][lane] = black(path, strike) - centre;
        }
      }
    }
    blend_into(column);
  }

  // From the values on each grid and leg to each blend's.
  void blend_into(int64 column) {
    const double* weight =
        task_.blend_weights + scenario_ * task_.blends * task_.grids * task_.legs;
    for (int blend = 0; blend < task_.blends; ++blend) {
      for (int first = 0; first < TILE; first += SCRAMBLES) {
        constexpr int SIZE = Pack<double>::SIZE;
        Pack<double> sums[SCRAMBLES / SIZE] = {};
        for (int grid = 0; grid < task_.grids; ++grid) {
          for (int leg = 0; leg < task_.legs; ++leg) {
            const auto share = Pack<double>::all(weight[grid * task_.legs + leg]);
            RB_UNROLL
            for (int i = 0; i < SCRAMBLES / SIZE; ++i) {
              const auto value = Pack<double>::load(&values_[grid][leg][first + i * SIZE]);
              sums[i] = mul_add(share, value, sums[i]);
            }
          }
        }
        RB_UNROLL
        for (int i = 0; i < SCRAMBLES / SIZE; ++i) {
          const auto likelihood = Pack<double>::load(&likelihood_[first + i * SIZE]);
          (sums[i] * likelihood).store(&columns_[blend][column][first + i * SIZE]);
        }
      }
      weight += task_.grids * task_.legs;
    }
  }

  RB_INLINE void add_product(double* sums, int blend, int64 i, int64 j) const {
    const double *a = columns_[blend][i], *b = columns_[blend][j];
    RB_VECTORISE
    for (int lane = 0; lane < SCRAMBLES; ++lane) {
      double sum = sums[lane];
      RB_UNROLL
      for (int row = 0; row < TILE; row += SCRAMBLES)
        sum = mul_add(a[row + lane], b[row + lane], sum);
      sums[lane] = sum;
    }
  }

  // Only the upper triangle, which `mirror` completes.
  void add_plain_products(double* sums, int64 size) const {
    for (int blend = 0; blend < task_.blends; ++blend, sums += size * size * SCRAMBLES) {
      for (int64 i = 0; i < size; ++i) {
        for (int64 j = i; j < size; ++j)
          add_product(sums + (i * size + j) * SCRAMBLES, blend, i, j);
      }
    }
  }

  void mirror(double* sums, int64 size) const {
    for (int blend = 0; blend < task_.blends; ++blend, sums += size * size * SCRAMBLES) {
      for (int64 i = 0; i < size; ++i) {
        for (int64 j = 0; j < i; ++j) {
          __builtin_memcpy(sums + (i * size + j) * SCRAMBLES, sums + (j * size + i) * SCRAMBLES,
                           SCRAMBLES * sizeof(double));
        }
      }
    }
  }

  SumTask task_;
  int64 block_, scenario_, offset_;
  int lanes_;
  Strike<Real> strikes_[MAX_OPTIONS];
  double centres_[MAX_OPTIONS][MAX_BLACK_TERMS][MAX_GRIDS];
  Leg legs_[MAX_BLACK_TERMS][MAX_GRIDS][2];
  alignas(64) double likelihood_[TILE];
  alignas(64) double values_[MAX_GRIDS][2][TILE];
  alignas(64) double columns_[MAX_BLENDS][2 + MAX_PLAIN_TERMS + MAX_BLACK_TERMS][TILE];
};

// Returns false if there was not enough memory.
template <class Real>
bool sum_terms(const SumTask& task) {
  const Buffer<SumTile<Real>> tile(1);  // too large for the stack of a thread on some systems
  if (!tile) return false;
  for (int64 first = 0; first < task.options;) {
    int count = 1;
    while (first + count < task.options && count < SumTile<Real>::MAX_OPTIONS &&
           task.option_scenarios[first + count] == task.option_scenarios[first]) {
      ++count;
    }
    for (int64 block = 0; block < task.blocks; ++block) tile[0].run(task, block, first, count);
    first += count;
  }
  return true;
}

}  // namespace rb
