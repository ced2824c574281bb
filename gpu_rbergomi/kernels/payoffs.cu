// The kernels for exotics' payoffs and their sums, and for products of matrices.
#include "draws.cu"
#include "payoffs.h"

namespace rb {

// A thread for each sample. blockIdx.y is the scenario. Writes
// table[scenarios][PAYOFF_ROWS][samples].
template <class Real>
__global__ void payoff_controls(const Payoffs<Real> task, double* table) {
  const int64 sample = thread_index();
  if (sample >= task.samples) return;
  table += blockIdx.y * PAYOFF_ROWS * task.samples + sample;
  tabulate_controls<1>(task, blockIdx.y, sample, table, task.samples);
}

// A thread's pair of paths on every grid. Finding out what an instruction is takes longer than its
// arithmetic, so they all share that. The legs of the grids that a task lacks hold 1.
template <class Real>
struct PayoffLegs {
  static constexpr int COUNT = 2 * MOST_GRIDS;

  const Payoffs<Real>& task;
  const Call& call;
  int64 sample;
  double* out;

  RB_INLINE void load(int plane, int asset, Real factor, Real* to) const {
    load_legs(task.paths(call.scenario, asset, 0) + plane * task.plane_size(), factor, to);
  }

  RB_INLINE void load_paid(Real* to) const { load_legs(task.paid_by(call, 0), 1, to); }

  RB_INLINE void load_legs(const Real* from, Real factor, Real* to) const {
    from += sample;
    RB_UNROLL
    for (int leg = 0; leg < COUNT; ++leg, from += task.samples) {
      to[leg] = leg < 2 * int(task.grids) ? factor * *from : 1;
    }
  }

  RB_INLINE void put(int output, const Real* paid) const {
    const int64 option = task.output_options[call.options + output];
    if (option < 0) return;
    const GridConstants* grids = task.constants + call.scenario * task.assets * task.grids;
    double price = 0, bias = 0;
    RB_UNROLL
    for (int grid = 0; grid < MOST_GRIDS; ++grid) {
      if (grid >= task.grids) break;
      const Real* pair = paid + 2 * grid;
      task.extrapolate(grids[grid], task.scales[option], pair[0], pair[1], price, bias);
    }
    double* own = out + option * 2 * task.samples + sample;
    own[0] = price, own[task.samples] = bias;
  }
};

// A thread for each sample. blockIdx.y is the call, so a warp's threads never part ways. Writes the
// price and the bias to out[options][2][samples].
template <class Real>
__global__ void payoff_programs(const Payoffs<Real> task, double* out) {
  if (thread_index() >= task.samples) return;
  const Call call = task.call[blockIdx.y];
  Real registers[MOST_REGISTERS][PayoffLegs<Real>::COUNT];
  PayoffLegs<Real> legs{task, call, thread_index(), out};
  run_program(task.program(call), registers, legs);
}

// A thread for each scramble of each entry of each row. blockIdx.y is the block. The rows are the
// options, and then each scenario's summands. Every entry is a sum of products, as the table's
// first row is 1.
template <class Real>
__global__ void payoff_products(const Payoffs<Real> task, const double* table,
                                const double* combinations) {
  const int lane = threadIdx.x % SCRAMBLES, warp = int(thread_index() / SCRAMBLES);
  const int entry = warp % PAYOFF_ENTRIES, row = warp / PAYOFF_ENTRIES, block = blockIdx.y;
  const int beyond = row - int(task.options), summand = beyond % PAYOFF_SUMMANDS;
  const bool is_option = beyond < 0;
  const int64 scenario = is_option ? task.option_scenarios[row] : beyond / PAYOFF_SUMMANDS;
  if (scenario >= task.scenarios) return;
  double* out = is_option ? option_sums(task, row, block, entry)
                          : summand_sums(task, scenario, summand, block, entry);
  if (!out) return;
  const int64 samples = task.samples;
  table += scenario * PAYOFF_ROWS * samples;
  const double* price = is_option ? combinations + row * 2 * samples : table + summand * samples;
  const double* bias = price + (is_option ? 1 : IN_BIAS) * samples;
  const double* left = entry == BIAS ? bias : entry == UNDERFLOWS ? table + LOST * samples : price;
  const double* right =
      entry == SQUARE ? price : table + (entry < PAYOFF_SUMMANDS ? entry : 0) * samples;
  const uint64 kept_bits = entry == SIZE ? ~0ull >> 1 : ~0ull;  // all but the sign, or all
  const int size = int(samples) / int(task.blocks);
  left += block * size, right += block * size;
  double sum = out[lane];
#pragma unroll 16
  for (int sample = lane; sample < size; sample += SCRAMBLES) {
    sum = mul_add(from_bits(to_bits(left[sample]) & kept_bits), right[sample], sum);
  }
  out[lane] = sum;
}

template <class Real>
struct OnePath {
  const Evaluation<Real>& task;
  int64 path;
  Real* out;

  RB_INLINE void load(int plane, int asset, Real factor, Real* to) const {
    *to = factor * task.plane(plane, asset)[path];
  }
  RB_INLINE void load_paid(Real*) const {}
  RB_INLINE void put(int output, const Real* value) const {
    out[output * task.paths + path] = *value;
  }
};

// A thread for each path. Writes out[outputs][paths].
template <class Real>
__global__ void evaluate_program(const Evaluation<Real> task, Real* out) {
  if (thread_index() >= task.paths) return;
  Real registers[MOST_REGISTERS][1];
  OnePath<Real> path{task, thread_index(), out};
  run_program(task.program(), registers, path);
}

// Mirrored in backends/cuda/sums.py. The strides count numbers.
struct MatrixProduct {
  int64 inner, parts, count, rows, columns;
  int64 left_strides[3], right_strides[3];
};

// A thread for each number of out[count][rows][columns][parts]. A part has every so many summands.
template <class Real>
__global__ void multiply_matrices(const MatrixProduct p, const Real* left, const Real* right,
                                  Real* out) {
  const int64 index = thread_index(), entry = index / p.parts, line = entry / p.columns;
  if (line >= p.count * p.rows) return;
  left += line / p.rows * p.left_strides[0] + line % p.rows * p.left_strides[1];
  right += line / p.rows * p.right_strides[0] + entry % p.columns * p.right_strides[2];
  Real sum = 0;
#pragma unroll 4
  for (int64 k = index % p.parts; k < p.inner; k += p.parts) {
    sum = mul_add(left[k * p.left_strides[2]], right[k * p.right_strides[1]], sum);
  }
  out[index] = sum;
}

}  // namespace rb
