// Where a thread gets its normals from, and the kernels that do nothing but draw.
#include "normals.h"
#include "sobol.h"

namespace rb {

[[maybe_unused]] constexpr int THREADS = 128;

RB_INLINE int64 thread_index() { return int64(blockIdx.x) * blockDim.x + threadIdx.x; }

// A path uses its Sobol coordinates in a fixed order, called its visits: the root of the bridge,
// then for each two steps the splits that lead down to them, the split between them, and their
// residuals if any. Two tables in that order hold all that a visit needs, in one load each.
template <class Real>
struct alignas(2 * sizeof(Real)) PointVisit {
  Real share;
  uint32 coordinate;
};

template <class Real>
struct alignas(16) ScrambleVisit {
  Real spread;
  ScrambleKey key;
};

// Mirrored in backends/cuda/draws.py. All but `merged` after `steps` is for Sobol points alone.
struct Draws {
  uint64 seed, first_sample;
  int64 samples, steps;
  int64 merged;               // steps of the finest grid in one step of this grid
  int64 visits;               // from one point to the next, past those of the other grids
  const void* points;         // PointVisit[points][visits], from the point of first_sample on
  const void* scrambles;      // ScrambleVisit[visits][SCRAMBLES]
  const int32* descent_ends;  // [step pairs]: the visit that splits each
  double* terminal;           // [samples], or null
};

// The grids of one Brownian path are launched together, and blockIdx.z picks one. The finest is
// first, so that its blocks start first. Mirrored by `by_grid` in backends/cuda/draws.py.
[[maybe_unused]] constexpr int MOST_GRIDS = 3;

template <class Work>
struct ByGrid {
  struct {
    Draws draws;
    Work work;
  } grids[MOST_GRIDS];
};

template <class Real>
struct TwoSteps {
  NormalPair<Real> even, odd;  // z and u
};

// Hands out a source's normals one step at a time.
template <class Real>
struct OneByOne {
  TwoSteps<Real> drawn;

  template <class Draw>
  RB_INLINE NormalPair<Real> at(int step, Draw draw) {
    if (step % 2) return drawn.odd;
    drawn = draw(step / 2);
    return drawn.even;
  }
};

// Each source gives the normals of steps 2 * pair and 2 * pair + 1, with the pairs in order.
template <class Real>
struct PhiloxSource {
  uint64 seed, sample;

  RB_INLINE PhiloxSource(const Draws& draws, int64 index)
      : seed(draws.seed), sample(draws.first_sample + index) {}

  RB_INLINE TwoSteps<Real> next(int pair, uint32 stream = PATH_STREAM) const {
    const auto words = random_words<uint32>(seed, stream, sample, sample >> 32, pair);
    return {normal_pair<Real>(words.w0, words.w1), normal_pair<Real>(words.w2, words.w3)};
  }
};

// Any of several grids on the same Brownian path. `merged` must be 1 or even.
template <class Real>
struct MergedSource {
  PhiloxSource<Real> fine;
  int pairs;
  Real scale;

  RB_INLINE MergedSource(const Draws& draws, int64 index)
      : fine(draws, index),
        pairs(int(draws.merged / 2)),
        scale(quotient(Real(1), square_root(Real(int(draws.merged))))) {}

  RB_INLINE Real increment(int step) const {
    Real sum = 0;
#pragma unroll 1
    for (int pair = step * pairs; pair < (step + 1) * pairs; ++pair) {
      const TwoSteps<Real> drawn = fine.next(pair);
      sum += drawn.even.first + drawn.odd.first;
    }
    return scale * sum;
  }

  RB_INLINE TwoSteps<Real> next(int pair) const {
    if (!pairs) return fine.next(pair);
    return {{increment(2 * pair), Real(0)}, {increment(2 * pair + 1), Real(0)}};
  }
};

// Walks the Brownian bridge depth first, so that it holds one sum a generation and no path.
template <class Real, bool Residuals, int Generations = 16>
struct SobolSource {
  const PointVisit<Real>* point;
  const ScrambleVisit<Real>* scrambled;
  const int32* ends;
  Real* waiting;  // the top of this thread's stack of runs that have yet to be entered
  int visited = 1;

  RB_INLINE SobolSource(const Draws& draws, int64 index)
      : point(static_cast<const PointVisit<Real>*>(draws.points) +
              index / SCRAMBLES * draws.visits),
        scrambled(static_cast<const ScrambleVisit<Real>*>(draws.scrambles) + index % SCRAMBLES),
        ends(draws.descent_ends) {
    __shared__ Real stacks[Generations][THREADS];  // enough for 2^Generations steps
    waiting = &stacks[0][threadIdx.x];
    *waiting = split(Real(0), point[0], scrambled[0]).left;
    if (draws.terminal && blockIdx.y == 0) draws.terminal[index] = *waiting;
  }

  static RB_INLINE Real normal(PointVisit<Real> at, ScrambleVisit<Real> with) {
    return normal_quantile<Real>(scramble(at.coordinate, with.key));
  }

  static RB_INLINE Halves<Real> split(Real sum, PointVisit<Real> at, ScrambleVisit<Real> with) {
    return bridge_split(sum, at.share, with.spread, normal(at, with));
  }

  RB_INLINE TwoSteps<Real> next(int pair) {
    Real sum = *waiting;
    const int end = ends[pair];
#pragma unroll 1
    for (; visited < end; ++visited, waiting += THREADS) {
      const Halves<Real> halves = split(sum, point[visited], scrambled[int64(visited) * SCRAMBLES]);
      sum = halves.left;
      *waiting = halves.right;
    }
    waiting -= THREADS;
    visited = end + (Residuals ? 3 : 1);
    const PointVisit<Real>* at = point + end;
    const ScrambleVisit<Real>* with = scrambled + int64(end) * SCRAMBLES;
    const Halves<Real> z = split(sum, at[0], with[0]);
    if constexpr (!Residuals) return {{z.left, Real(0)}, {z.right, Real(0)}};
    return {{z.left, normal(at[1], with[SCRAMBLES])},
            {z.right, normal(at[2], with[2 * SCRAMBLES])}};
  }
};

// A thread for each sample. Writes out[2][samples][steps].
template <class Real>
__global__ void normals(const Draws draws, int64 stream, Real* out) {
  const int64 sample = thread_index();
  if (sample >= draws.samples) return;
  const PhiloxSource<Real> source(draws, sample);
  Real* first = out + sample * draws.steps;
  Real* second = first + draws.samples * draws.steps;
  for (int step = 0; step < draws.steps; step += 2) {
    const TwoSteps<Real> drawn = source.next(step / 2, uint32(stream));
    first[step] = drawn.even.first, second[step] = drawn.even.second;
    if (step + 1 < draws.steps)
      first[step + 1] = drawn.odd.first, second[step + 1] = drawn.odd.second;
  }
}

// A thread for each sample. Writes z to out[samples][stride], for the FFT.
template <class Real, class Source>
__global__ void increments(const Draws draws, int64 stride, Real* out) {
  const int64 sample = thread_index();
  if (sample >= draws.samples) return;
  Source source(draws, sample);
  for (int step = 0; step < draws.steps; step += 2) {
    const TwoSteps<Real> drawn = source.next(step / 2);
    out[sample * stride + step] = drawn.even.first;
    if (step + 1 < draws.steps) out[sample * stride + step + 1] = drawn.odd.first;
  }
}

// A thread for each sample. blockIdx.z is the grid, whose z go to its own [steps][samples].
template <class Real, class Source>
__global__ void stored_normals(const ByGrid<Real*> launch) {
  const Draws& draws = launch.grids[blockIdx.z].draws;
  const int64 sample = thread_index();
  if (sample >= draws.samples) return;
  Real* out = launch.grids[blockIdx.z].work + sample;
  Source source(draws, sample);
  for (int pair = 0; pair < draws.steps / 2; ++pair, out += 2 * draws.samples) {
    const TwoSteps<Real> drawn = source.next(pair);
    out[0] = drawn.even.first, out[draws.samples] = drawn.odd.first;
  }
}

// The visits of all grids, end to end. Mirrored in backends/cuda/draws.py.
template <class Real>
struct Visits {
  int64 count;
  const int64* dimensions;
  const Real *shares, *spreads;
};

// A thread for each entry of Draws::points.
template <class Real>
__global__ void point_visits(const Visits<Real> visits, int64 first_point, int64 points,
                             int64 coordinates, const uint32* directions, PointVisit<Real>* out) {
  const int64 i = thread_index(), visit = i % visits.count;
  if (i >= points * visits.count) return;
  const uint32 point = uint32(first_point + i / visits.count);
  out[i] = {visits.shares[visit],
            sobol_coordinate(point, directions + visits.dimensions[visit], coordinates)};
}

// A thread for each entry of Draws::scrambles.
template <class Real>
__global__ void scramble_visits(const Visits<Real> visits, uint64 seed, ScrambleVisit<Real>* out) {
  const int64 i = thread_index(), visit = i / SCRAMBLES;
  if (visit >= visits.count) return;
  const uint32 which = uint32(i % SCRAMBLES), dimension = uint32(visits.dimensions[visit]);
  out[i] = {visits.spreads[visit],
            scramble_key(random_words<uint32>(seed, SCRAMBLE_STREAM, which, 0, dimension))};
}

}  // namespace rb
