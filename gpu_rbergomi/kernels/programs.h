// Runs a payoff's program on `Width` paths at once. backends/programs.py says what the
// instructions mean, and cpu_fallback/numpy_payoffs.py is the twin that checks this.
#pragma once

#include "elementary.h"

namespace rb {

[[maybe_unused]] constexpr int MOST_REGISTERS = 64, MOST_OUTPUTS = 32;

// clang-format off
enum class Op {
  LOAD, SPOT, PAID, FILL, OUT, WHERE, ABS, SQRT, EXP, LOG,
  ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM,
  LESS, LESS_EQUAL, GREATER, GREATER_EQUAL, EQUAL, NOT_EQUAL
};
// clang-format on

struct Instruction {
  int32 op_and_target, a, b, c;
};

template <class Real>
struct Program {
  const Instruction* code;
  int instructions;
  const Real *numbers, *factors;
};

// A user's payoff may take these of any number, so they end as NumPy's do: in NaN or infinity.
template <class Real>
RB_INLINE Real infinity() {
  using Bits = typename Format<Real>::Bits;
  return from_bits(Bits(2 * Format<Real>::bias + 1) << Format<Real>::mantissa);
}

template <class Real>
RB_INLINE Real not_a_number() {
  return from_bits(~to_bits(Real(0)) >> 1);
}

template <class Real>
RB_INLINE Real any_root(Real x) {
  const Real root = square_root(x);
  return x < 0 ? not_a_number<Real>() : root;
}

template <class Real>
RB_INLINE Real any_exponential(Real x) {
  const Real root = exponential(Real(0.5) * x);
  return x == x ? root * root : x;
}

// A card's own logarithm is too coarse near 1 for a day's return, so this takes the polynomial.
template <class Real>
RB_INLINE Real any_logarithm(Real x) {
  const Real inside = Real(LN_2) * binary_logarithm<Real>(x);
  const Real at_zero = x == 0 ? -infinity<Real>() : not_a_number<Real>();
  const Real positive = x < infinity<Real>() ? inside : x;
  return x > 0 ? positive : at_zero;
}

// One instruction, on every path. NVRTC would take a generic lambda for a function of the host.
template <class Real, int Width>
struct Step {
  const Instruction now;
  Real (*const registers)[Width];
  const Real* const numbers;

  RB_INLINE Real* target() const { return registers[now.op_and_target >> 8]; }

  template <class Value>
  RB_INLINE void each(Value value) const {
    Real* const to = target();
    RB_VECTORISE
    for (int i = 0; i < Width; ++i) to[i] = value(i);
  }

  template <class Function>
  RB_INLINE void of_one(Function function) const {
    const Real* a = registers[now.a];
    each([&](int i) RB_ALWAYS_INLINE { return function(a[i]); });
  }

  template <class Function>
  RB_INLINE void of_two(Function function) const {
    const Real* a = registers[now.a];
    if (now.b < 0) {
      const Real b = numbers[~now.b];
      each([&](int i) RB_ALWAYS_INLINE { return function(a[i], b); });
    } else {
      const Real* b = registers[now.b];
      each([&](int i) RB_ALWAYS_INLINE { return function(a[i], b[i]); });
    }
  }
};

// `paths` has `load(plane, asset, factor, to)`, `load_paid(to)` and `put(output, values)`.
template <class Real, int Width, class Paths>
RB_INLINE void run_program(const Program<Real> program, Real (*registers)[Width], Paths& paths) {
  for (int place = 0; place < program.instructions; ++place) {
    const Instruction now = program.code[place];
    const Step<Real, Width> step{now, registers, program.numbers};
    Real* const to = step.target();
    const auto flag = [](bool is_true) { return is_true ? Real(1) : Real(0); };
    // clang-format off
    switch (Op(now.op_and_target & 255)) {
      case Op::LOAD: paths.load(now.a, now.b, Real(1), to); break;
      case Op::SPOT: paths.load(now.a, now.b, program.factors[now.c], to); break;
      case Op::PAID: paths.load_paid(to); break;
      case Op::FILL: step.each([number = program.numbers[now.a]](int) { return number; }); break;
      case Op::OUT: paths.put(now.b, registers[now.a]); break;
      case Op::WHERE:
        step.each([a = registers[now.a], b = registers[now.b], c = registers[now.c]](int i) {
          const Real chosen = b[i], other = c[i];
          return a[i] != 0 ? chosen : other;
        });
        break;
      case Op::ABS: step.of_one([](Real a) { return magnitude(a); }); break;
      case Op::SQRT: step.of_one([](Real a) RB_ALWAYS_INLINE { return any_root(a); }); break;
      case Op::EXP:
        step.of_one([](Real a) RB_ALWAYS_INLINE { return any_exponential(a); });
        break;
      case Op::LOG: step.of_one([](Real a) RB_ALWAYS_INLINE { return any_logarithm(a); }); break;
      case Op::ADD: step.of_two([](Real a, Real b) { return a + b; }); break;
      case Op::SUBTRACT: step.of_two([](Real a, Real b) { return a - b; }); break;
      case Op::MULTIPLY: step.of_two([](Real a, Real b) { return a * b; }); break;
      case Op::DIVIDE: step.of_two([](Real a, Real b) { return a / b; }); break;
      case Op::MINIMUM:
        step.of_two([](Real a, Real b) { return ((a < b) | (a != a)) ? a : b; });
        break;
      case Op::MAXIMUM:
        step.of_two([](Real a, Real b) { return ((a > b) | (a != a)) ? a : b; });
        break;
      case Op::LESS: step.of_two([&](Real a, Real b) { return flag(a < b); }); break;
      case Op::LESS_EQUAL: step.of_two([&](Real a, Real b) { return flag(a <= b); }); break;
      case Op::GREATER: step.of_two([&](Real a, Real b) { return flag(a > b); }); break;
      case Op::GREATER_EQUAL: step.of_two([&](Real a, Real b) { return flag(a >= b); }); break;
      case Op::EQUAL: step.of_two([&](Real a, Real b) { return flag(a == b); }); break;
      case Op::NOT_EQUAL: step.of_two([&](Real a, Real b) { return flag(a != b); }); break;
    }
    // clang-format on
  }
}

// One program on planes[planes][assets][paths], as `Evaluation` in backends/programs.py has it.
template <class Real>
struct Evaluation {
  int64 instructions, outputs, assets, paths;
  const Instruction* code;
  const Real *numbers, *factors, *planes;

  RB_INLINE Program<Real> program() const { return {code, int(instructions), numbers, factors}; }
  RB_INLINE const Real* plane(int plane, int asset) const {
    return planes + (plane * assets + asset) * paths;
  }
};

}  // namespace rb
