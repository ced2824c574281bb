// The kernels for the products that are array code: exotics' sums, and products of matrices.
#include "draws.cu"
#include "payoffs.h"

namespace rb {

// A thread for each sample. blockIdx.y is the scenario.
template <class Real>
__global__ void payoff_controls(const Payoffs task) {
  if (thread_index() < task.samples) tabulate_controls<Real, 1>(task, blockIdx.y, thread_index());
}

// A thread for each sample of each deal. Writes the price and the bias to
// out[scenarios][deals][2][samples].
template <class Real>
__global__ void payoff_extrapolants(const Payoffs task, Real* out) {
  const int64 deal = thread_index() / task.samples, sample = thread_index() % task.samples;
  if (deal >= task.deals) return;
  double price[1] = {}, bias[1] = {};
  extrapolate(task, blockIdx.y, deal, sample, price, bias);
  out += (blockIdx.y * task.deals + deal) * 2 * task.samples + sample;
  out[0] = *price, out[task.samples] = *bias;
}

// A thread for each scramble of each entry of each row and block. Every entry is a sum of products,
// as the table's first row is 1.
template <class Real>
__global__ void payoff_products(const Payoffs task, const Real* extrapolants) {
  const int lane = threadIdx.x % SCRAMBLES, warp = int(thread_index() / SCRAMBLES);
  const int entry = warp % PAYOFF_ENTRIES, row = warp / PAYOFF_ENTRIES % int(task.rows);
  const int block = warp / PAYOFF_ENTRIES / int(task.rows);
  if (block >= task.blocks) return;
  double* out = payoff_sums(task, blockIdx.y, row, block, entry);
  if (!out) return;
  const int64 samples = task.samples, term = row - task.deals;
  const double* table = task.table + blockIdx.y * PAYOFF_ROWS * samples;
  const double* price = term < 0 ? extrapolants + (blockIdx.y * task.deals + row) * 2 * samples
                                 : table + term * samples;
  const double* bias = price + (term < 0 ? 1 : IN_BIAS) * samples;
  const double* left = entry == BIAS ? bias : entry == UNDERFLOWS ? table + LOST * samples : price;
  const double* right =
      entry == SQUARE ? price : table + (entry < PAYOFF_TERMS ? entry : 0) * samples;
  const uint64 kept_bits = entry == SIZE ? ~0ull >> 1 : ~0ull;  // all but the sign, or all
  const int size = int(samples) / int(task.blocks);
  left += block * size, right += block * size;
  double sum = 0;
#pragma unroll 16
  for (int sample = lane; sample < size; sample += SCRAMBLES) {
    sum = mul_add(from_bits(to_bits(left[sample]) & kept_bits), right[sample], sum);
  }
  out[lane] += sum;
}

// Mirrored in backends/cuda/sums.py. The strides count numbers.
struct MatrixProduct {
  int64 inner, parts, count, rows, columns;
  int64 left_strides[3], right_strides[3];
};

// A thread for each number of out[count][rows][columns][parts]. A part has every so many terms.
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
