// Runs the library with no Python, and prints what it gives, for comparing processors.
#include <stdio.h>

#include <initializer_list>

#include "library.cpp"

// Five steps, as cells up to one date and as the hybrid scheme's.
int print_dated_paths() {
  constexpr int SAMPLES = 7, STEPS = 5;
  const DateCoefficients<float> date = {0.9,  0.3, 0.2,  -0.7, 0.3,  1,   -3,  1.8, 0.1,
                                        0.01, 0.1, 0.02, 0.1,  -0.1, 0.5, 0.2, 0};
  const DateCoefficients<float> terms[STEPS] = {date, date, date, date, date};
  const double levels[STEPS] = {0.05, 0.06, 0.04, 0.05, 0.07};
  const float factors[] = {1, 0.5, 0.2, 0.3, 0, 0};
  for (const bool by_cells : {true, false}) {
    const int64 dates = by_cells ? 1 : STEPS, counts[] = {STEPS};
    float prices[SAMPLES][STEPS] = {};
    const Strided<float> out[OUTPUTS] = {{prices[0], 0, 0, 1, STEPS}};
    const DatedGridTask grid = {0, 1, 0, counts, levels, terms, factors, nullptr, nullptr, {}};
    NoiseTask by_step = {}, by_date = {};
    by_step.steps = STEPS, by_date.steps = dates, by_date.stream = 1;
    const DatedTask task = {by_step, by_date,  3, SAMPLES, 1,      1,     dates,
                            1,       by_cells, 0, 1,       counts, &grid, out};
    if (rb_dated_paths(4, &task)) return 1;
    for (const auto& row : prices) printf("%.9g %.9g %.9g %.9g\n", row[0], row[1], row[3], row[4]);
  }
  return 0;
}

int main() {
  if (print_dated_paths()) return 1;
  constexpr int SAMPLES = 70, STEPS = 2;
  const double decays[] = {0.5}, loadings[] = {0.2}, scales[] = {0.6}, levels[] = {0.1, 0.15};
  const double drifts[] = {0.3, -0.2}, nearest[] = {0.65, 0.75};
  const int64 steps[] = {STEPS}, step_rows[STEPS] = {}, process_edges[] = {0, 1};
  const int64 lefts[] = {0, 0}, rights[] = {0, 1};
  const double shares[] = {0, 0.5}, spreads[] = {1.4, 0.7};
  uint32 directions[32][2 * STEPS];
  for (int i = 0; i < 32 * 2 * STEPS; ++i) directions[i / 4][i % 4] = 1u << i / 4;

  for (int variant = 0; variant < 6; ++variant) {
    const int bytes = variant % 2 ? 4 : 8;
    double integrals[DRIFT_INTEGRALS][2][SAMPLES] = {}, terminal[SAMPLES] = {};
    const uint32* sobol = variant < 2 ? directions[0] : nullptr;
    const NoiseTask noise = {7,     PATH_STREAM, STEPS,  2 * STEPS, sobol,
                             lefts, rights,      shares, spreads};
    const int64 count = variant < 4 ? HYBRID_INTEGRALS : DRIFT_INTEGRALS;
    PathTask task = {};
    task.noise = noise, task.first_sample = 64, task.samples = task.stride = SAMPLES;
    task.threads = 2, task.integral_count = count, task.all_steps = STEPS;
    task.scenarios = task.processes = task.grids = task.rows = task.factors = 1;
    task.steps = steps, task.step_rows = step_rows, task.process_edges = process_edges;
    task.nearest = nearest, task.loadings = loadings, task.decays = decays, task.scales = scales;
    task.levels = levels, task.drifts = drifts;
    task.integrals = integrals[0][0], task.terminal = terminal;
    if (rb_path_functionals(bytes, &task)) return 1;
    for (int sample = 0; sample < SAMPLES; ++sample) {
      const double m = integrals[0][1][sample], i = integrals[1][0][sample];
      const auto path = lognormal<float>(m, i, integrals[LEVERAGE][0][sample] / 100, 1e-4);
      const double price = value<double>(black(path, out_of_the_money<float>(0.1)));
      printf("%.9g %.9g %.9g %.9g\n", m, i, integrals[VOL][0][sample], price);
    }
  }
}
