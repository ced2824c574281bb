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

// `paths` has `load(plane, asset, factor, to)`, `load_paid(to)` and `put(output, values)`.
template <class Real, int Width, class Paths>
RB_INLINE void run_program(const Program<Real> program, Real (*registers)[Width], Paths& paths) {
  for (int place = 0; place < program.instructions; ++place) {
    const Instruction now = program.code[place];
    Real* const to = registers[now.op_and_target >> 8];
    const auto each = [&](auto value) RB_ALWAYS_INLINE {
      RB_VECTORISE
      for (int i = 0; i < Width; ++i) to[i] = value(i);
    };
    const auto of_one = [&](auto function) RB_ALWAYS_INLINE {
      const Real* a = registers[now.a];
      each([&](int i) RB_ALWAYS_INLINE { return function(a[i]); });
    };
    const auto of_two = [&](auto function) RB_ALWAYS_INLINE {
      const Real* a = registers[now.a];
      if (now.b < 0) {
        const Real b = program.numbers[~now.b];
        each([&](int i) RB_ALWAYS_INLINE { return function(a[i], b); });
      } else {
        const Real* b = registers[now.b];
        each([&](int i) RB_ALWAYS_INLINE { return function(a[i], b[i]); });
      }
    };
    const auto flag = [](bool is_true) { return is_true ? Real(1) : Real(0); };
    // clang-format off
    switch (Op(now.op_and_target & 255)) {
      case Op::LOAD: paths.load(now.a, now.b, Real(1), to); break;
      case Op::SPOT: paths.load(now.a, now.b, program.factors[now.c], to); break;
      case Op::PAID: paths.load_paid(to); break;
      case Op::FILL: each([number = program.numbers[now.a]](int) { return number; }); break;
      case Op::OUT: paths.put(now.b, registers[now.a]); break;
      case Op::WHERE:
        each([a = registers[now.a], b = registers[now.b], c = registers[now.c]](int i) {
          const Real chosen = b[i], other = c[i];
          return a[i] != 0 ? chosen : other;
        });
        break;
      case Op::ABS: of_one([](Real a) { return magnitude(a); }); break;
      case Op::SQRT: of_one([](Real a) RB_ALWAYS_INLINE { return any_root(a); }); break;
      case Op::EXP: of_one([](Real a) RB_ALWAYS_INLINE { return any_exponential(a); }); break;
      case Op::LOG: of_one([](Real a) RB_ALWAYS_INLINE { return any_logarithm(a); }); break;
      case Op::ADD: of_two([](Real a, Real b) { return a + b; }); break;
      case Op::SUBTRACT: of_two([](Real a, Real b) { return a - b; }); break;
      case Op::MULTIPLY: of_two([](Real a, Real b) { return a * b; }); break;
      case Op::DIVIDE: of_two([](Real a, Real b) { return a / b; }); break;
      case Op::MINIMUM: of_two([](Real a, Real b) { return (a < b) | (a != a) ? a : b; }); break;
      case Op::MAXIMUM: of_two([](Real a, Real b) { return (a > b) | (a != a) ? a : b; }); break;
      case Op::LESS: of_two([&](Real a, Real b) { return flag(a < b); }); break;
      case Op::LESS_EQUAL: of_two([&](Real a, Real b) { return flag(a <= b); }); break;
      case Op::GREATER: of_two([&](Real a, Real b) { return flag(a > b); }); break;
      case Op::GREATER_EQUAL: of_two([&](Real a, Real b) { return flag(a >= b); }); break;
      case Op::EQUAL: of_two([&](Real a, Real b) { return flag(a == b); }); break;
      case Op::NOT_EQUAL: of_two([&](Real a, Real b) { return flag(a != b); }); break;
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
