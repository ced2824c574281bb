// Brownian increments for a tile of samples, from scrambled Sobol points or from Philox.
#pragma once
#include "lanes.h"
#include "normals.h"
#include "random_tile.h"
#include "sobol.h"
#include "tasks.h"

namespace rb {

// x86 can look up the reverse of every four bits at once, which GCC does not find by itself.
RB_INLINE void reverse_all(uint32 (&words)[LANES]) {
#if defined(__AVX2__)
  const auto look_up = [](Elements table, Elements places) {
#if defined(__AVX512F__)
    return Elements(_mm512_shuffle_epi8(__m512i(table), __m512i(places)));
#else
    return Elements(_mm256_shuffle_epi8(__m256i(table), __m256i(places)));
#endif
  };
  Elements reversed_bytes, reversed_nibbles;
  for (int i = 0; i < VECTOR_BYTES / 8; ++i) {
    reversed_bytes[i] = i % 2 ? 0x0C0D0E0F08090A0B : 0x0405060700010203;
    reversed_nibbles[i] = i % 2 ? 0x0F070B030D050901 : 0x0E060A020C040800;
  }
  constexpr uint64 LOW_NIBBLES = 0x0F0F0F0F0F0F0F0F;
  for (int lane = 0; lane < LANES; lane += VECTOR_BYTES / 4) {
    Elements bytes;
    __builtin_memcpy(&bytes, words + lane, sizeof bytes);
    bytes = look_up(bytes, reversed_bytes);
    bytes = look_up(reversed_nibbles << 4, bytes & LOW_NIBBLES) |
            look_up(reversed_nibbles, bytes >> 4 & LOW_NIBBLES);
    __builtin_memcpy(words + lane, &bytes, sizeof bytes);
  }
#else
  for (uint32& word : words) word = reverse_bits(word);
#endif
}

// The tile must begin at a whole point: its lanes are then every scramble of a few points.
template <class Real>
class SobolTile {
 public:
  explicit SobolTile(const NoiseTask& task)
      : task_(task), keys_(task.coordinates), points_(POINTS * task.coordinates) {
    for (int64 dimension = 0; ready() && dimension < task.coordinates; ++dimension) {
      alignas(64) uint32 words[4][SCRAMBLES];
      fill_words(task.seed, SCRAMBLE_STREAM, 0, uint32(dimension), words);
      RB_VECTORISE
      for (int lane = 0; lane < SCRAMBLES; ++lane) {
        const ScrambleKey key = scramble_key({words[0][lane], words[1][lane], words[2][lane], 0});
        keys_[dimension][0][lane] = key.shift;
        keys_[dimension][1][lane] = key.odd;
        keys_[dimension][2][lane] = key.even;
      }
    }
  }

  bool ready() const { return keys_ && points_; }

  void fill(uint64 first_sample, Real (*increments)[LANES], Real (*residuals)[LANES],
            Real* terminal) {
    const int64 steps = task_.steps;
    for (int point = 0; point < POINTS; ++point) {
      find_point(uint32(first_sample / SCRAMBLES + point), points_ + point * task_.coordinates);
    }
    alignas(64) Real normals[RUN][LANES];
    for (int64 first = 0; first < steps; first += RUN) {
      const int count = int(smaller<int64>(RUN, steps - first));
      draw(first, count, normals);
      for (int i = 0; i < count; ++i) {
        if (first + i == 0) {
          start(normals[i], increments[0], terminal);
        } else {
          split(first + i, normals[i], increments);
        }
      }
    }
    for (int64 first = steps; first < task_.coordinates; first += RUN) {
      draw(first, int(smaller<int64>(RUN, task_.coordinates - first)), &residuals[first - steps]);
    }
  }

 private:
  static constexpr int POINTS = LANES / SCRAMBLES;
  static constexpr int RUN = 8;  // dimensions that go through each loop of `draw` together

  void start(const Real* normals, Real* sums, Real* terminal) const {
    for (int lane = 0; lane < LANES; ++lane) {
      terminal[lane] = sums[lane] = Real(task_.spreads[0]) * normals[lane];
    }
  }

  void split(int64 dimension, const Real* normals, Real (*increments)[LANES]) const {
    const Real share = Real(task_.shares[dimension]), spread = Real(task_.spreads[dimension]);
    Real* left = increments[task_.lefts[dimension]];
    Real* right = increments[task_.rights[dimension]];
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) {
      const Halves<Real> halves = bridge_split(left[lane], share, spread, normals[lane]);
      left[lane] = halves.left;
      right[lane] = halves.right;
    }
  }

  // sobol_coordinate for every dimension at once.
  void find_point(uint32 point, uint32* out) const {
    const int64 count = task_.coordinates;
    for (int64 dimension = 0; dimension < count; ++dimension) out[dimension] = 0;
    for (const uint32* row = task_.directions; point; point >>= 1, row += count) {
      if (!(point & 1)) continue;
      RB_VECTORISE
      for (int64 dimension = 0; dimension < count; ++dimension) out[dimension] ^= row[dimension];
    }
  }

  void draw(int64 first, int count, Real (*normals)[LANES]) const {
    alignas(64) uint32 words[RUN][LANES];
    alignas(64) Real depths[RUN][LANES];
    for (int i = 0; i < count; ++i) {
      const auto& key = keys_[first + i];
      for (int point = 0; point < POINTS; ++point) {
        const uint32 coordinate = points_[point * task_.coordinates + first + i];
        RB_VECTORISE
        for (int lane = 0; lane < SCRAMBLES; ++lane) {
          words[i][point * SCRAMBLES + lane] =
              scramble_reversed(coordinate, {key[0][lane], key[1][lane], key[2][lane]});
        }
      }
      reverse_all(words[i]);
    }
    for (int i = 0; i < count; ++i) {
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        const QuantileArguments<Real> at = quantile_arguments<Real>(words[i][lane]);
        normals[i][lane] = at.x;
        depths[i][lane] = at.depth;
      }
    }
    for (int i = 0; i < count; ++i) {
      RB_VECTORISE
      for (int lane = 0; lane < LANES; ++lane) {
        normals[i][lane] = quantile_at<Real>({normals[i][lane], depths[i][lane]});
      }
    }
  }

  const NoiseTask& task_;
  const Buffer<uint32[3][SCRAMBLES]> keys_;
  const Buffer<uint32> points_;
};

// All the normals of a tile, from either source.
template <class Real>
class NormalTile {
 public:
  const Buffer<Real[LANES]> first, second;  // z and u, by step
  Real terminal[LANES];                     // with Sobol points, the sum of z

  explicit NormalTile(const NoiseTask& task)
      : first(task.steps + 1), second(task.steps + 1), task_(task), sobol_(task) {}

  bool ready() const { return first && second && sobol_.ready(); }

  void fill(uint64 first_sample, bool needs_second = true) {
    if (task_.directions) return sobol_.fill(first_sample, first, second, terminal);
    (needs_second ? fill_normals<Real>
                  : fill_normals<Real, false>)(task_.seed, uint32(task_.stream), first_sample, 0,
                                               int(task_.steps), first, second);
  }

 private:
  const NoiseTask& task_;
  SobolTile<Real> sobol_;
};

// Returns false if there was not enough memory.
template <class Real>
bool increments(const NoiseTask& task, uint64 first_sample, int64 samples, Real* out) {
  NormalTile<Real> normals(task);
  for (int64 offset = 0; normals.ready() && offset < samples; offset += LANES) {
    normals.fill(first_sample + offset, false);
    for (int lane = 0; lane < smaller<int64>(LANES, samples - offset); ++lane) {
      for (int64 step = 0; step < task.steps; ++step) *out++ = normals.first[step][lane];
    }
  }
  return normals.ready();
}

}  // namespace rb
