"""Runs a payoff's NumPy code once, on an array that notes what is done to it.

A `Symbol` stands for the numbers of one path, so its first axis has a length of 1. What it cannot
do, such as to sort or to decide an `if`, raises an error.

>>> spots = Symbol.of([[graph.loaded(date, 0, date) for date in range(3)]], "float32")
>>> len(program_of([np.maximum(spots.mean(axis=1) - 100, 0)]).code)
9
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial, partialmethod
from typing import Any, NoReturn, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from gpu_rbergomi.backends.programs import UFUNCS, Op, Program
from gpu_rbergomi.estimators import graph

_FLAG, _WHOLE, _REAL = range(3)
_KINDS = {"b": _FLAG, "i": _WHOLE, "u": _WHOLE, "f": _REAL}
_MOST_FACTORS = 16  # in a whole power that is multiplied out

_BY_CELL = {
    ufunc: np.frompyfunc((graph.of_one if op < Op.ADD else graph.of_two)(op), ufunc.nin, 1)
    for op, ufunc in UFUNCS.items()
}
_GIVE_FLAGS = {UFUNCS[op] for op in UFUNCS if op >= Op.LESS}
_GIVE_REALS = {np.sqrt, np.exp, np.log, np.divide}
_ON_FLAGS = {np.add: np.maximum, np.multiply: np.minimum}
_LOGICAL = {np.logical_and: np.minimum, np.logical_or: np.maximum, np.logical_xor: np.not_equal}
_BITWISE = {np.bitwise_and: np.minimum, np.bitwise_or: np.maximum, np.bitwise_xor: np.not_equal}
_WHERE = np.frompyfunc(graph.where, 3, 1)


class Symbol(NDArrayOperatorsMixin):
    """`cells` are `graph.Cell`s, and `real` is the precision of the paths."""

    def __init__(self, cells: Any, kind: int, real: np.dtype[Any]) -> None:
        self.cells = cells if type(cells) is np.ndarray else np.array(cells, object)
        self.kind, self.real = kind, real

    @classmethod
    def of(cls, cells: Any, dtype: DTypeLike) -> Self:
        return cls(cells, _REAL, np.dtype(dtype))

    @classmethod
    def given(cls, name: Hashable, shape: tuple[int, ...], dtype: DTypeLike) -> Self:
        """Numbers that are the same for every path, and are known only when the program is run."""
        size = math.prod(shape)
        cells = np.array([graph.given(name, size, place) for place in range(size)], object)
        return cls.of(cells.reshape(shape), dtype)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.real if self.kind == _REAL else np.dtype(bool if self.kind == _FLAG else int)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.cells.shape)

    @property
    def ndim(self) -> int:
        return len(self.cells.shape)

    @property
    def T(self) -> "Symbol":
        return self._like(self.cells.T)

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator["Symbol"]:
        return map(self._like, self.cells)

    def __getitem__(self, place: Any) -> "Symbol":
        return self._like(self.cells[place])

    def __setitem__(self, place: Any, value: Any) -> None:
        cells, kind = _parts(value)
        if kind > self.kind:
            raise TypeError("a value would be rounded")
        self.cells[place] = cells

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("its values are not known yet")

    __bool__ = __float__ = __array__

    def __array_ufunc__(self, ufunc: Any, method: str, *given: Any, **options: Any) -> Any:
        (out,) = options.pop("out", [None])
        if method == "__call__" and not options:
            outcome = self._called(ufunc, given)
        elif method in ("reduce", "accumulate"):
            outcome = self._along(ufunc, method, **options)
        else:
            return NotImplemented
        if out is None:
            return outcome
        out[...] = outcome
        return out

    def __array_function__(self, function: Any, _: object, given: Any, options: Any) -> Any:
        name = {"amax": "max", "amin": "min"}.get(function.__name__, function.__name__)
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](self, *given, **options)
        if name in _JOINS:
            cells, kinds = zip(*map(_parts, given[0]), strict=True)
            arrays = [np.asarray(cell, object) for cell in cells]
            return self._like(function(arrays, *given[1:], **options), max(kinds))
        if name in _MOVES:
            return self._like(function(self.cells, *given[1:], **options))
        if given[0] is self and callable(method := getattr(self, name, None)):
            return method(*given[1:], **options)
        return NotImplemented

    def _like(self, cells: Any, kind: int | None = None) -> "Symbol":
        return Symbol(cells, self.kind if kind is None else kind, self.real)

    def _called(self, ufunc: Any, given: Sequence[Any]) -> Any:
        if ufunc in _MADE_OF_OTHERS:
            return _MADE_OF_OTHERS[ufunc](*given)
        if ufunc in _LOGICAL:
            given = [_flags(each) for each in given]
        cells, kinds = zip(*map(_parts, given), strict=True)
        ufunc, kind = _resolved(ufunc, max(kinds))
        return self._like(_BY_CELL[ufunc](*cells), kind)

    def _along(
        self, ufunc: Any, method: str, axis: Any = 0, dtype: None = None, keepdims: bool = False
    ) -> "Symbol":
        if axis is None or dtype is not None:
            raise TypeError("it takes an axis, and no dtype")
        symbol = _flags(self) if ufunc in _LOGICAL else self
        is_count = ufunc in _ON_FLAGS
        ufunc, kind = _resolved(ufunc, max(symbol.kind, _WHOLE) if is_count else symbol.kind)
        if method == "accumulate":
            return self._like(_BY_CELL[ufunc].accumulate(symbol.cells, axis), kind)
        cells = symbol.cells
        for one_axis in axis if isinstance(axis, tuple) else [axis]:
            cells = _BY_CELL[ufunc].reduce(cells, one_axis, keepdims=True)
        return self._like(cells if keepdims else cells.squeeze(axis), kind)

    def _reduced(self, ufunc: Any, axis: Any = None, *, keepdims: bool = False) -> "Symbol":
        return self._along(ufunc, "reduce", axis, keepdims=keepdims)

    sum, prod = partialmethod(_reduced, np.add), partialmethod(_reduced, np.multiply)
    min, max = partialmethod(_reduced, np.minimum), partialmethod(_reduced, np.maximum)
    all, any = partialmethod(_reduced, np.logical_and), partialmethod(_reduced, np.logical_or)

    def cumsum(self, axis: int | None = None) -> "Symbol":
        return self._along(np.add, "accumulate", axis)

    def cumprod(self, axis: int | None = None) -> "Symbol":
        return self._along(np.multiply, "accumulate", axis)

    def mean(self, axis: Any = None, *, keepdims: bool = False) -> Any:
        total = self.sum(axis, keepdims=keepdims)
        return total / (self.cells.size // total.cells.size)

    def var(self, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        squares = np.square(self - self.mean(axis, keepdims=True)).sum(axis, keepdims=keepdims)
        return squares / (self.cells.size // squares.cells.size - ddof)

    def std(self, axis: Any = None, **options: Any) -> Any:
        return np.sqrt(self.var(axis, **options))

    def clip(self, min: Any = None, max: Any = None) -> Any:
        raised = self if min is None else np.maximum(self, min)
        return raised.copy() if max is None else np.minimum(raised, max)

    def dot(self, weights: Any) -> Any:
        if np.ndim(weights) == 1:
            return (self.astype(self.real) * weights).sum(axis=-1)
        return (self.astype(self.real)[..., None] * weights).sum(axis=-2)

    def copy(self, order: str = "K") -> "Symbol":
        return self._like(self.cells.copy())

    def reshape(self, *shape: Any) -> "Symbol":
        return self._like(self.cells.reshape(*shape))

    def astype(self, dtype: DTypeLike, copy: bool = True) -> Any:
        """One who asks for a real number in another precision must be given it, as array code."""
        kind = _KINDS[np.dtype(dtype).kind]
        if kind == _FLAG:
            return _flags(self).copy()
        is_narrow = kind == _WHOLE and np.dtype(dtype) not in (np.int32, np.int64)
        if is_narrow or (self.kind == _REAL and np.dtype(dtype) != self.real):
            raise TypeError("a program has one precision")
        return self._like(self.cells.copy(), kind)


def program_of(outputs: Sequence[Any]) -> Program:
    """Each has one number for the path."""
    return graph.program_of([np.asarray(_parts(output)[0], object).item() for output in outputs])


def _parts(value: Any) -> tuple[Any, int]:
    """The cells and the kind."""
    if type(value) is Symbol:
        return value.cells, value.kind
    if type(value) is float:
        return value, _REAL
    array = np.asarray(value)
    return array.astype(float).astype(object)[()], _KINDS[array.dtype.kind]


def _flags(value: Any) -> Any:
    return value if _parts(value)[1] == _FLAG else value != 0


def _resolved(ufunc: Any, kind: int) -> tuple[Any, int]:
    """What it does to operands of this kind, and the kind that it gives."""
    if kind == _FLAG:
        ufunc = _LOGICAL.get(ufunc) or _BITWISE.get(ufunc) or _ON_FLAGS.get(ufunc, ufunc)
    if ufunc not in _BY_CELL or (kind == _FLAG and ufunc is np.subtract):
        raise TypeError(f"a program has no {ufunc.__name__}")
    return ufunc, _FLAG if ufunc in _GIVE_FLAGS else _REAL if ufunc in _GIVE_REALS else kind


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Symbol):
        raise TypeError("the exponent must be a number")
    power = float(exponent)
    if power == 0.5:
        return np.sqrt(base)
    if not power.is_integer():
        return np.exp(power * np.log(base))
    if not 0 < abs(power) <= _MOST_FACTORS:
        raise TypeError("a program has no such power")
    product = math.prod([base] * int(abs(power)))
    return product if power > 0 else 1 / product


def _where(like: Symbol, flags: Any, chosen: Any, other: Any) -> Symbol:
    cells, kinds = zip(*map(_parts, (flags, chosen, other)), strict=True)
    return like._like(_WHERE(*cells), max(kinds[1:]))


def _full_like(
    like: Symbol, _: Symbol, value: float, dtype: Any = None, order: str = "K"
) -> Symbol:
    kind = like.kind if dtype is None else _KINDS[np.dtype(dtype).kind]
    number = float(np.array(value).astype([bool, int, float][kind]))
    return like._like(np.full(like.shape, number, object), kind)


def _diff(_: Symbol, values: Any, *, axis: int = -1, prepend: Any = None) -> Any:
    if prepend is not None:
        first = prepend if np.ndim(prepend) else np.full_like(np.take(values, [0], axis), prepend)
        values = np.concatenate([first, values], axis)
    places = np.arange(values.shape[axis])
    return np.take(values, places[1:], axis) - np.take(values, places[:-1], axis)


def _filled(value: float, like: Symbol, values: Symbol, **options: Any) -> Symbol:
    return _full_like(like, values, value, **options)


_MADE_OF_OTHERS: dict[Any, Callable[..., Any]] = {
    np.negative: lambda x: x * -1,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1.0 / x,
    np.sign: lambda x: np.where(x > 0, 1, np.where(x < 0, -1, x)),
    np.logical_not: lambda x: x == 0,
    np.invert: lambda x: x ^ True,
    np.power: _power,
    np.matmul: Symbol.dot,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "diff": _diff,
    "full_like": _full_like,
    "zeros_like": partial(_filled, 0),
    "ones_like": partial(_filled, 1),
    "ndim": lambda _, x: x.ndim,
    "shape": lambda _, x: x.shape,
    "ptp": lambda _, x, axis: x.max(axis) - x.min(axis),
    "count_nonzero": lambda _, x, axis: _flags(x).sum(axis),
}
_JOINS = {"concatenate", "stack", "hstack", "column_stack"}
_MOVES = {"take", "flip", "moveaxis", "swapaxes", "transpose", "expand_dims", "broadcast_to"}
