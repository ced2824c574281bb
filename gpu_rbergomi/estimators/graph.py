"""A payoff as a graph of operations on one path's numbers, and the program that runs it.

What is known before any path is drawn, such as a past fixing, is a plain float. An operation on
floats alone is done at once, and so costs a path nothing.
"""

from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np

from gpu_rbergomi.backends.programs import MOST_REGISTERS, UFUNCS, Op, Program

_LOAD, _SPOT, _FILL, _OUT, _WHERE, _ADD, _MULTIPLY = (
    op.value for op in (Op.LOAD, Op.SPOT, Op.FILL, Op.OUT, Op.WHERE, Op.ADD, Op.MULTIPLY)
)
_LEAST_DIVISOR = 1e-30  # whose reciprocal float32 can hold
_SCRATCH = 3  # registers, one for each operand that must first be loaded or filled
_NO_CHANGE = {Op.ADD: 0.0, Op.SUBTRACT: 0.0, Op.MULTIPLY: 1.0, Op.DIVIDE: 1.0}
# The operation that gives the same with its operands the other way round.
_MIRRORED = {op: op for op in (Op.ADD, Op.MULTIPLY, Op.MINIMUM, Op.MAXIMUM, Op.EQUAL, Op.NOT_EQUAL)}
_MIRRORED |= {Op.LESS: Op.GREATER, Op.LESS_EQUAL: Op.GREATER_EQUAL}
_MIRRORED |= {Op.GREATER: Op.LESS, Op.GREATER_EQUAL: Op.LESS_EQUAL}


class TooManyRegisters(Exception):
    """The payoff must hold too many numbers at once to be a program."""


class Node:
    """A number that differs from path to path, or that is given only when the program is run."""

    __slots__ = "date", "op", "operands"

    def __init__(self, op: int, operands: tuple[Any, ...], date: int) -> None:
        """`date` is the latest that it depends on."""
        self.op, self.operands, self.date = op, operands, date


Cell: TypeAlias = Node | float


def loaded(plane: int, asset: int, date: int, factor: int | None = None) -> Node:
    return Node(_LOAD if factor is None else _SPOT, (plane, asset, factor or 0), date)


def given(name: Hashable, size: int, place: int) -> Node:
    """One number of an input that has `size`."""
    return Node(_FILL, (name, size, place), -1)


def of_one(op: Op) -> Callable[[Cell], Cell]:
    code = op.value
    at_once = UFUNCS[op]
    return lambda a: Node(code, (a,), a.date) if type(a) is Node else float(at_once(a))


def of_two(op: Op) -> Callable[[Any, Any], Cell]:
    code = op.value
    at_once = UFUNCS[op]
    no_change = _NO_CHANGE.get(op)
    mirrored = _MIRRORED[op].value if op in _MIRRORED else None

    def apply(a: Any, b: Any) -> Any:
        if type(b) is not Node:
            if type(a) is not Node:
                return float(at_once(a, b))
            if op == Op.DIVIDE and b != no_change and _LEAST_DIVISOR < abs(b) < 1 / _LEAST_DIVISOR:
                return Node(_MULTIPLY, (a, 1 / b), a.date)  # which a card does far sooner
            return a if b == no_change else Node(code, (a, b), a.date)
        if type(a) is Node and (a.op != _FILL or mirrored is None):
            return Node(code, (a, b), max(a.date, b.date))
        if mirrored is None:
            return Node(code, (a, b), b.date)
        return b if a == no_change else Node(mirrored, (b, a), b.date)

    return apply


def where(flag: Cell, chosen: Cell, other: Cell) -> Cell:
    if not isinstance(flag, Node):
        return chosen if flag else other
    date = max(each.date for each in (flag, chosen, other) if isinstance(each, Node))
    return Node(_WHERE, (flag, chosen, other), date)


def program_of(outputs: Sequence[Cell]) -> Program:
    """It goes through the dates in order, so that it holds only a few numbers at a time. What lies
    in a plane or among the numbers is fetched again at each use."""
    ends = [Node(_OUT, (cell,), cell.date if isinstance(cell, Node) else -1) for cell in outputs]
    order, uses, inputs = _in_order(ends)
    output_of = {node: place for place, node in enumerate(ends)}
    first_constant = sum(size for _, size in inputs.values())
    free = list(range(MOST_REGISTERS - 1, _SCRATCH - 1, -1))
    constants: dict[float, int] = {}
    held: dict[Node, int] = {}
    code: list[int] = []

    def number(cell: Any) -> int:
        if type(cell) is Node:
            return int(inputs[cell.operands[0]][0] + cell.operands[2])
        return first_constant + constants.setdefault(cell, len(constants))

    for node in order:
        op = node.op
        places = [0, 0, 0]
        for place, cell in enumerate(node.operands):
            if type(cell) is not Node or cell.op == _FILL:
                if place and op >= _ADD:
                    places[place] = ~number(cell)
                    continue
                code += _FILL + 256 * place, number(cell), 0, 0
            elif cell.op <= _SPOT:
                code += cell.op + 256 * place, *cell.operands
            else:
                places[place] = held[cell]
                uses[cell] -= 1
                if not uses[cell]:
                    free.append(held[cell])
                continue
            places[place] = place
        if op == _OUT:
            code += op, places[0], output_of[node], 0
        elif free:
            held[node] = target = free.pop()
            code += op + 256 * target, *places
        else:
            raise TooManyRegisters
    table = np.array(code, np.int32).reshape(-1, 4)
    return Program(table, len(ends), np.array(list(constants), float), tuple(inputs))


def _in_order(
    ends: Sequence[Node],
) -> tuple[list[Node], dict[Node, int], dict[Hashable, tuple[int, int]]]:
    """The operations that lead to these, each after its operands; how often each is used; and
    where each input begins among the numbers, with its size."""
    order: list[Node] = []
    uses: dict[Node, int] = {}
    inputs: dict[Hashable, tuple[int, int]] = {}
    waiting: list[tuple[Node, bool]] = [(node, False) for node in reversed(ends)]
    count = 0
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            order.append(node)
        elif node in uses:
            uses[node] += 1
        else:
            uses[node] = 1
            waiting.append((node, True))
            for cell in reversed(node.operands):
                if type(cell) is not Node or cell.op <= _SPOT:
                    continue
                if cell.op != _FILL:
                    waiting.append((cell, False))
                elif (name := cell.operands[0]) not in inputs:
                    inputs[name] = count, cell.operands[1]
                    count += cell.operands[1]
    order.sort(key=attrgetter("date"))
    return order, uses, inputs
