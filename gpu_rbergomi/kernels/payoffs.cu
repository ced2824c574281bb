// The kernels for the products that are array code: exotics' sums, and products of matrices.
#include "draws.cu"
#include "payoffs.h"

namespace rb {

// A thread for each sample. blockIdx.y is the scenario.
template <class Real>
__global__ void payoff_controls(const Payoffs task) {
  if (thread_index() < task.samples) tabulate_controls<Real, 1>(task, blockIdx.y, thread_index());
}

// A thread for each row, block and scramble.
template <int Width>
__global__ void payoff_products(const Payoffs task) {
  const int64 warp = thread_index() / SCRAMBLES, row = warp / task.blocks;
  if (row >= task.rows) return;
  add_payoff_row<Width>(task, blockIdx.y, row, warp % task.blocks, thread_index() % SCRAMBLES);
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
