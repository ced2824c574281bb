"""Cuts PTX text into variables, functions and instructions."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

_LINKAGE = r"(?:\.(?:visible|weak|extern)\s+)*"
_IGNORED = re.compile(r"//.*|^\s*\.(version|target|address_size|file|loc)\b.*", re.MULTILINE)
_FUNCTION = re.compile(
    _LINKAGE + r"\.(?P<kind>entry|func)\s*(?P<results>\([^)]*\))?\s*(?P<name>[\w$]+)\s*"
    r"(?P<parameters>\([^)]*\))?(?P<attributes>[^{;]*)(?P<end>[{;])"
)
_VARIABLE = re.compile(
    _LINKAGE + r"\.(?P<space>global|const|shared|local|param)\s+(?:\.align\s+\d+\s+)?"
    r"\.(?P<type>\w+)\s+(?:\.ptr\s+(?:\.\w+\s+)*?\.align\s+\d+\s+)?"
    r"(?P<name>[\w$]+)(?:\[(?P<count>\d*)\])?(?:\s*=\s*(?P<value>.*))?$",
    re.DOTALL,
)
_BRACE_OR_LABEL = re.compile(r"\s*(?:[{}]|([\w$]+):(?!:))")
_TYPES = {f"{kind}{bits}" for kind in "bus" for bits in (8, 16, 32, 64)} | {"f32", "f64", "pred"}


class Variable(NamedTuple):
    space: str
    type: str
    name: str
    size: int  # in bytes; 0 for shared memory that is sized at the launch
    value: str | None


class Label(NamedTuple):
    name: str


class Instruction(NamedTuple):
    """`@guard operation.modifiers operands`."""

    guard: str | None
    operation: str
    modifiers: list[str]
    operands: list[str]

    @property
    def types(self):
        return [modifier for modifier in self.modifiers if modifier in _TYPES]


@dataclass
class Function:
    name: str
    is_kernel: bool
    results: list[Variable]
    parameters: list[Variable]
    most_threads: int
    registers: list[str] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    statements: list[Label | Instruction] = field(default_factory=list)


def bits(type_):
    return 8 if type_ == "pred" else int(type_[1:])


def split_operands(text):
    """At the commas that are outside braces and parentheses."""
    return [part.strip() for part in re.findall(r"(?:\{[^}]*\}|\([^)]*\)|[^,])+", text)]


def parse(ptx):
    """The module's own variables, and its functions."""
    ptx, outside, functions, position = _IGNORED.sub("", ptx), "", [], 0
    while head := _FUNCTION.search(ptx, position):
        outside += ptx[position : head.start()]
        position = head.end()
        if head["end"] == "{":  # otherwise it is only declared
            end = _closing_brace(ptx, position)
            functions.append(_function(head, ptx[position:end]))
            position = end + 1
    return _variables(outside + ptx[position:], ";"), functions


def _closing_brace(text, start):
    depth = 1
    for brace in re.compile("[{}]").finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return brace.start()
    raise ValueError("a function in the PTX does not end")


def _variables(text, separator):
    return [_variable(part.strip()) for part in text.split(separator) if part.strip()]


def _variable(text):
    found = _VARIABLE.match(text)
    count = 1 if found["count"] is None else int(found["count"] or 0)
    size = bits(found["type"]) // 8 * count
    return Variable(found["space"], found["type"], found["name"], size, found["value"])


def _function(head, body):
    results, parameters = (
        _variables((head[key] or "()")[1:-1], ",") for key in ("results", "parameters")
    )
    limit = re.search(r"\.maxntid\s+(\d+)", head["attributes"])
    most_threads = int(limit[1]) if limit else 1024
    function = Function(head["name"], head["kind"] == "entry", results, parameters, most_threads)
    for text in body.split(";"):
        while prefix := _BRACE_OR_LABEL.match(text):
            text = text[prefix.end() :]
            if prefix[1]:
                function.statements.append(Label(prefix[1]))
        text = text.strip()
        if declared := re.match(r"\.reg\s*\.\w+\s+(.*)", text, re.DOTALL):
            function.registers += _registers(declared[1])
        elif _VARIABLE.match(text):
            function.variables.append(_variable(text))
        elif text and not text.startswith(".pragma"):
            function.statements.append(_instruction(text))
    return function


def _registers(text):
    """`%r<3>` declares %r0, %r1 and %r2."""
    for name in split_operands(text):
        if family := re.match(r"(.*)<(\d+)>", name):
            yield from (f"{family[1]}{number}" for number in range(int(family[2])))
        else:
            yield name


def _instruction(text):
    guard, name, operands = re.match(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", text, re.DOTALL).groups()
    operation, *modifiers = name.split(".")
    return Instruction(guard, operation, modifiers, split_operands(operands))
