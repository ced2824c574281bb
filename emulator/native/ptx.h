// What translated PTX is written in. Every register is a u64, and every access is checked.

// PTX's own names for its types.
using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned;
using u64 = unsigned long;
using u128 = unsigned __int128;
using s8 = signed char;
using s16 = short;
using s32 = int;
using s64 = long;
using s128 = __int128;
using b8 = u8;
using b16 = u16;
using b32 = u32;
using b64 = u64;
using pred = u8;
using f32 = float;
using f64 = double;

#define INLINE static inline __attribute__((always_inline))

// ---- The scheduler's interface ----

enum State : u32 { RUNNING, AT_WARP_BARRIER, AT_BLOCK_BARRIER, FINISHED };
enum Access { READ, WRITE, ATOMIC };
enum Error {
  ILLEGAL_ADDRESS = 700,
  ASSERTION = 710,
  ILLEGAL_INSTRUCTION = 715,
  MISALIGNED = 716,
  LAUNCH_FAILED = 719
};
constexpr int ANY_DEVICE = -1;

struct Thread {
  u32 tid[3], index;
  State state;
  u32 resume_at, carry;
  u32 mask, peers;        // the lanes that it waits for, and those of them that came
  u64 offer, offers[32];  // what it gives to its warp, and what it got
};

struct Grid {
  u32 nctaid[3], ntid[3], ctaid[3];
  u64 shared, shared_bytes;
};

extern "C" {
extern Grid grid;
extern Thread* thread;
extern int inexact;
int fesetround(int mode);
[[noreturn]] void fail(Error code, const char* what, u64 detail);
void check_global(u64 address, u32 size, Access access);
void check_shared(u64 address, u32 size, Access access);
void check_generic(u64 address, u32 size, Access access);
void sim_map(u64 address, u64 size, int device);
int sim_launch(void (*run)(void* frame), u64 frame_bytes);
}

INLINE void check_local(u64, u32, Access) {}
INLINE void check_param(u64, u32, Access) {}
INLINE void check_const(u64 address, u32 size, Access access) {
  check_global(address, size, access);
}

INLINE void suspend(State state, u32 mask, u64 offer, u32 resume_at) {
  thread->state = state;
  thread->mask = mask;
  thread->offer = offer;
  thread->resume_at = resume_at;
}

// ---- Registers and memory ----

template <class T>
INLINE T load(u64 address) {
  T value;
  __builtin_memcpy(&value, (void*)address, sizeof value);
  return value;
}

template <class T>
INLINE void store(u64 address, T value) {
  __builtin_memcpy((void*)address, &value, sizeof value);
}

template <class T>
INLINE T as(u64 word) {
  T value;
  __builtin_memcpy(&value, &word, sizeof value);
  return value;
}

// A signed integer is extended, as a load into a wider register would extend it.
template <class T>
INLINE u64 bits(T value) {
  if constexpr (T(0.5) == 0) return value;
  u64 word = 0;
  __builtin_memcpy(&word, &value, sizeof value);
  return word;
}

// ---- Floating point ----

INLINE f32 flush(f32 x) { return __builtin_fabsf(x) < 0x1p-126f ? __builtin_copysignf(0, x) : x; }

// An approximate instruction. If the machine is `inexact` it errs by all that it may, with a sign
// that is a hash of the value. Half an ulp is kept for the rounding, and powers of two stay
// exact, as NVIDIA's own library relies on that.
INLINE f32 approximate(f64 exact, f64 relative, f64 absolute) {
  if (!inexact || !(bits(exact) << 12) || exact != exact) return exact;
  const f64 size = __builtin_fabs(exact);
  const f64 error = __builtin_fmax(relative * size, absolute) - 0x1p-24 * size;
  return bits(exact) * 0x9e3779b97f4a7c15ul >> 63 ? exact + error : exact - error;
}

template <class T>
INLINE T saturate(T x) {
  return x > 0 ? (x < 1 ? x : T(1)) : T(0);
}

template <class T>
INLINE T opaque(T x) {
  volatile T copy = x;
  return copy;
}

// Clamped to the type's range, with 0 for NaN.
template <class T>
INLINE T to_integer(f64 x) {
  const bool is_signed = T(-1) < 0;
  const f64 bound = __builtin_ldexp(1, 8 * sizeof(T) - is_signed);
  const T largest = T(~0ul >> (64 - 8 * sizeof(T) + is_signed));
  if (x != x) return 0;
  return x >= bound ? largest : x <= (is_signed ? -bound : 0) ? T(~largest) : T(x);
}

// ---- Integers. Nothing traps, and shifts past the width are defined. ----

INLINE u64 ones(u64 count) { return count >= 64 ? ~0ul : (1ul << count) - 1; }
INLINE u32 at_most_32(u32 count) { return count > 32 ? 32 : count; }

template <class T>
INLINE T divide(T a, T b) {
  return b == 0 ? T(-1) : T(-1) < 0 && b == T(-1) ? T(-a) : T(a / b);
}

template <class T>
INLINE T remainder_of(T a, T b) {
  return b == 0 ? T(-1) : T(a - divide(a, b) * b);
}

template <class T>
INLINE T shift_left(T a, u32 count) {
  return count >= 8 * sizeof a ? 0 : u64(a) << count;
}

template <class T>
INLINE T shift_right(T a, u32 count) {
  return count >= 8 * sizeof a ? -(a < 0) : a >> count;
}

template <class T>
INLINE u32 leading_zeros(T a) {
  return a ? __builtin_clzl(a) - (64 - 8 * sizeof a) : 8 * sizeof a;
}

template <class T>
INLINE T reverse_bits(T a) {
  T reversed = 0;
  for (u32 bit = 0; bit < 8 * sizeof a; ++bit) reversed = reversed << 1 | (a >> bit & 1);
  return reversed;
}

template <class T>
INLINE T extract_bits(T a, u8 start, u8 count) {
  if (count == 0) return 0;
  const u64 field = u64(s128(a) >> (start > 64 ? 64 : start)) & ones(count);
  const bool negative = T(-1) < 0 && count < 64 && field >> (count - 1);
  return negative ? field | ~ones(count) : field;
}

template <class T>
INLINE T insert_bits(T field, T into, u8 start, u8 count) {
  const u64 mask = shift_left(ones(count), start);
  return (into & ~mask) | (shift_left(u64(field), start) & mask);
}

INLINE u32 permute_bytes(u32 low, u32 high, u32 selectors) {
  const u64 bytes = u64(high) << 32 | low;
  u32 result = 0;
  for (int place = 0; place < 4; ++place) {
    const u32 selector = selectors >> 4 * place & 15, byte = bytes >> 8 * (selector & 7) & 255;
    result |= (selector & 8 ? (byte & 128 ? 255 : 0) : byte) << 8 * place;
  }
  return result;
}

INLINE u32 logic_table(u32 a, u32 b, u32 c, u32 table) {
  u32 result = 0;
  for (int row = 0; row < 8; ++row) {
    if (table >> row & 1) result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
  }
  return result;
}

// ---- Warps ----

// `mode` is the first letter of up, down, bfly or idx.
INLINE u64 shuffle(char mode, u32 offset, u32 control, u64& in_range) {
  const int lane = thread->index & 31, segment = control >> 8 & 31, step = offset & 31;
  const int bound = (lane & segment) | (control & 31 & ~segment);
  int source = mode == 'u'   ? lane - step
               : mode == 'd' ? lane + step
               : mode == 'b' ? lane ^ step
                             : (lane & segment) | (step & ~segment);
  in_range = mode == 'u' ? source >= bound : source <= bound;
  if (!in_range) source = lane;
  // A lane that is absent gives anything on hardware, so here it gives NaN.
  return thread->peers >> source & 1 ? thread->offers[source] : 0xffffffff;
}

INLINE u32 ballot() {
  u32 votes = 0;
  for (int lane = 0; lane < 32; ++lane) votes |= u32(thread->offers[lane] != 0) << lane;
  return votes & thread->peers;
}
