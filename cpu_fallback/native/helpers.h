// Threads that live for one call. A pool would start sooner, but would not survive a fork.
#pragma once
#include "lanes.h"
#include "system.h"

namespace rb {

// Hands out the numbers from 0 up, each to one thread.
class Tickets {
 public:
  int64 take() { return __atomic_fetch_add(&next_, 1, __ATOMIC_RELAXED); }

 private:
  int64 next_ = 0;
};

// Calls `work` on this thread and on up to `threads - 1` others: as many as can be started.
template <class Work>
void with_helpers(int64 threads, Work work) {
  constexpr int MOST_HELPERS = 63;
  auto run = [&] {
    [[maybe_unused]] FlushSubnormals flush;
    work();
  };
  Thread helpers[MOST_HELPERS];
  int started = 0;
  while (started < smaller<int64>(threads - 1, MOST_HELPERS) && helpers[started].start(run)) {
    ++started;
  }
  run();
  while (started) helpers[--started].join();
}

}  // namespace rb
