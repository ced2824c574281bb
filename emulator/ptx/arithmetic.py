"""Instructions that compute a value from registers."""

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {
    **{"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="},
    **{"lo": "<", "ls": "<=", "hi": ">", "hs": ">="},
}
_TO_WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}

# {0}, {1} and {2} are the operands, and {f} is the C library's suffix for the type.
_FLOATING = {
    **{name: f"{{0}} {_INFIX[name]} {{1}}" for name in ("add", "sub", "mul", "div")},
    "fma": "__builtin_fma{f}({0}, {1}, {2})",
    "mad": "__builtin_fma{f}({0}, {1}, {2})",
    "neg": "-{0}",
    "abs": "__builtin_fabs{f}({0})",
    "min": "__builtin_fmin{f}({0}, {1})",
    "max": "__builtin_fmax{f}({0}, {1})",
    "copysign": "__builtin_copysign{f}({1}, {0})",
    "rcp": "1 / {0}",
    "sqrt": "__builtin_sqrt{f}({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "ex2": "__builtin_exp2({0})",
    "lg2": "__builtin_log2({0})",
    "sin": "__builtin_sin({0})",
    "cos": "__builtin_cos({0})",
    "tanh": "__builtin_tanh({0})",
}

# The most that each errs by in float32, relative and absolute, from NVIDIA's PTX ISA.
_APPROXIMATE = {
    "div": (2**-22, 0),
    "rcp": (2**-23, 0),
    "sqrt": (2**-23, 0),
    "rsqrt": (2**-22.9, 0),
    "ex2": (2**-22, 0),
    "lg2": (2**-22, 2**-22),
    "sin": (0, 2**-20.5),
    "cos": (0, 2**-20.5),
    "tanh": (2**-11, 0),
}

# The named functions are in ptx.h.
_INTEGER = {
    **{name: f"{{0}} {_INFIX[name]} {{1}}" for name in ("and", "or", "xor")},
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "div": "divide({0}, {1})",
    "rem": "remainder_of({0}, {1})",
    "shl": "shift_left({0}, {1})",
    "shr": "shift_right({0}, {1})",
    "popc": "__builtin_popcountl({0})",
    "clz": "leading_zeros({0})",
    "brev": "reverse_bits({0})",
    "bfe": "extract_bits({0}, {1}, {2})",
    "bfi": "insert_bits({0}, {1}, {2}, {3})",
    "lop3": "logic_table({0}, {1}, {2}, {3})",
}


def compute(op):
    """Any instruction with no handler of its own."""
    if op.type is None:
        raise op.unknown()
    return _floating(op) if op.type[0] == "f" else _integer(op)


def _floating(op):
    if op.operation not in _FLOATING:
        raise op.unknown()
    expression = _FLOATING[op.operation].format(*op.values(), f="f" * (op.type == "f32"))
    if op.type == "f64" and {"approx", "ftz"} <= set(op.modifiers):  # only a seed for Newton
        return f"{op.raw(0)} = bits({expression}) & ~0xfffffffful;"
    if op.type == "f32" and {"approx", "full"} & set(op.modifiers):
        exact = _FLOATING[op.operation].format(*(f"(f64){each}" for each in op.values()), f="")
        relative, absolute = _APPROXIMATE[op.operation]
        expression = f"approximate({exact}, {relative}, {absolute})"
    return op.result(expression)


def _integer(op):
    name, values = op.operation, op.values()
    if name in ("mul", "mad", "madc"):
        return _multiply(op)
    if name in ("add", "sub", "addc", "subc"):
        return _add(op, *values, op.type)
    if name == "not":
        return op.result(f"{'!' if op.type == 'pred' else '~'}{values[0]}")
    if name == "prmt" and len(op.modifiers) == 1:
        return op.result(f"permute_bytes({', '.join(values)})")
    if name == "shf":
        count = f"({values[2]} & 31)" if "wrap" in op.modifiers else f"at_most_32({values[2]})"
        joined = f"((u64){values[1]} << 32 | {values[0]})"
        return op.result(
            f"{joined} << {count} >> 32" if "l" in op.modifiers else f"{joined} >> {count}"
        )
    if name not in _INTEGER:
        raise op.unknown()
    if name in ("shl", "shr"):
        values[1] = op.value(2, "u32")
    return op.result(_INTEGER[name].format(*values))


def _multiply(op):
    wide = "s128" if op.type[0] == "s" else "u128"
    product = f"(u128)(({wide}){op.value(1)} * {op.value(2)})"
    if "hi" in op.modifiers:
        product = f"({product} >> {op.bits})"
    type_ = f"{op.type[0]}{2 * op.bits}" if "wide" in op.modifiers else op.type
    if op.operation == "mul":
        return op.result(product, type_)
    return _add(op, product, op.value(3, type_), type_)


def _add(op, first, second, type_):
    """An operation ending in c takes the carry in, and the modifier cc puts it out."""
    sign, unsigned = "-" if op.operation.startswith("sub") else "+", f"u{type_[1:]}"
    total = f"(u128)({unsigned}){first} {sign} ({unsigned}){second}"
    if op.operation.endswith("c"):
        total += f" {sign} thread->carry"
    if "cc" not in op.modifiers:
        return op.result(total, type_)
    carry = f"thread->carry = total >> {type_[1:]} & 1;"
    return f"{{ u128 total = {total}; {carry} {op.result('total', type_)} }}"


def compare(op):
    """setp. A comparison ending in u holds when either side is NaN."""
    first, second, kind = op.value(1), op.value(2), op.modifiers[0]
    unordered = f"({first} != {first} || {second} != {second})" if op.type[0] == "f" else "0"
    if kind in ("nan", "num"):
        holds = unordered if kind == "nan" else f"!{unordered}"
    else:
        holds = f"{first} {_COMPARISONS[kind[:2]]} {second}"
        holds += f" || {unordered}" if kind[2:] == "u" else f" && !{unordered}"
    joined = f" {_INFIX[op.modifiers[1]]} {op.raw(3)}" if len(op.texts) > 3 else ""
    targets = zip(op.texts[0].split("|"), ("", "!"), strict=False)
    return f"scratch = {holds};" + "".join(
        f"{op.raw(target)} = {negation}scratch{joined};" for target, negation in targets
    )


def select(op):
    return f"{op.raw(0)} = {op.raw(3)} ? {op.raw(1)} : {op.raw(2)};"


def convert(op):
    if len(op.instruction.types) != 2 or len(op.texts) != 2:
        raise op.unknown()
    target, value = op.instruction.types[0], op.value(1)
    for modifier in set(op.modifiers) & set(_TO_WHOLE):
        value = f"__builtin_{_TO_WHOLE[modifier]}({value})"
    if op.type[0] == "f" and target[0] != "f":
        value = f"to_integer<{target}>({value})"
    return op.result(value, target)


def move(op):
    """A vector on either side packs or unpacks one register."""
    targets, sources = op.elements(0), op.elements(1)
    if len(targets) > 1:
        width = op.bits // len(targets)
        return f"scratch = {sources[0]};" + "".join(
            f"{target} = scratch >> {place * width} & ones({width});"
            for place, target in enumerate(targets)
        )
    if len(sources) > 1:
        width = op.bits // len(sources)
        parts = (f"({source} & ones({width})) << {i * width}" for i, source in enumerate(sources))
        return f"{targets[0]} = {' | '.join(parts)};"
    return f"{targets[0]} = {sources[0]}{' & 1' * (op.type == 'pred')};"


HANDLERS = {"setp": compare, "selp": select, "cvt": convert, "mov": move, "cvta": move}
