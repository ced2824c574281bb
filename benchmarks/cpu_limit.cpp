// The two instruments of cpu_limit.py, for Linux on x86-64.
#include <signal.h>
#include <ucontext.h>

static long long* next_address;
static long long* last_address;

static void note_address(int, siginfo_t*, void* context) {
  if (next_address == last_address) return;
  *next_address++ = static_cast<ucontext_t*>(context)->uc_mcontext.gregs[REG_RIP];
}

// Calls function(bytes, task) with the trap flag set, so that the processor stops at every
// instruction. Returns how many addresses it wrote.
extern "C" long long trace(int (*function)(int, void*), int bytes, void* task, long long* addresses,
                           long long room) {
  next_address = addresses, last_address = addresses + room;
  struct sigaction ours = {}, theirs;
  ours.sa_sigaction = note_address, ours.sa_flags = SA_SIGINFO;
  sigaction(SIGTRAP, &ours, &theirs);
  asm volatile("pushfq; orq $0x100, (%%rsp); popfq" ::: "memory");
  function(bytes, task);
  asm volatile("pushfq; andq $~0x100, (%%rsp); popfq" ::: "memory");
  sigaction(SIGTRAP, &theirs, nullptr);
  return next_address - addresses;
}

// Twelve independent fused multiply-adds a round, on the register family VECTOR: zmm or ymm.
extern "C" void multiply_adds(long long rounds) {
  asm volatile("vzeroall");
  for (; rounds; --rounds) {
    asm volatile(
        ".irp i, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11\n"
        "vfmadd231ps %" VECTOR "14, %" VECTOR "15, %" VECTOR
        "\\i\n"
        ".endr");
  }
  asm volatile("vzeroall");
}
