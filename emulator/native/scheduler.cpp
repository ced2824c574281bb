// Runs a grid one thread at a time, and checks every access that the threads make.
#include <sys/mman.h>

#include <cstdio>
#include <cstring>
#include <map>
#include <set>
#include <tuple>
#include <vector>

#include "ptx.h"

Grid grid;
Thread* thread;
int inexact;

namespace {

constexpr u64 SHARED_CAPACITY = 1 << 16, STACK_REACH = 1 << 20;

struct Allocation {
  u64 start, end;
  int device;
};

// Never destroyed, as CuPy frees memory while the process ends.
auto& allocations = *new std::map<u64, Allocation>;
Allocation recent;
int current_device;
bool reversed;
char last_error[256];
std::vector<char> frames;

// Two accesses to a byte of shared memory race unless a barrier that both threads passed lies
// between them. An epoch is a count of barriers.
struct Touch {
  u64 block_epoch, warp_epoch;
  u32 thread;
};
u64 block_epoch, warp_epochs[32];
Touch writes[SHARED_CAPACITY], reads[SHARED_CAPACITY];

bool races_with(const Touch& earlier) {
  if (earlier.block_epoch != block_epoch || earlier.thread == thread->index) return false;
  const u32 warp = thread->index / 32;
  return earlier.thread / 32 != warp || earlier.warp_epoch == warp_epochs[warp];
}

// A warp's stores go to memory in sectors of 32 bytes. The lanes are taken to make their first
// stores together, then their second, and so on.
bool counts_sectors;
u64 sectors_stored;
u32 stores_made[1024];
std::set<std::tuple<u32, u32, u64>> sectors_of_block;

void count_sector(u64 address) {
  const u32 store = stores_made[thread->index]++;
  sectors_stored += sectors_of_block.insert({thread->index / 32, store, address / 32}).second;
}

const Allocation* find_allocation(u64 address, u64 size) {
  if (address < recent.start || address >= recent.end) {
    auto after = allocations.upper_bound(address);
    if (after == allocations.begin()) return nullptr;
    recent = (--after)->second;
  }
  return address < recent.end && address + size <= recent.end ? &recent : nullptr;
}

// Releases the lanes that `waiting` waits for, if all of them have come or finished.
bool release_warp(std::vector<Thread>& threads, Thread& waiting) {
  thread = &waiting;
  if (!(waiting.mask >> waiting.index % 32 & 1)) {
    fail(ILLEGAL_INSTRUCTION, "a lane is not in its own mask", waiting.mask);
  }
  Thread* warp = &threads[waiting.index / 32 * 32];
  const u32 lanes = std::min<u64>(32, threads.data() + threads.size() - warp);
  u32 peers = 0;
  for (u32 lane = 0; lane < lanes; ++lane) {
    if (!(waiting.mask >> lane & 1) || warp[lane].state == FINISHED) continue;
    if (warp[lane].state != AT_WARP_BARRIER) return false;
    peers |= 1u << lane;
  }
  ++warp_epochs[waiting.index / 32];
  for (u32 lane = 0; lane < lanes; ++lane) {
    if (!(peers >> lane & 1)) continue;
    warp[lane].state = RUNNING;
    warp[lane].peers = peers;
    for (u32 other = 0; other < lanes; ++other) warp[lane].offers[other] = warp[other].offer;
  }
  return true;
}

// Releases the block's barrier. Returns false if every thread has finished.
bool release_block(std::vector<Thread>& threads) {
  u32 barrier = 0;
  for (Thread& each : threads) {
    if (each.state == FINISHED) continue;
    thread = &each;
    if (each.state != AT_BLOCK_BARRIER) fail(LAUNCH_FAILED, "deadlock at a barrier", 0);
    if (barrier && barrier != each.resume_at) fail(LAUNCH_FAILED, "divergent __syncthreads", 0);
    barrier = each.resume_at;
    each.state = RUNNING;
  }
  ++block_epoch;
  return barrier != 0;
}

void run_block(std::vector<Thread>& threads, void (*run)(void*), u64 frame_bytes) {
  memset((void*)grid.shared, 0xFF, grid.shared_bytes);  // fresh memory reads as NaN
  for (Thread& each : threads) each.state = RUNNING, each.resume_at = stores_made[each.index] = 0;
  sectors_of_block.clear();
  for (bool alive = true; alive;) {
    for (u64 turn = 0; turn < threads.size(); ++turn) {
      thread = &threads[reversed ? threads.size() - 1 - turn : turn];
      if (thread->state != RUNNING) continue;
      thread->state = FINISHED;  // unless it suspends itself
      run(frames.data() + thread->index * frame_bytes);
    }
    bool released = false;
    for (Thread& each : threads) {
      if (each.state == AT_WARP_BARRIER) released |= release_warp(threads, each);
    }
    alive = released || release_block(threads);
  }
}

void unravel(u64 index, const u32* shape, u32* coordinates) {
  for (int axis = 0; axis < 3; index /= shape[axis++]) coordinates[axis] = index % shape[axis];
}

}  // namespace

extern "C" {

void fail(Error code, const char* what, u64 detail) {
  snprintf(last_error, sizeof last_error, "%s (%#lx) in block %u,%u, thread %u", what, detail,
           grid.ctaid[0], grid.ctaid[1], thread->index);
  throw code;
}

void check_global(u64 address, u32 size, Access access) {
  if (counts_sectors && access == WRITE) count_sector(address);
  const Allocation* found = find_allocation(address, size);
  if (!found) fail(ILLEGAL_ADDRESS, "global access out of bounds", address);
  if (found->device != current_device && found->device != ANY_DEVICE) {
    fail(ILLEGAL_ADDRESS, "access to another device's memory", address);
  }
  if (address & (size - 1)) fail(MISALIGNED, "misaligned address", address);
}

void check_shared(u64 address, u32 size, Access access) {
  const u64 offset = address - grid.shared;
  if (offset >= grid.shared_bytes || offset + size > grid.shared_bytes) {
    fail(ILLEGAL_ADDRESS, "shared access out of bounds", offset);
  }
  if (address & (size - 1)) fail(MISALIGNED, "misaligned address", offset);
  if (access == ATOMIC) return;
  const Touch now = {block_epoch, warp_epochs[thread->index / 32], thread->index};
  for (u64 byte = offset; byte < offset + size; ++byte) {
    const bool other_read = races_with(reads[byte]);
    if (races_with(writes[byte]) || (access == WRITE && other_read)) {
      fail(LAUNCH_FAILED, "shared-memory race", byte);
    }
    // Another thread's read is kept, so that this thread's later write still meets it.
    if (access == WRITE) writes[byte] = now;
    if (access == READ && !other_read) reads[byte] = now;
  }
}

// A generic address is in shared memory, in a thread's frame, or else in global memory.
void check_generic(u64 address, u32 size, Access access) {
  if (address - grid.shared < SHARED_CAPACITY) return check_shared(address, size, access);
  const bool in_frame = address - u64(frames.data()) < frames.size();
  if (!in_frame && address - u64(&address) > STACK_REACH) check_global(address, size, access);
}

const char* sim_last_error() { return last_error; }

// Turns the count on or off, and returns what it was.
u64 sim_count_sectors(int is_on) {
  const u64 counted = sectors_stored;
  counts_sectors = is_on, sectors_stored = 0;
  return counted;
}

// A size of 0 forgets the allocation.
void sim_map(u64 address, u64 size, int device) {
  allocations.erase(address);
  if (size) allocations[address] = {address, address + size, device};
  recent = {};
}

int sim_owns(u64 address, u64 size) { return find_allocation(address, size) != nullptr; }

// `shape` is the grid's three sizes, then the block's.
void sim_configure(const u32* shape, int shared_bytes, int device, int reverse, int errs) {
  if (!grid.shared) {  // PTX keeps shared addresses in 32 bits
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT;
    grid.shared = u64(mmap(nullptr, SHARED_CAPACITY, PROT_READ | PROT_WRITE, flags, -1, 0));
  }
  memcpy(grid.nctaid, shape, sizeof grid.nctaid);
  memcpy(grid.ntid, shape + 3, sizeof grid.ntid);
  grid.shared_bytes = shared_bytes;
  current_device = device;
  reversed = reverse;
  inexact = errs;
}

// `frame_bytes` is 0 for a kernel that never waits, and so keeps nothing between turns.
int sim_launch(void (*run)(void*), u64 frame_bytes) {
  std::vector<Thread> threads(grid.ntid[0] * grid.ntid[1] * grid.ntid[2]);
  for (u32 index = 0; index < threads.size(); ++index) {
    threads[index].index = index;
    unravel(index, grid.ntid, threads[index].tid);
  }
  frames.assign(threads.size() * frame_bytes, -1);
  const u64 blocks = u64(grid.nctaid[0]) * grid.nctaid[1] * grid.nctaid[2];
  try {
    for (u64 turn = 0; turn < blocks; ++turn) {
      unravel(reversed ? blocks - 1 - turn : turn, grid.nctaid, grid.ctaid);
      ++block_epoch;
      run_block(threads, run, frame_bytes);
    }
  } catch (Error code) {
    fesetround(0);
    return code;
  }
  return 0;
}

}  // extern "C"
