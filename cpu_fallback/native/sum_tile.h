// Sums of products of terms. Black prices are summed as they are made, a tile at a time.
#pragma once
#include "helpers.h"
#include "term_tile.h"

namespace rb {

// Scratch space for one block of one scenario, and some of the options that belong to it.
template <class Real>
class SumTile {
 public:
  static constexpr int MAX_OPTIONS = 256;

  void run(const SumTask& task, int64 block, int64 first_option, int options) {
    const int64 scenario = task.option_scenarios[first_option];
    // A scenario's own sums are left to the first of its options.
    const bool leads = first_option == 0 || task.option_scenarios[first_option - 1] != scenario;
    const int64 plain = 2 + task.plain_terms, columns = plain + task.black_terms;
    const int64 scenario_size = task.blends * plain * plain * SCRAMBLES;
    const int64 option_size = task.blends * task.black_terms * columns * SCRAMBLES;
    double* scenario_sums = task.scenario_sums + (scenario * task.blocks + block) * scenario_size;
    for (int64 i = 0; leads && i < scenario_size; ++i) scenario_sums[i] = 0;
    for (int option = 0; option < options; ++option) {
      strikes_[option] = out_of_the_money<Real>(task.log_strikes[first_option + option]);
      find_centres(task, scenario, block, option);
    }

    for (int64 offset = 0; offset < task.samples; offset += TILE) {
      terms_.load(task, scenario, block, offset);
      terms_.first_terms(columns_[0], columns_[1]);
      for (int term = 0; term < task.plain_terms; ++term)
        terms_.plain_term(term, columns_[2 + term]);
      for (int64 row = 0; leads && row < task.blends * plain; ++row) {  // the upper triangle alone
        const int64 i = row % plain;
        add_products(scenario_sums + row * plain * SCRAMBLES, row / plain, i, i, plain);
      }
      for (int option = 0; option < options; ++option) {
        for (int term = 0; term < task.black_terms; ++term) {
          terms_.black_term(term, strikes_[option], centres_[option][term], columns_[plain + term]);
        }
        double* sums =
            task.option_sums + ((first_option + option) * task.blocks + block) * option_size;
        for (int blend = 0; blend < task.blends; ++blend) {
          for (int64 i = plain; i < columns; ++i, sums += columns * SCRAMBLES) {
            add_products(sums, blend, i, 0, columns);
          }
        }
      }
    }
    for (int blend = 0; leads && blend < task.blends; ++blend) {
      mirror(scenario_sums + blend * plain * plain * SCRAMBLES, plain);
    }
  }

 private:
  void find_centres(const SumTask& task, int64 scenario, int64 block, int option) {
    for (int term = 0; term < task.black_terms; ++term) {
      for (int grid = 0; grid < task.grids; ++grid) {
        const int64 place = (scenario * task.grids + grid) * task.blocks + block;
        const Real variance = Real(task.black[term].centre_variance[place]);
        centres_[option][term][grid] =
            value<double>(black(lognormal(Real(0), variance), strikes_[option]));
      }
    }
  }

  // Of column i, which stays in registers, with each column from `first` up to `stop`.
  RB_INLINE void add_products(double* sums, int64 blend, int64 i, int64 first, int64 stop) const {
    using Lanes = Pack<double>;
    constexpr int ROWS = TILE / SCRAMBLES, WIDTH = 2;
    for (int lane = 0; lane < SCRAMBLES; lane += WIDTH * Lanes::SIZE) {
      const auto at = [&](int64 column, int row, int part) {
        return Lanes::load(&columns_[column][blend][row * SCRAMBLES + lane + part * Lanes::SIZE]);
      };
      Lanes own[ROWS][WIDTH];
      RB_UNROLL
      for (int k = 0; k < ROWS * WIDTH; ++k)
        own[k / WIDTH][k % WIDTH] = at(i, k / WIDTH, k % WIDTH);
      for (int64 j = first; j < stop; ++j) {
        RB_UNROLL
        for (int part = 0; part < WIDTH; ++part) {
          double* out = sums + j * SCRAMBLES + lane + part * Lanes::SIZE;
          Lanes sum = Lanes::load_unaligned(out);
          RB_UNROLL
          for (int row = 0; row < ROWS; ++row) sum = mul_add(own[row][part], at(j, row, part), sum);
          sum.store_unaligned(out);
        }
      }
    }
  }

  static void mirror(double* sums, int64 size) {
    for (int64 i = 0; i < size; ++i) {
      for (int64 j = 0; j < i; ++j) {
        __builtin_memcpy(sums + (i * size + j) * SCRAMBLES, sums + (j * size + i) * SCRAMBLES,
                         SCRAMBLES * sizeof(double));
      }
    }
  }

  TermTile<Real> terms_;
  Strike<Real> strikes_[MAX_OPTIONS];
  double centres_[MAX_OPTIONS][MAX_BLACK_TERMS][MAX_GRIDS];
  alignas(64) Column columns_[2 + MAX_PLAIN_TERMS + MAX_BLACK_TERMS];
};

// Each ticket is a block of some options of one scenario. Without the memory for it, it takes none.
template <class Real>
bool take_options(const SumTask& task, Tickets& tickets) {
  const Buffer<SumTile<Real>> tile(1);  // too large for the stack of a thread on some systems
  if (!tile) return false;
  constexpr int64 FEWEST = 8;  // as each share of a scenario works out its plain terms again
  const int64 share = larger((task.options - 1) / larger<int64>(task.threads, 1) + 1, FEWEST);
  const int64 most = smaller<int64>(share, SumTile<Real>::MAX_OPTIONS);
  int64 mine = tickets.take(), ticket = 0;
  for (int64 first = 0, count; first < task.options; first += count) {
    const int64* scenarios = task.option_scenarios + first;
    for (count = 1;
         count < smaller(task.options - first, most) && scenarios[count] == *scenarios;) {
      ++count;
    }
    for (int64 block = 0; block < task.blocks; ++block) {
      if (ticket++ != mine) continue;
      tile[0].run(task, block, first, int(count));
      mine = tickets.take();
    }
  }
  return true;
}

// Returns false if there was not enough memory.
template <class Real>
bool sum_terms(const SumTask& task) {
  Tickets tickets, finished;
  with_helpers(task.threads, [&] {
    if (take_options<Real>(task, tickets)) finished.take();
  });
  return finished.take() > 0;
}

}  // namespace rb
