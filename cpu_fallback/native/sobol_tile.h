// Brownian increments from scrambled Sobol points, for a tile of samples.
#pragma once
#include "lanes.h"
#include "normals.h"
#include "sobol.h"
#include "tasks.h"

namespace rb {

// The tile must begin at a whole point: its lanes are then every scramble of a few points.
template <class Real>
class SobolTile {
 public:
  explicit SobolTile(const PathTask& task)
      : task_(task), keys_(task.coordinates), points_(POINTS * task.coordinates) {
    for (int64 dimension = 0; ready() && dimension < task.coordinates; ++dimension) {
      RB_VECTORISE
      for (int lane = 0; lane < SCRAMBLES; ++lane) {
        const ScrambleKey key = scramble_key(task.seed, lane, uint32(dimension));
        keys_[dimension][0][lane] = key.shift;
        keys_[dimension][1][lane] = key.odd;
        keys_[dimension][2][lane] = key.even;
      }
    }
  }

  bool ready() const { return keys_ && points_; }

  void fill(uint64 first_sample, Real (*increments)[LANES], Real (*residuals)[LANES],
            Real* terminal) {
    const int64 steps = task_.grid[0].steps;
    for (int point = 0; point < POINTS; ++point) {
      find_point(uint32(first_sample / SCRAMBLES + point), points_ + point * task_.coordinates);
    }
    alignas(64) Real normals[LANES];
    draw(0, normals);
    for (int lane = 0; lane < LANES; ++lane) {
      terminal[lane] = increments[0][lane] = Real(task_.spreads[0]) * normals[lane];
    }
    for (int64 dimension = 1; dimension < steps; ++dimension) {
      draw(dimension, normals);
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
    for (int64 dimension = steps; dimension < task_.coordinates; ++dimension) {
      draw(dimension, residuals[dimension - steps]);
    }
  }

 private:
  static constexpr int POINTS = LANES / SCRAMBLES;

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

  RB_INLINE void draw(int64 dimension, Real* normals) const {
    const auto& key = keys_[dimension];
    alignas(64) uint32 words[LANES];
    for (int point = 0; point < POINTS; ++point) {
      const uint32 coordinate = points_[point * task_.coordinates + dimension];
      RB_VECTORISE
      for (int lane = 0; lane < SCRAMBLES; ++lane) {
        words[point * SCRAMBLES + lane] =
            scramble(coordinate, {key[0][lane], key[1][lane], key[2][lane]});
      }
    }
    RB_VECTORISE
    for (int lane = 0; lane < LANES; ++lane) normals[lane] = normal_quantile<Real>(words[lane]);
  }

  const PathTask& task_;
  const Buffer<uint32[3][SCRAMBLES]> keys_;
  const Buffer<uint32> points_;
};

}  // namespace rb
