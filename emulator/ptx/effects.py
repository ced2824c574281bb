"""Instructions that touch memory, change the flow of control, or wait for other threads."""

from emulator.ptx.operands import identifier
from emulator.ptx.parse import split_operands

_ATOMIC = {  # of the old value and the operands
    "add": "{0} + {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "exch": "{1}",
    "inc": "{0} >= {1} ? 0 : {0} + 1",
    "cas": "{0} == {1} ? {2} : {0}",
}
_VOTES = {"ballot": "ballot()", "any": "ballot() != 0", "all": "ballot() == thread->peers"}


def load(op):
    size, targets = op.bits // 8, op.elements(0)
    return op.locate(1, size * len(targets), "READ") + "".join(
        f"{target} = bits(load<{op.type}>(address + {place * size}));"
        for place, target in enumerate(targets)
    )


def store(op):
    size, sources = op.bits // 8, op.elements(1)
    return op.locate(0, size * len(sources), "WRITE") + "".join(
        f"store(address + {place * size}, as<{op.type}>({source}));"
        for place, source in enumerate(sources)
    )


def atomic(op):
    """atom, and red, which is atom with no result."""
    if op.operation == "red":
        op.texts = ["_", *op.texts]
    formula = next(_ATOMIC[modifier] for modifier in op.modifiers if modifier in _ATOMIC)
    old = f"load<{op.type}>(address)"
    new = formula.format(old, *(op.value(place) for place in range(2, len(op.texts))))
    update = f"scratch = bits({old}); store<{op.type}>(address, {new}); {op.raw(0)} = scratch;"
    return op.locate(1, op.bits // 8, "ATOMIC") + update


def barrier(op):
    if "warp" in op.modifiers:
        return op.wait("AT_WARP_BARRIER", op.raw(0))
    if "sync" not in op.modifiers or len(op.texts) != 1:
        raise op.unknown()
    return op.wait("AT_BLOCK_BARRIER")


def shuffle(op):
    target, in_range = [*op.texts[0].split("|"), "_"][:2]
    arguments = f"'{op.modifiers[1][0]}', {op.raw(2)}, {op.raw(3)}, {op.raw(in_range)}"
    wait = op.wait("AT_WARP_BARRIER", op.raw(4), op.raw(1))
    return f"{wait} {op.raw(target)} = shuffle({arguments});"


def vote(op):
    return op.wait("AT_WARP_BARRIER", op.raw(2), op.raw(1)) + op.result(_VOTES[op.modifiers[1]])


def call(op):
    """`call (result), name, (arguments)`, where the first and the last may be missing."""
    texts = list(op.texts)
    results = split_operands(texts.pop(0)[1:-1]) if texts[0][0] == "(" else []
    if (callee := op.scope.functions.get(texts[0])) is None:  # assert, printf or malloc
        return f'fail(ASSERTION, "a call to {texts[0]}", 0);'
    arguments = split_operands(texts[1][1:-1]) if len(texts) > 1 else []
    inward = "".join(
        f"__builtin_memcpy(callee.{identifier(own.name)}, {identifier(given)}, {own.size});"
        for own, given in zip(callee.parameters, arguments, strict=True)
    )
    outward = "".join(
        f"__builtin_memcpy({identifier(given)}, callee.{identifier(own.name)}, {own.size});"
        for own, given in zip(callee.results, results, strict=True)
    )
    return f"{{ Frame_{identifier(callee.name)} callee; {inward} callee.run(); {outward} }}"


HANDLERS = {
    **dict.fromkeys(["ld", "ldu"], load),
    **dict.fromkeys(["atom", "red"], atomic),
    **dict.fromkeys(["bar", "barrier"], barrier),
    **dict.fromkeys(["membar", "fence"], lambda op: ""),
    "st": store,
    "shfl": shuffle,
    "vote": vote,
    "call": call,
    "bra": lambda op: f"goto {identifier(op.texts[0])};",
    "ret": lambda op: "return;",
    "trap": lambda op: 'fail(LAUNCH_FAILED, "a trap", 0);',
}
