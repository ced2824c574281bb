// Sums of products of summands. Black prices are summed as they are made, a tile at a time.
#pragma once
#include "helpers.h"
#include "summand_tile.h"

namespace rb {

// Scratch space for one block of one scenario, and some of the options that belong to it.
template <class Real, int Width>
class SumTile {
 public:
  static constexpr int MAX_OPTIONS = 256;

  void run(const SumTask& task, int64 block, int64 first_option, int options) {
    const int64 scenario = task.option_scenarios[first_option];
    // A scenario's own sums are left to the first of its options.
    const bool leads = first_option == 0 || task.option_scenarios[first_option - 1] != scenario;
    const int64 common = 2 + task.common_summands, columns = common + task.black_summands;
    const int64 paired = task.paired, single = task.combinations - paired;
    const int64 scenario_size = common * (paired * common + single) * SCRAMBLES;
    const int64 option_size = task.black_summands * (paired * columns + single) * SCRAMBLES;
    double* scenario_sums = task.scenario_sums + (scenario * task.blocks + block) * scenario_size;
    for (int option = 0; option < options; ++option) {
      strikes_[option] = out_of_the_money<Real>(task.log_strikes[first_option + option]);
      find_centres(task, scenario, block, option);
    }

    for (int64 offset = 0; offset < task.samples; offset += Width) {
      summands_.load(task, scenario, block, offset);
      summands_.first_summands(columns_[0], columns_[1]);
      for (int summand = 0; summand < task.common_summands; ++summand)
        summands_.common_summand(summand, columns_[2 + summand]);
      is_first_ = offset == 0;
      if (leads) {
        double* sums = scenario_sums;
        // The upper triangle alone, which is mirrored at the end.
        for (int combination = 0; combination < paired; ++combination) {
          for (int64 i = 0; i < common; ++i, sums += common * SCRAMBLES) {
            add_products(sums, combination, i, i, common);
          }
        }
        add_singles(sums, task, 0, common);
      }
      for (int option = 0; option < options; ++option) {
        for (int summand = 0; summand < task.black_summands; ++summand) {
          summands_.black_summand(summand, strikes_[option], centres_[option][summand],
                                  columns_[common + summand]);
        }
        double* sums =
            task.option_sums + ((first_option + option) * task.blocks + block) * option_size;
        for (int combination = 0; combination < paired; ++combination) {
          for (int64 i = common; i < columns; ++i, sums += columns * SCRAMBLES) {
            add_products(sums, combination, i, 0, columns);
          }
        }
        add_singles(sums, task, common, columns);
      }
    }
    for (int combination = 0; leads && combination < paired; ++combination) {
      mirror(scenario_sums + combination * common * common * SCRAMBLES, common);
    }
  }

 private:
  void find_centres(const SumTask& task, int64 scenario, int64 block, int option) {
    for (int summand = 0; summand < task.black_summands; ++summand) {
      for (int grid = 0; grid < task.grids; ++grid) {
        const int64 place = (scenario * task.grids + grid) * task.blocks + block;
        const Real variance = Real(task.black[summand].centre_variance[place]);
        centres_[option][summand][grid] =
            value<double>(black(lognormal(Real(0), variance), strikes_[option]));
      }
    }
  }

  // The columns from `first` up to `stop`, in the combinations that are not paired. Column 0 is 1.
  RB_INLINE void add_singles(double* sums, const SumTask& task, int64 first, int64 stop) const {
    for (int64 combination = task.paired; combination < task.combinations; ++combination) {
      add_products(sums + ((combination - task.paired) * (stop - first) - first) * SCRAMBLES,
                   combination, 0, first, stop);
    }
  }

  // Of column i, which stays in registers, with each column from `first` up to `stop`.
  RB_INLINE void add_products(double* sums, int64 combination, int64 i, int64 first,
                              int64 stop) const {
    using Lanes = Pack<double>;
    constexpr int ROWS = Width / SCRAMBLES, WIDTH = 2;
    for (int lane = 0; lane < SCRAMBLES; lane += WIDTH * Lanes::SIZE) {
      const auto at = [&](int64 column, int row, int part) {
        return Lanes::load(
            &columns_[column][combination][row * SCRAMBLES + lane + part * Lanes::SIZE]);
      };
      Lanes own[ROWS][WIDTH];
      RB_UNROLL
      for (int k = 0; k < ROWS * WIDTH; ++k)
        own[k / WIDTH][k % WIDTH] = at(i, k / WIDTH, k % WIDTH);
      for (int64 j = first; j < stop; ++j) {
        RB_UNROLL
        for (int part = 0; part < WIDTH; ++part) {
          double* out = sums + j * SCRAMBLES + lane + part * Lanes::SIZE;
          Lanes sum = is_first_ ? Lanes::all(0) : Lanes::load_unaligned(out);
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

  SummandTile<Real, Width> summands_;
  bool is_first_;  // whether the tile in hand is the first of its block
  Strike<Real> strikes_[MAX_OPTIONS];
  double centres_[MAX_OPTIONS][MAX_BLACK_SUMMANDS][MAX_GRIDS];
  using Column = typename SummandTile<Real, Width>::Column;
  alignas(64) Column columns_[2 + MAX_COMMON_SUMMANDS + MAX_BLACK_SUMMANDS];
};

// Each ticket is a block of some options of one scenario. Without the memory for it, it takes none.
template <class Real, int Width>
bool take_options(const SumTask& task, Tickets& tickets) {
  // It is too large for the stack of a thread on some systems.
  const Buffer<SumTile<Real, Width>> tile(1);
  if (!tile) return false;
  constexpr int64 FEWEST = 8;  // as each share of a scenario works out its common summands again
  const int64 share = larger((task.options - 1) / larger<int64>(task.threads, 1) + 1, FEWEST);
  const int64 most = smaller<int64>(share, SumTile<Real, Width>::MAX_OPTIONS);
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
bool add_up(const SumTask& task) {
  Tickets tickets, finished;
  with_helpers(task.threads, [&] {
    const bool is_tiny = task.samples <= SCRAMBLES;
    if (is_tiny ? take_options<Real, SCRAMBLES>(task, tickets)
                : take_options<Real, 4 * SCRAMBLES>(task, tickets)) {
      finished.take();
    }
  });
  return finished.take() > 0;
}

}  // namespace rb
