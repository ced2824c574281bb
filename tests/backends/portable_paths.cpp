// Runs the library with no Python, and prints what it gives, for comparing processors.
#include <stdio.h>

#include "library.cpp"

int main() {
  constexpr int SAMPLES = 70, STEPS = 2;
  const double decays[] = {0.5}, loadings[] = {0.2}, scales[] = {0.6}, levels[] = {0.1, 0.15};
  const double drifts[] = {0.3, -0.2};
  const ProcessTask process = {1, 0, 0, 0.65, 0.75, decays, loadings};
  const GridTask grid = {STEPS, scales, levels, drifts};
  const int64 lefts[] = {0, 0}, rights[] = {0, 1};
  const double shares[] = {0, 0.5}, spreads[] = {1.4, 0.7};
  uint32 directions[32][2 * STEPS];
  for (int i = 0; i < 32 * 2 * STEPS; ++i) directions[i / 4][i % 4] = 1u << i / 4;

  for (int variant = 0; variant < 6; ++variant) {
    const int bytes = variant % 2 ? 4 : 8;
    double integrals[DRIFTING_CELLS][2][SAMPLES] = {}, terminal[SAMPLES] = {};
    const PathTask task = {7,
                           64,
                           SAMPLES,
                           1,
                           1,
                           1,
                           2 * STEPS,
                           SAMPLES,
                           variant < 4 ? LEFT_POINT : DRIFTING_CELLS,
                           &process,
                           &grid,
                           variant < 2 ? directions[0] : nullptr,
                           lefts,
                           rights,
                           shares,
                           spreads,
                           integrals[0][0],
                           terminal,
                           2};
    if (rb_path_functionals(bytes, &task)) return 1;
    for (int sample = 0; sample < SAMPLES; ++sample) {
      const double m = integrals[0][1][sample], i = integrals[1][0][sample];
      const auto path = lognormal<float>(m, i, integrals[LEVERAGE][0][sample] / 100, 1e-4);
      const double price = value<double>(black(path, out_of_the_money<float>(0.1)));
      printf("%.9g %.9g %.9g %.9g\n", m, i, integrals[VOL][0][sample], price);
    }
  }
}
