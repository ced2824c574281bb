// Reads strikes off the even nodes of their smiles. `read_smiles` in pricing/european/smiles.py is
// the twin, and gives the reasons.
#pragma once
#include "elementary.h"

namespace rb {

struct SmileTask {
  int64 nodes, options, error_rows;
  const double *vol, *errors;  // [nodes], and [error_rows][nodes]
  const double *place, *level;
  const int64 *first, *count;  // these four are [options]
  double* scratch;             // [nodes]
  double* out;                 // [2 + error_rows][options]: the vols, the gaps and the errors
};

inline void read_smiles(const SmileTask& task, double caution, double steepness) {
  constexpr int POINTS = 6;
  constexpr double SIXTH_DIFFERENCE[] = {1, -6, 15, -20, 15, -6, 1};
  const double* vol = task.vol;
  double* steps = task.scratch;
  RB_VECTORISE
  for (int64 node = 0; node < task.nodes - 1; ++node) {
    steps[node] = magnitude(logarithm(vol[node + 1] / vol[node]));
  }
  // Neighbouring options often lie between the same two nodes, and then share these.
  double newton[POINTS] = {}, sixth = 0, turn = 0;
  for (int64 i = 0, last_left = -1; i < task.options; ++i) {
    const int64 first = task.first[i], count = task.count[i];
    const int64 below = int64(smaller(larger(task.place[i], 0.0), double(count - 2)));
    const int64 start = smaller(larger<int64>(below - 2, 0), count - POINTS), left = first + below;
    if (left != last_left) {
      const double *six = vol + first + start, *seven = six - (start == count - POINTS);
      RB_UNROLL
      for (int j = 0; j < POINTS; ++j) newton[j] = six[j] * six[j];
      RB_UNROLL
      for (int order = 1; order < POINTS; ++order) {
        RB_UNROLL
        for (int j = POINTS - 1; j >= order; --j) newton[j] -= newton[j - 1];
      }
      sixth = 0;
      RB_UNROLL
      for (int j = 0; j <= POINTS; ++j) sixth += SIXTH_DIFFERENCE[j] * seven[j] * seven[j];
      const double beside = larger(steps[left - (below > 0)], steps[left + (below < count - 2)]);
      const double steepest = larger(steps[left], beside);
      turn = 4 * steepness * steepest * steepest * steepest, last_left = left;
    }
    const double offset = task.place[i] - start, share = task.place[i] - below;
    double variance = newton[POINTS - 1], product = (offset - (POINTS - 1)) * (1.0 / POINTS);
    RB_UNROLL
    for (int order = POINTS - 2; order >= 0; --order) {
      const double factor = (offset - order) * (1.0 / (order + 1));
      variance = variance * factor + newton[order], product *= factor;
    }
    const double own = task.out[i] = square_root(variance);
    task.out[task.options + i] = caution / 2 * magnitude(product * sixth) / own +
                                 task.level[i] * turn * magnitude(share * (1 - share));
    const double inner = smaller(larger(share, 0.0), 1.0);
    for (int64 row = 0; row < task.error_rows; ++row) {
      const double* ends = task.errors + row * task.nodes + left;
      task.out[(2 + row) * task.options + i] = ends[0] + inner * (ends[1] - ends[0]);
    }
  }
}

}  // namespace rb
