// Threads that live for one call. A pool would start sooner, but would not survive a fork.
#pragma once
#include <pthread.h>

#include "lanes.h"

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
  const auto run = [](void* given) -> void* {
    [[maybe_unused]] FlushSubnormals flush;
    (*static_cast<Work*>(given))();
    return nullptr;
  };
  pthread_t helpers[MOST_HELPERS];
  int started = 0;
  while (started < smaller<int64>(threads - 1, MOST_HELPERS) &&
         pthread_create(&helpers[started], nullptr, run, &work) == 0) {
    ++started;
  }
  run(&work);
  while (started) pthread_join(helpers[--started], nullptr);
}

}  // namespace rb
