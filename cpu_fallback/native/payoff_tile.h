// Payoffs' programs and their sums, for a tile of samples.
#pragma once

#include "helpers.h"
#include "payoffs.h"

namespace rb {

// Wide enough that an instruction's arithmetic outweighs finding out what it is.
constexpr int PROGRAM_LANES = 256;

// Lanes past the last path must hold numbers too, as every instruction works on them all.
template <int Lanes, class Real>
RB_INLINE void copy_lanes(const Real* from, int count, Real factor, Real* to) {
  if (count == Lanes) {
    RB_VECTORISE
    for (int i = 0; i < Lanes; ++i) to[i] = factor * from[i];
    return;
  }
  for (int i = 0; i < count; ++i) to[i] = factor * from[i];
  for (int i = count; i < Lanes; ++i) to[i] = 1;
}

// The calls of one scenario, on one tile after another. The lanes are both legs of some samples.
template <class Real>
class PayoffTile {
 public:
  static constexpr int SAMPLES = PROGRAM_LANES / 2;

  void add(const Payoffs<Real>& task, const Call* calls, int count, int64 block,
           bool with_summands) {
    task_ = &task;
    const int64 size = task.samples / task.blocks, scenario = calls->scenario;
    for (first_ = block * size; first_ < (block + 1) * size; first_ += SAMPLES) {
      samples_ = int(smaller<int64>(SAMPLES, (block + 1) * size - first_));
      for (int i = 0; i < samples_; i += SCRAMBLES) {
        tabulate_controls<SCRAMBLES>(task, scenario, first_ + i, &table_[0][i], SAMPLES);
      }
      for (int summand = 0; with_summands && summand < PAYOFF_SUMMANDS; ++summand) {
        add_row(table_[summand], table_[IN_BIAS + summand],
                [&](int entry) { return summand_sums(task, scenario, summand, block, entry); });
      }
      for (call_ = calls; call_ < calls + count; ++call_) add_call(block);
    }
  }

  RB_INLINE void load(int plane, int asset, Real factor, Real* to) const {
    const Real* from = task_->paths(call_->scenario, asset, 2 * grid_);
    load_legs(from + plane * task_->plane_size(), factor, to);
  }

  RB_INLINE void load_paid(Real* to) const { load_legs(task_->paid_by(*call_, 2 * grid_), 1, to); }

  RB_INLINE void put(int output, const Real* paid) {
    const int64 option = task_->output_options[call_->options + output];
    if (option < 0) return;
    const GridConstants grid =
        task_->constants[call_->scenario * task_->assets * task_->grids + grid_];
    const double scale = task_->scales[option];
    RB_VECTORISE
    for (int i = 0; i < SAMPLES; ++i) {
      task_->extrapolate(grid, scale, paid[i], paid[SAMPLES + i], combinations_[output][0][i],
                         combinations_[output][1][i]);
    }
  }

 private:
  RB_INLINE void load_legs(const Real* from, Real factor, Real* to) const {
    copy_lanes<SAMPLES>(from + first_, samples_, factor, to);
    copy_lanes<SAMPLES>(from + task_->samples + first_, samples_, factor, to + SAMPLES);
  }

  void add_call(int64 block) {
    for (int output = 0; output < call_->outputs; ++output) {
      for (int i = 0; i < SAMPLES; ++i) {
        combinations_[output][0][i] = combinations_[output][1][i] = 0;
      }
    }
    for (grid_ = 0; grid_ < task_->grids; ++grid_) {
      run_program(task_->program(*call_), registers_, *this);
    }
    for (int output = 0; output < call_->outputs; ++output) {
      const int64 option = task_->output_options[call_->options + output];
      if (option < 0) continue;
      add_row(combinations_[output][0], combinations_[output][1],
              [&](int entry) { return option_sums(*task_, option, block, entry); });
    }
  }

  // payoffs.cu gives each entry its own threads, and adds in the same order.
  template <class Where>
  RB_INLINE void add_row(const double* price, const double* bias, Where where) const {
    RB_UNROLL
    for (int entry = 0; entry < PAYOFF_ENTRIES; ++entry) {
      double* const out = where(entry);
      if (!out) continue;
      const EachScramble<SCRAMBLES> each{};
      double sums[SCRAMBLES];
      each([&](int i) { sums[i] = out[i]; });
      for (int sample = 0; sample < samples_; sample += SCRAMBLES) {
        each([&](int i) {
          const int at = sample + i;
          if (entry < PAYOFF_SUMMANDS) sums[i] = mul_add(price[at], table_[entry][at], sums[i]);
          if (entry == SQUARE) sums[i] = mul_add(price[at], price[at], sums[i]);
          if (entry == BIAS) sums[i] += bias[at];
          if (entry == SIZE) sums[i] += magnitude(price[at]);
          if (entry == UNDERFLOWS) sums[i] += table_[LOST][at];
        });
      }
      each([&](int i) { out[i] = sums[i]; });
    }
  }

  alignas(64) Real registers_[MOST_REGISTERS][PROGRAM_LANES];
  alignas(64) double table_[PAYOFF_ROWS][SAMPLES], combinations_[MOST_OUTPUTS][2][SAMPLES];
  const Payoffs<Real>* task_;
  const Call* call_;
  int64 first_;
  int samples_, grid_;
};

// A thread takes a few calls of one scenario on one block. They share the controls, and the paths
// while those are in the cache. Returns false if there was not enough memory.
template <class Real>
bool add_payoffs(const Payoffs<Real>& task, int64 threads) {
  constexpr int TOGETHER = 8;
  Tickets tickets;
  with_helpers(threads, [&] {
    const Buffer<PayoffTile<Real>> tile(1);
    for (int64 ticket; tile && (ticket = tickets.take()) < task.calls * task.blocks;) {
      const Call *call = task.call + ticket / task.blocks, *start = call, *end = call;
      while (start > task.call && start[-1].scenario == call->scenario) --start;
      if ((call - start) % TOGETHER) continue;
      const Call* const limit = call + smaller<int64>(TOGETHER, task.call + task.calls - call);
      while (end < limit && end->scenario == call->scenario) ++end;
      tile[0].add(task, call, int(end - call), ticket % task.blocks, call == start);
    }
  });
  return tickets.take() >= task.calls * task.blocks;
}

// A program's outputs on some neighbouring paths.
template <class Real>
struct OutputTile {
  static constexpr int MOST = 64;

  void run(const Evaluation<Real>& given, int64 first_path) {
    task = &given, first = first_path,
    count = int(smaller<int64>(PROGRAM_LANES, given.paths - first));
    run_program(given.program(), registers, *this);
  }

  RB_INLINE void load(int plane, int asset, Real factor, Real* to) const {
    copy_lanes<PROGRAM_LANES>(task->plane(plane, asset) + first, count, factor, to);
  }

  RB_INLINE void load_paid(Real*) const {}

  RB_INLINE void put(int output, const Real* values) {
    if (out) {
      __builtin_memcpy(out + output * task->paths + first, values, count * sizeof(Real));
      return;
    }
    RB_VECTORISE
    for (int i = 0; i < PROGRAM_LANES; ++i) outputs[output][i] = double(values[i]);
    for (int i = count; i < PROGRAM_LANES; ++i) outputs[output][i] = 0;
  }

  // Adds the products of each two outputs to `sums`, in squares that fit in the registers.
  void add_products() {
    using Lanes = Pack<double>;
    constexpr int SIDE = 4, COLUMNS = VECTOR_BYTES == 64 ? 4 : 2;
    for (int top = 0; top < task->outputs; top += SIDE) {
      for (int left = 0; left < top + SIDE; left += COLUMNS) {
        for (int part = 0; part < PARTS; part += Lanes::SIZE) {
          Lanes held[SIDE * COLUMNS];
          const auto sum = [&](int k) {
            return &sums[top + k / COLUMNS][left + k % COLUMNS][part];
          };
          RB_UNROLL
          for (int k = 0; k < SIDE * COLUMNS; ++k) held[k] = Lanes::load(sum(k));
          for (int i = part; i < PROGRAM_LANES; i += PARTS) {
            RB_UNROLL
            for (int k = 0; k < SIDE * COLUMNS; ++k) {
              held[k] = mul_add(Lanes::load(&outputs[top + k / COLUMNS][i]),
                                Lanes::load(&outputs[left + k % COLUMNS][i]), held[k]);
            }
          }
          RB_UNROLL
          for (int k = 0; k < SIDE * COLUMNS; ++k) held[k].store(sum(k));
        }
      }
    }
  }

  static constexpr int PARTS = 8;  // of each sum, which are the same for every instruction set
  alignas(64) Real registers[MOST_REGISTERS][PROGRAM_LANES];
  alignas(64) double outputs[MOST][PROGRAM_LANES + PARTS], sums[MOST][MOST][PARTS];
  const Evaluation<Real>* task;
  Real* out;
  int64 first;
  int count;
};

// Writes out[outputs][paths]. Or if that is null, it writes products[chunks][outputs][outputs]: for
// each `chunk` paths, the sums of the products of each two outputs.
template <class Real>
bool evaluate_program(const Evaluation<Real>& task, Real* out, double* products, int64 chunk,
                      int64 threads) {
  Tickets chunks;
  with_helpers(threads, [&] {
    const Buffer<OutputTile<Real>> buffer(1);
    if (!buffer) return;
    OutputTile<Real>& tile = buffer[0];
    const int size = out ? 0 : int(task.outputs), padded = (size + 3) / 4 * 4;
    for (int row = size; row < padded; ++row) {
      for (double& value : tile.outputs[row]) value = 0;
    }
    tile.out = out;
    for (int64 place; (place = chunks.take()) * chunk < task.paths;) {
      for (int k = 0; k < padded * padded; ++k) {
        for (double& sum : tile.sums[k / padded][k % padded]) sum = 0;
      }
      const int64 end = smaller((place + 1) * chunk, task.paths);
      for (int64 first = place * chunk; first < end; first += PROGRAM_LANES) {
        tile.run(task, first);
        if (!out) tile.add_products();
      }
      for (int k = 0; k < size * size; ++k) {
        double total = 0;
        for (double sum : tile.sums[larger(k / size, k % size)][smaller(k / size, k % size)]) {
          total += sum;
        }
        products[place * size * size + k] = total;
      }
    }
  });
  return chunks.take() * chunk >= task.paths;
}

}  // namespace rb
