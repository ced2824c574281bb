// The C interface that library.py loads. This file is built once for each instruction set.
// `bytes` is the size of the floating-point type to work in.
#include "black_tile.h"
#include "cell_scheme.h"
#include "date_tile.h"
#include "forecast_tile.h"
#include "path_tile.h"
#include "payoff_tile.h"
#include "random_tile.h"
#include "smile_tile.h"
#include "sum_tile.h"
#include "totals.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

using namespace rb;

// A fingerprint of the source files, which build.py defines.
RB_EXPORT int rb_sources() { return RB_SOURCES; }

// 2 if this processor runs the avx512 build, 1 if it runs the avx2 build, else 0. It must ask
// for what build.py builds with. `__builtin_cpu_supports` can miss AVX2 when Zig has linked it.
RB_EXPORT int rb_processor_level() {
#if defined(__x86_64__)
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned basic = 0, extended = 0, saved, unused;
  __get_cpuid(1, &unused, &unused, &basic, &unused);
  if (!has(basic, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
  if (!__get_cpuid_count(7, 0, &unused, &extended, &unused, &unused)) return 0;
  // The system must save the wider registers when it switches threads.
  constexpr unsigned AVX_REGISTERS = 0x06, AVX512_REGISTERS = 0xE6;
  asm volatile("xgetbv" : "=a"(saved), "=d"(unused) : "c"(0));
  if (!has(extended, bit_AVX2) || !has(saved, AVX_REGISTERS)) return 0;
  const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW;
  return has(extended, avx512) && has(saved, AVX512_REGISTERS) ? 2 : 1;
#else
  return 0;
#endif
}

// The four words of one counter, by the same vector code that the paths use.
RB_EXPORT void rb_philox(const uint32* counter, uint64 key, uint32* out) {
  alignas(64) uint32 words[4][LANES];
  fill_words(key, counter[1], counter[0] | uint64(counter[3]) << 32, counter[2], words);
  for (int i = 0; i < 4; ++i) out[i] = words[i][0];
}

RB_EXPORT void rb_normals(int bytes, uint64 seed, uint32 stream, uint64 first_sample, int64 samples,
                          int64 steps, void* out) {
  if (bytes == 4) {
    normals(seed, stream, first_sample, samples, steps, static_cast<float*>(out));
  } else {
    normals(seed, stream, first_sample, samples, steps, static_cast<double*>(out));
  }
}

RB_EXPORT int64 rb_unit_prices(int64 count, const double* vol, const double* maturity,
                               const double* log_strike, double* out) {
  return unit_prices(count, vol, maturity, log_strike, out);
}

RB_EXPORT int64 rb_implied_vols(int64 count, const double* price, const double* maturity,
                                const double* log_strike, double* out) {
  return implied_vols(count, price, maturity, log_strike, out);
}

RB_EXPORT void rb_read_smiles(const SmileTask* task, double caution, double steepness) {
  read_smiles(*task, caution, steepness);
}

enum Outcome { DONE, BEYOND_LIMITS, OUT_OF_MEMORY };

RB_EXPORT Outcome rb_discretise(const CellTask<double>* task) {
  if (task->grids > MOST_CELL_GRIDS || task->subgrid.columns > 2 + 2 * MOST_LAGS)
    return BEYOND_LIMITS;
  for (int64 row = 0; row < task->scenarios; ++row) discretise_scenario<Alone>(*task, row);
  return DONE;
}

// The z of some samples, in the shape [samples][steps].
RB_EXPORT Outcome rb_increments(int bytes, const NoiseTask* noise, uint64 first_sample,
                                int64 samples, void* out) {
  if (noise->directions && first_sample % SCRAMBLES) return BEYOND_LIMITS;
  const bool done = bytes == 4
                        ? increments(*noise, first_sample, samples, static_cast<float*>(out))
                        : increments(*noise, first_sample, samples, static_cast<double*>(out));
  return done ? DONE : OUT_OF_MEMORY;
}

RB_EXPORT Outcome rb_path_functionals(int bytes, const PathTask* task) {
  if (task->factors > MAX_FACTORS) return BEYOND_LIMITS;
  if (task->noise.directions && task->first_sample % SCRAMBLES) return BEYOND_LIMITS;
  const bool done = bytes == 4 ? path_functionals<float>(*task) : path_functionals<double>(*task);
  return done ? DONE : OUT_OF_MEMORY;
}

RB_EXPORT Outcome rb_dated_paths(int bytes, const DatedTask* task) {
  for (int64 place = 0; place < task->rows * task->grids; ++place) {
    if (task->grid[place].factor_count > MAX_FACTORS) return BEYOND_LIMITS;
  }
  if (task->noise.directions && task->first_sample % SCRAMBLES) return BEYOND_LIMITS;
  const bool done = bytes == 4 ? dated_paths<float>(*task) : dated_paths<double>(*task);
  return done ? DONE : OUT_OF_MEMORY;
}

RB_EXPORT Outcome rb_forecasts(int bytes, const void* task, const NoiseTask* noise,
                               uint64 first_sample, int64 samples, int64 threads) {
  const auto run = bytes == 4 ? forecasts<float> : forecasts<double>;
  return run(task, *noise, first_sample, samples, threads) ? DONE : OUT_OF_MEMORY;
}

RB_EXPORT Outcome rb_sums(int bytes, const SumTask* task) {
  if (task->black_summands > MAX_BLACK_SUMMANDS || task->common_summands > MAX_COMMON_SUMMANDS ||
      task->grids > MAX_GRIDS || task->combinations > MAX_COMBINATIONS || task->legs > 2) {
    return BEYOND_LIMITS;
  }
  const bool done = bytes == 4 ? add_up<float>(*task) : add_up<double>(*task);
  return done ? DONE : OUT_OF_MEMORY;
}

RB_EXPORT Outcome rb_add_payoffs(int bytes, const void* task, int64 threads) {
  const bool done = bytes == 4 ? add_payoffs(*static_cast<const Payoffs<float>*>(task), threads)
                               : add_payoffs(*static_cast<const Payoffs<double>*>(task), threads);
  return done ? DONE : OUT_OF_MEMORY;
}

template <class Real>
Outcome evaluate_as(const void* given, void* out, double* products, int64 chunk, int64 threads) {
  const auto& task = *static_cast<const Evaluation<Real>*>(given);
  if (!out && task.outputs > OutputTile<Real>::MOST) return BEYOND_LIMITS;
  return evaluate_program(task, static_cast<Real*>(out), products, chunk, threads) ? DONE
                                                                                   : OUT_OF_MEMORY;
}

RB_EXPORT Outcome rb_evaluate(int bytes, const void* task, void* out, double* products, int64 chunk,
                              int64 threads) {
  return (bytes == 4 ? evaluate_as<float> : evaluate_as<double>)(task, out, products, chunk,
                                                                 threads);
}

RB_EXPORT void rb_add_blocks(int64 count, int64 blocks, int64 width, int afresh, const int64* rows,
                             const double* in, double* totals) {
  add_blocks(count, blocks, width, afresh, rows, in, totals);
}

RB_EXPORT Outcome rb_summarise(const SummaryTask* task) {
  if (task->common > MAX_COMMON) return BEYOND_LIMITS;
  summarise(*task);
  return DONE;
}
