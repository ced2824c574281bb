"""The Sobol tables of draws.cu. They stay on the device between batches and calls."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import cupy
import numpy as np

from gpu_rbergomi.backends.cuda.launch import kernels, struct, upload
from gpu_rbergomi.backends.cuda.source import REAL, instance
from gpu_rbergomi.backends.types import SCRAMBLES, Noise, SobolDesign
from gpu_rbergomi.common.arrays import Array, Precision

_MOST_BYTES, _MOST_ENTRIES = 2**26, 256

_kept: OrderedDict[Hashable, tuple[SobolDesign, Sequence[Array]]] = OrderedDict()
_lock = threading.RLock()


class Tables(NamedTuple):
    """As the structure Draws has them, for one grid."""

    points: Array
    scrambles: Array
    descent_ends: Array


def sobol_tables(noise: Noise, dtype: Precision, samples: range) -> list[Tables]:
    """For each grid. Of the points only a few first ones are kept, as every run uses those."""
    seed, grids, design, _ = noise
    assert design is not None
    if samples.start % SCRAMBLES:
        raise ValueError("Sobol samples must begin at a whole point")
    points = range(samples.start // SCRAMBLES, -(-samples.stop // SCRAMBLES))
    size = np.dtype(dtype).itemsize
    names = (instance(name, REAL[dtype]) for name in ("point_visits", "scramble_visits"))
    point_visits, scramble_visits = kernels("draws.cu", *names)

    def of_design() -> Sequence[Array]:
        visits = [_visits(design, steps, dtype) for steps in grids]
        *columns, ends = map(np.concatenate, zip(*visits, strict=True))
        counts = np.array([[len(each[0]), len(each[-1])] for each in visits])
        return [*upload(*columns, design.directions, ends), counts]

    dimensions, shares, spreads, directions, ends, counts = _keep(design, (grids, dtype), of_design)
    visits = int(counts[:, 0].sum())
    listed = struct(visits, dimensions, shares, spreads)

    def of_seed() -> Sequence[Array]:
        out = cupy.empty((visits, SCRAMBLES, 4 * size), np.uint8)
        scramble_visits(visits * SCRAMBLES, listed, seed, out)
        return [out]

    def of_points() -> Sequence[Array]:
        out = cupy.empty((len(points), visits, 2 * size), np.uint8)
        coordinates = design.directions.shape[1]
        point_visits(
            len(points) * visits, listed, points.start, len(points), coordinates, directions, out
        )
        return [out]

    (by_scramble,) = _keep(design, (grids, dtype, seed), of_seed)
    is_kept = not points.start and 2 * size * len(points) * visits <= _MOST_BYTES // 8
    (by_point,) = _keep(design, (grids, dtype, points), of_points) if is_kept else of_points()
    firsts = (counts.cumsum(axis=0) - counts).tolist()
    return [
        Tables(by_point[:, visit:], by_scramble[visit:], ends[4 * pair :]) for visit, pair in firsts
    ]


def forget() -> None:
    with _lock:
        _kept.clear()


def _keep(
    design: SobolDesign, key: Hashable, make: Callable[[], Sequence[Array]]
) -> Sequence[Array]:
    """A table is safe to read only on the stream that fills it, and a thread may have a default
    stream of its own. An entry holds on to its design, so that no other can have the same `id`."""
    stream = (
        cupy.cuda.runtime.getDevice(),
        threading.get_ident(),
        cupy.cuda.get_current_stream().ptr,
    )
    key = stream, id(design), key
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key][1]
        _kept[key] = design, (made := make())
        while len(_kept) > _MOST_ENTRIES or _bytes_kept() > _MOST_BYTES:
            _kept.popitem(last=False)
        return made


def _bytes_kept() -> int:
    return sum(array.nbytes for _, arrays in _kept.values() for array in arrays)


def _visits(design: SobolDesign, steps: int, dtype: Precision) -> tuple[Array, ...]:
    """Each visit's coordinate, share and spread (see draws.cu), and each step pair's own split.

    A coarser grid's bridge is the top of the finest grid's, so it needs no finer normals.
    """
    merged, pairs = len(design.lefts) // steps, (steps + 1) // 2
    starts = design.lefts[:steps] // merged
    table = np.array(
        [np.arange(steps), design.shares[:steps], design.spreads[:steps] / merged**0.5]
    )
    if steps % 2:  # the last step has no partner, so its split leaves it whole
        starts, table = np.append(starts, steps - 1), np.hstack([table, [[0], [1], [0]]])
    ends = np.cumsum(np.bincount(starts // 2)) - 1
    if design.directions.shape[1] > len(design.lefts):
        ends += 2 * np.arange(pairs)
        residuals = np.zeros((3, 2 * pairs))
        residuals[0] = steps + np.minimum(np.arange(2 * pairs), steps - 1)
        starts, table = np.append(starts, np.arange(2 * pairs)), np.hstack([table, residuals])
    # Of the runs that start together, the longest has the lowest coordinate.
    dimensions, shares, spreads = table[:, np.argsort(starts, kind="stable")]
    columns = (dimensions, np.int64), (shares, dtype), (spreads, dtype), (ends, np.int32)
    return tuple(np.ascontiguousarray(column, kind) for column, kind in columns)
