// Black prices of many paths at many strikes, summed as they are made.
#pragma once
#include "black.h"
#include "lanes.h"

namespace rb {

constexpr int MAX_TERMS = 8;

// Mirrored in library.py.
struct BlackTerm {
  const double* log_spot;         // [scenarios][legs][blocks][samples]
  const double* variance;         // [scenarios][legs][blocks][samples]
  const double* centre_variance;  // [scenarios][blocks]
};

// Mirrored in library.py.
struct BlackTask {
  int64 terms, legs, blocks, samples, options;
  const BlackTerm* term;      // [terms]
  const int64* scenarios;     // [options], with equal values together
  const double* log_strikes;  // [options]
  double* sums;               // [blocks][options][terms + 1][terms + 1], which must start at zero
};

// One block of one scenario, for the options that belong to it.
template <class Real>
class BlackBlock {
 public:
  BlackBlock(const BlackTask& task, int64 block, int64 first_option, int options)
      : task_(task), block_(block), scenario_(task.scenarios[first_option]), options_(options),
        size_(task.terms + 1),
        sums_(task.sums + (block * task.options + first_option) * size_ * size_) {
    for (int option = 0; option < options; ++option) {
      strikes_[option] = out_of_the_money<Real>(task.log_strikes[first_option + option]);
      for (int term = 0; term < task.terms; ++term) {
        const double variance = task.term[term].centre_variance[scenario_ * task.blocks + block];
        centres_[option][term] = black(lognormal<Real>(0, variance), strikes_[option]);
      }
    }
  }

  static constexpr int MAX_OPTIONS = 128;

  void run() {
    for (int64 offset = 0; offset < task_.samples; offset += TILE) {
      const int lanes = int(smaller<int64>(TILE, task_.samples - offset));
      load(offset, lanes);
      for (int option = 0; option < options_; ++option) {
        for (int term = 0; term < task_.terms; ++term) price(option, term, lanes);
        add_products(sums_ + option * size_ * size_);
      }
    }
  }

 private:
  static constexpr int TILE = 2 * LANES;

  struct Leg {
    alignas(64) double spot[TILE];
    alignas(64) Real log_spot[TILE], deviation[TILE], inverse_deviation[TILE];
  };

  void load(int64 offset, int lanes) {
    for (int lane = 0; lane < TILE; ++lane) values_[0][lane] = lane < lanes ? 1 : 0;
    for (int term = 0; term < task_.terms; ++term) {
      for (double& value : values_[term + 1]) value = 0;
      for (int leg = 0; leg < task_.legs; ++leg) {
        const int64 row = (scenario_ * task_.legs + leg) * task_.blocks + block_;
        const double* log_spot = task_.term[term].log_spot + row * task_.samples + offset;
        const double* variance = task_.term[term].variance + row * task_.samples + offset;
        Leg& out = legs_[term][leg];
        RB_VECTORISE
        for (int lane = 0; lane < lanes; ++lane) {
          const Lognormal<Real> path = lognormal<Real>(log_spot[lane], variance[lane]);
          out.spot[lane] = path.spot;
          out.log_spot[lane] = path.log_spot;
          out.deviation[lane] = path.deviation;
          out.inverse_deviation[lane] = path.inverse_deviation;
        }
      }
    }
  }

  // A sample is the mean over the legs, less the term's centre.
  void price(int option, int term, int lanes) {
    const Strike<Real> strike = strikes_[option];
    const double share = 1.0 / double(task_.legs), centre = centres_[option][term];
    double* values = values_[term + 1];
    for (int lane = 0; lane < lanes; ++lane) values[lane] = -centre;
    for (int leg = 0; leg < task_.legs; ++leg) {
      const Leg& in = legs_[term][leg];
      RB_VECTORISE
      for (int lane = 0; lane < lanes; ++lane) {
        const Lognormal<Real> path = {in.spot[lane], in.log_spot[lane], in.deviation[lane],
                                      in.inverse_deviation[lane]};
        values[lane] = mul_add(share, black(path, strike), values[lane]);
      }
    }
  }

  void add_products(double* sums) const {
    for (int i = 0; i < size_; ++i) {
      for (int j = i; j < size_; ++j) {
        sums[j * size_ + i] = sums[i * size_ + j] += dot(values_[i], values_[j]);
      }
    }
  }

  // In a written-out order: the compiler may not reorder a sum to vectorise it.
  static RB_INLINE double dot(const double* a, const double* b) {
    using Eight = double __attribute__((vector_size(64), may_alias));
    Eight sum = {};
    for (int lane = 0; lane < TILE; lane += 8) {
      sum += *reinterpret_cast<const Eight*>(a + lane) * *reinterpret_cast<const Eight*>(b + lane);
    }
    return ((sum[0] + sum[4]) + (sum[2] + sum[6])) + ((sum[1] + sum[5]) + (sum[3] + sum[7]));
  }

  const BlackTask& task_;
  const int64 block_, scenario_;
  const int options_;
  const int64 size_;
  double* const sums_;
  Strike<Real> strikes_[MAX_OPTIONS];
  double centres_[MAX_OPTIONS][MAX_TERMS];
  Leg legs_[MAX_TERMS][2];
  alignas(64) double values_[MAX_TERMS + 1][TILE];  // the constant 1, then each term
};

template <class Real>
void black_sums(const BlackTask& task) {
  for (int64 first = 0; first < task.options;) {
    int count = 1;
    while (first + count < task.options && count < BlackBlock<Real>::MAX_OPTIONS &&
           task.scenarios[first + count] == task.scenarios[first]) {
      ++count;
    }
    for (int64 block = 0; block < task.blocks; ++block) {
      BlackBlock<Real>(task, block, first, count).run();
    }
    first += count;
  }
}

}  // namespace rb
