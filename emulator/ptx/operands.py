"""How an instruction reads and writes its operands in C++, where every register is a u64."""

import re
from dataclasses import dataclass, field

from emulator.ptx.parse import Function, Instruction, bits, split_operands

_SPECIAL = {"%laneid": "(thread->index & 31)", "%warpid": "(thread->index / 32)", "WARP_SZ": "32"}
_SPECIAL["_"] = "discarded"
for axis, letter in enumerate("xyz"):
    _SPECIAL[f"%tid.{letter}"] = f"thread->tid[{axis}]"
    _SPECIAL |= {
        f"%{name}.{letter}": f"grid.{name}[{axis}]" for name in ("ntid", "ctaid", "nctaid")
    }

_ROUNDING = {"rm": 0x400, "rp": 0x800, "rz": 0xC00}  # for fesetround; the default is to nearest
_SPACES = ("global", "shared", "local", "param", "const")


def identifier(name):
    return "v_" + re.sub(r"\W", "_", name.replace("%", "R").replace("$", "S"))


def raw(operand, addresses):
    """The operand's bits. `addresses` has an expression for each variable."""
    if operand in _SPECIAL or operand in addresses:
        return _SPECIAL.get(operand) or addresses[operand]
    if operand.startswith("!"):
        return f"(!{raw(operand[1:], addresses)})"
    if re.match("0[fFdD]", operand):
        return f"0x{operand[2:]}ul"
    return f"(u64){operand.rstrip('U')}ul" if re.match(r"-?\d", operand) else identifier(operand)


@dataclass
class Scope:
    """What the instructions of one function share."""

    addresses: dict[str, str]
    functions: dict[str, Function]
    waits: list[int] = field(default_factory=list)


class Operands:
    """One instruction, with the means to write its translation. Operand 0 is the result."""

    def __init__(self, instruction: Instruction, scope: Scope):
        self.instruction, self.scope = instruction, scope
        _, self.operation, self.modifiers, self.texts = instruction
        self.type = instruction.types[-1] if instruction.types else None
        self.rounding = next((_ROUNDING[m] for m in self.modifiers if m in _ROUNDING), 0)

    @property
    def bits(self):
        return bits(self.type)

    def unknown(self):
        return NotImplementedError(f"the emulator does not know {self.instruction}")

    def raw(self, operand):
        """By place, or by text."""
        text = self.texts[operand] if isinstance(operand, int) else operand
        return raw(text, self.scope.addresses)

    def elements(self, place):
        """The registers of a vector operand, or the one of any other."""
        text = self.texts[place]
        return [
            self.raw(part) for part in (split_operands(text[1:-1]) if text[0] == "{" else [text])
        ]

    def value(self, place, type_=None):
        type_ = type_ or self.type
        expression = self._flushed(f"as<{type_}>({self.raw(place)})", type_)
        # `opaque` keeps the compiler from moving arithmetic across a change of rounding mode.
        return f"opaque({expression})" if self.rounding else expression

    def values(self):
        return [self.value(place) for place in range(1, len(self.texts))]

    def result(self, expression, type_=None):
        type_ = type_ or self.type
        expression = self._flushed(f"({type_})({expression})", type_)
        if "sat" in self.modifiers:
            if type_[0] != "f":
                raise self.unknown()
            expression = f"saturate({expression})"
        if not self.rounding:
            return f"{self.raw(0)} = bits({expression});"
        assignment = f"{self.raw(0)} = bits(opaque({expression}));"
        return f"fesetround({self.rounding}); {assignment} fesetround(0);"

    def locate(self, place, size, access):
        """Sets `address` from a memory operand, and checks the access."""
        space = next((m for m in self.modifiers if m in _SPACES), "generic")
        total = " + ".join(self.raw(part.strip()) for part in self.texts[place][1:-1].split("+"))
        width = "(u32)" if space == "shared" else ""
        return f"address = {width}({total}); check_{space}(address, {size}, {access});"

    def wait(self, state, mask="0", offer="0"):
        """Returns to the scheduler, which later resumes the thread at this point."""
        point = len(self.scope.waits) + 1
        self.scope.waits.append(point)
        return f"suspend({state}, {mask}, {offer}, {point}); return; resume_{point}:;"

    def _flushed(self, expression, type_):
        return f"flush({expression})" if "ftz" in self.modifiers and type_ == "f32" else expression
