"""The types of arrays that every layer shares, and a few helpers for them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from types import ModuleType
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of the back end's own namespace, which may live on a device."""

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Precision: TypeAlias = Literal["float32", "float64"]

Arrays = TypeVar("Arrays", bound=NamedTuple)
"""A named tuple of arrays that have one length."""

Thing = TypeVar("Thing")

_ALIGNMENT = 64  # in bytes: JAX copies an array that has less
_REVERSED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], np.uint8)


def aligned_empty(shape: tuple[int, ...], dtype: Precision, xp: ModuleType) -> Array:
    """An array that PyTorch and JAX can take through DLPack without a copy."""
    if xp is not np:  # a device's memory is aligned more widely still
        return xp.empty(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def to_host(array: Array) -> NDArray[Any]:
    return array if isinstance(array, np.ndarray) else np.asarray(array.get())


def take(columns: Arrays, places: Integers) -> Arrays:
    """These entries of every array."""
    if not places.ndim:  # `take` would give scalars
        return type(columns)._make([column[places, ...] for column in columns])
    return type(columns)._make([column.take(places, axis=0) for column in columns])


def joined(pieces: Sequence[Arrays]) -> Arrays:
    """End to end."""
    if len(pieces) == 1:
        return pieces[0]
    return type(pieces[0])._make(map(np.concatenate, zip(*pieces, strict=True)))


def ranges(start: int, stop: int, size: int) -> Iterator[range]:
    """From `start` to `stop` in pieces of this size. The last may be shorter."""
    return (range(first, min(first + size, stop)) for first in range(start, stop, size))


def slices(count: int, size: int) -> Iterator[slice]:
    """Of this size, or of 1 if that is less, to cover `count` rows."""
    return (slice(piece.start, piece.stop) for piece in ranges(0, count, max(size, 1)))


def distinct_rows(rows: Floats) -> tuple[Integers, Integers]:
    """The first of each kind of row, in the order of their values, and each row's kind. That is
    what `np.unique(axis=0)` gives, many times sooner."""
    if len(rows) < 2:
        return np.arange(len(rows)), np.arange(len(rows))
    order = np.lexsort(rows.T[::-1])
    in_order = rows[order]
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (in_order[1:] != in_order[:-1]).any(axis=1)
    kinds = np.empty_like(order)
    kinds[order] = is_new.cumsum() - 1
    return order[is_new], kinds


def changes(*columns: NDArray[Any]) -> Flags:
    """Whether each row differs from the one before. The first does."""
    is_changed = np.zeros(len(columns[0]), bool)
    is_changed[:1] = True
    for column in columns:
        is_changed[1:] |= column[1:] != column[:-1]
    return is_changed


def grouped(things: Sequence[Thing], places: Integers) -> Iterator[tuple[Thing, Integers]]:
    """Each thing, with the rows that have its place."""
    order = np.argsort(places, kind="stable")
    counts = np.bincount(places, minlength=len(things))
    return zip(things, np.split(order, counts.cumsum()[:-1]), strict=True)


def spans(starts: Integers, counts: Integers) -> Integers:
    """So many whole numbers from each start, end to end."""
    offsets: Integers = starts - counts.cumsum() + counts
    return np.arange(int(counts.sum())) + offsets.repeat(counts)


def as_slice(places: Integers) -> Integers | slice:
    """Rising places, as a slice if they have no gap. That spares NumPy a copy."""
    first = int(places[0])
    stop = int(places[-1]) + 1
    return slice(first, stop) if stop - first == len(places) else places


def reverse_bits(words: Array) -> Array:
    """Each 32-bit word with its bits in the opposite order."""
    swapped = np.ascontiguousarray(words, np.uint32).byteswap()
    return _REVERSED_BYTES.take(swapped.view(np.uint8)).view(np.uint32)


def first_known(first: Floats, second: Floats | float) -> Floats:
    """The second where the first is NaN."""
    return np.where(np.isnan(first), second, first)


def runs(keys: Iterable[object], most: int) -> Iterator[slice]:
    """Of neighbours that are equal, with at most so many in each, or 1 if that is less."""
    start = 0
    for _, alike in groupby(keys):
        first, start = start, start + len(list(alike))
        for run in ranges(first, start, max(most, 1)):
            yield slice(run.start, run.stop)
