// Sums of products of summands. Every sum is added in an order that the samples alone decide, so no
// result depends on the launch or on what else is in it.
#include "summands.cu"

namespace rb {

// A thread for each scramble of each entry of out[scenarios][blocks][entries][SCRAMBLES], but for
// those above a diagonal. The controls are nearly collinear, so these products need doubles. All
// the strikes of a smile share them.
template <class Real, int Combinations, int Paired, int Common>
__global__ void common_products(const Table<Real> table, double* out) {
  constexpr int TRIANGLE = Common * (Common + 1) / 2, SINGLES = (Combinations - Paired) * Common;
  constexpr int WARPS = Paired * TRIANGLE + SINGLES, ENTRIES = Paired * Common * Common + SINGLES;
  const int lane = threadIdx.x % SCRAMBLES, warp = int(thread_index() / SCRAMBLES);
  const int block = warp / WARPS, single = warp % WARPS - Paired * TRIANGLE;
  if (block >= table.blocks) return;
  int combination = warp % WARPS / TRIANGLE, row = 0, column = warp % WARPS % TRIANGLE;
  while (column > row) column -= ++row;
  if (single >= 0) combination = Paired + single / Common, row = single % Common, column = 0;
  const int64 scenario = blockIdx.y, length = table.length();
  const double* in = table.wide_columns +
                     (scenario * Combinations + combination) * Common * length +
                     block * table.samples;
  const double *left = in + row * length, *right = in + column * length;
  double sum = 0;
#pragma unroll 8
  for (int sample = lane; sample < int(table.samples); sample += SCRAMBLES) {
    sum = mul_add(left[sample], right[sample], sum);
  }
  out += (scenario * table.blocks + block) * ENTRIES * SCRAMBLES + lane;
  if (single >= 0) {
    out[(Paired * Common * Common + single) * SCRAMBLES] = sum;
  } else {
    out += combination * Common * Common * SCRAMBLES;
    out[(row * Common + column) * SCRAMBLES] = out[(column * Common + row) * SCRAMBLES] = sum;
  }
}

// Black prices are summed in two stages. First a thread takes a *run* of this many samples of one
// scramble, in the precision of the paths. Then the runs are added in doubles. Longer runs would
// leave a small smile too few threads, and shorter ones would take more of the slow FP64.
constexpr int RUN = 12;

// Where a run's sums lie. In float each summand is divided by a power of two, its *unit*, to keep
// it in range. The sums that variances are made of also get a low part, as their digits cancel.
template <class Real, int Combinations, int Paired, int Common, int Black>
struct Layout {
  static constexpr bool NARROW = sizeof(Real) < sizeof(double);
  static constexpr int ROWS = Combinations * Black, WIDTH = Common + Black, LOW_WIDTH = 1 + Black;
  static constexpr int WHOLE_ROWS = Paired * Black, IN_WHOLE_ROWS = WHOLE_ROWS * WIDTH;
  static constexpr int LOWS = IN_WHOLE_ROWS + ROWS - WHOLE_ROWS;
  static constexpr int UNITS = LOWS + WHOLE_ROWS * LOW_WIDTH + ROWS - WHOLE_ROWS;
  static constexpr int SIZE = NARROW ? UNITS + Black : LOWS;

  // The rows of the single combinations have only their first column.
  static RB_INLINE int row(int entry) {
    return entry < IN_WHOLE_ROWS ? entry / WIDTH : WHOLE_ROWS + entry - IN_WHOLE_ROWS;
  }
  static RB_INLINE int column(int entry) { return entry < IN_WHOLE_ROWS ? entry % WIDTH : 0; }
  static RB_INLINE bool has_low(int column) { return NARROW && (column == 0 || column >= Common); }
  static RB_INLINE int low(int row, int column) {
    return LOWS + row + smaller(row, WHOLE_ROWS) * Black + larger(column - Common + 1, 0);
  }
};

// high + low += a * b, with the rounding of both the product and the sum kept in `low`.
template <class Real>
RB_INLINE void add_exactly(Real& high, Real& low, Real a, Real b) {
  const Real product = a * b, sum = high + product, taken = sum - high;
  low += mul_add(a, b, -product) + ((high - (sum - taken)) + (product - taken));
  high = sum;
}

// The binary logarithm of a bound on the price, good to a modest factor.
template <class Real>
RB_INLINE Real order_of(const Lognormal<Real>& path, const Strike<Real>& option) {
  const Real out = mul_add(Real(-0.5), path.deviation, -option.side * moneyness(path, option));
  const Real z = at_least(out, 0), most = option.side > 0 ? path.log_spot : option.log_strike;
  return Real(LOG2_E) * mul_add(Real(-0.5) * z, z, most);
}

template <class Real>
RB_INLINE Power<Real, Real> exp2_in_range(Real x) {
  return exp2_parts<Real>(at_most(x, Format<Real>::bias));
}

// The part of a price above its floor, times 2^shift.
template <class Real>
RB_INLINE Real above_floor(const Price<Real>& price, Real shift) {
  const Power<Real, Real> density = exp2_in_range(price.exponent + shift);
  return mul_add(price.scale, density.excess, price.scale) * density.power;
}

template <class Real, int Black>
struct Options {
  int64 count;
  const int64* scenarios;
  const double* log_strikes;
  const double* centres[Black];  // their variances: [scenarios][grids][blocks]
};

// A thread for each scramble of each option, with neighbouring options together, as they read the
// same paths. blockIdx.y counts the runs of all blocks. Writes
// out[blocks][runs][options][Layout::SIZE][SCRAMBLES].
template <class Real, int Combinations, int Paired, int Common, int Black, int Grids, bool Centred>
__global__ void black_products(const Table<Real> table, const Options<Real, Black> options,
                               int64 runs, Real* out) {
  using At = Layout<Real, Combinations, Paired, Common, Black>;
  const int lane = threadIdx.x % SCRAMBLES, option = int(thread_index() / SCRAMBLES);
  if (option >= options.count) return;
  const int block = blockIdx.y / int(runs), run = blockIdx.y % int(runs), legs = int(table.legs);
  const int first = block * int(table.samples) + run * RUN * SCRAMBLES + lane;
  const int stop = smaller(first + RUN * SCRAMBLES, (block + 1) * int(table.samples));
  const int64 scenario = options.scenarios[option], length = table.length();
  // Narrowed first, or the compiler may test the double's sign again for each sample.
  const Strike<Real> strike = out_of_the_money<Real>(Real(options.log_strikes[option]));
  const Ratio<Real>* ratios = table.ratios + scenario * legs * length;
  const Real* columns = table.columns + scenario * Combinations * Common * length;
  const auto paths = [&](int summand, int grid, int leg) {
    return table.paths +
           (((summand * table.scenarios + scenario) * Grids + grid) * legs + leg) * length;
  };

  Price<Real> centres[Black][Grids] = {};
  Real units[Black] = {};  // their binary logarithms
  RB_UNROLL
  for (int summand = 0; summand < Black; ++summand) {
    Real least = -1000, most = -1000;
    RB_UNROLL
    for (int grid = 0; Centred && grid < Grids; ++grid) {
      const double variance =
          options.centres[summand][(scenario * Grids + grid) * table.blocks + block];
      const Lognormal<Real> centre = lognormal(Real(0), Real(variance));
      centres[summand][grid] = black(centre, strike);
      least = larger(least, order_of(centre, strike));
    }
    if constexpr (At::NARROW) {
#pragma unroll 1
      for (int leg = 0; leg < legs; ++leg) {
#pragma unroll 1
        for (int sample = first; sample < stop; sample += SCRAMBLES) {
          Real order = least;
          RB_UNROLL
          for (int grid = 0; grid < Grids; ++grid)
            order = larger(order, order_of(paths(summand, grid, leg)[sample], strike));
          most = larger(most, order + ratios[leg * length + sample].exponent);
        }
      }
      units[summand] = most - split(most).rest;
    }
  }

  Real sums[At::SIZE] = {};
#pragma unroll 1
  for (int sample = first; sample < stop; sample += SCRAMBLES) {
    Real values[Black][Combinations] = {};
#pragma unroll 1
    for (int leg = 0; leg < legs; ++leg) {
      const Ratio<Real> ratio = ratios[leg * length + sample];
      RB_UNROLL
      for (int i = 0; i < Black * Grids; ++i) {
        const int summand = i / Grids, grid = i % Grids;
        const Price<Real> price = black(paths(summand, grid, leg)[sample], strike);
        const Real shift = ratio.exponent - units[summand];
        // Floors can be equal and far above the rest, so they are taken from each other first.
        Real floor = price.floor, rest = above_floor(price, shift);
        if constexpr (Centred) {
          floor -= centres[summand][grid].floor, rest -= above_floor(centres[summand][grid], shift);
        }
        const Real value = mul_add(floor, exp2_in_range(shift).power, rest);
        table.combination(values[summand], scenario, grid, leg, value * ratio.mantissa);
      }
    }
    RB_UNROLL
    for (int i = 0; i < At::LOWS; ++i) {
      const int row = At::row(i), column = At::column(i), combination = row / Black;
      const Real own = values[row % Black][combination];
      const Real other = column == 0 ? 1
                         : column >= Common
                             ? values[larger(column - Common, 0)][combination]
                             : columns[(combination * Common + column) * length + sample];
      if (At::has_low(column)) {
        add_exactly(sums[i], sums[At::NARROW ? At::low(row, column) : 0], own, other);
      } else {
        sums[i] = mul_add(own, other, sums[i]);
      }
    }
  }

  out += (blockIdx.y * options.count + option) * At::SIZE * SCRAMBLES + lane;
  RB_UNROLL
  for (int i = 0; i < At::SIZE; ++i) {
    out[i * SCRAMBLES] = i < At::UNITS ? sums[i] : units[larger(i - At::UNITS, 0)];
  }
}

// Adds the runs in order. blockIdx.y is the block, and there is a thread for each of its entries in
// out[options][blocks][entries][SCRAMBLES].
template <class Real, int Combinations, int Paired, int Common, int Black>
__global__ void add_runs(int64 options, int64 runs, const Real* in, double* out) {
  using At = Layout<Real, Combinations, Paired, Common, Black>;
  const int lane = threadIdx.x % SCRAMBLES, warp = int(thread_index() / SCRAMBLES);
  const int option = warp / At::LOWS, entry = warp % At::LOWS;
  if (option >= options) return;
  const int row = At::row(entry), column = At::column(entry);
  in += (blockIdx.y * runs * options + option) * At::SIZE * SCRAMBLES + lane;
  double sum = 0;
#pragma unroll 4
  for (int run = 0; run < int(runs); ++run, in += options * At::SIZE * SCRAMBLES) {
    if constexpr (At::NARROW) {
      Real exponent = in[(At::UNITS + row % Black) * SCRAMBLES];
      if (column >= Common) exponent += in[(At::UNITS + column - Common) * SCRAMBLES];
      const double unit = exp2_parts<double>(at_most(exponent, 1023)).power;
      sum = mul_add(double(in[entry * SCRAMBLES]), unit, sum);
      if (At::has_low(column))
        sum = mul_add(double(in[At::low(row, column) * SCRAMBLES]), unit, sum);
    } else {
      sum += in[entry * SCRAMBLES];
    }
  }
  out[((int64(option) * gridDim.y + blockIdx.y) * At::LOWS + entry) * SCRAMBLES + lane] = sum;
}

}  // namespace rb
