"""The host's side of draws.cu: what a thread needs to draw its own normals. The Sobol tables stay
on the device between batches and calls."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpu_rbergomi.backends.cuda.launch import current_stream, kernels, struct, upload
from gpu_rbergomi.backends.cuda.source import NVRTC_OPTIONS, REAL, instance, source
from gpu_rbergomi.backends.simulation import Noise, SobolDesign
from gpu_rbergomi.backends.sums import SCRAMBLES
from gpu_rbergomi.common.arrays import Array, Precision

MOST_BYTES, _MOST_ENTRIES = 2**26, 256
_MOST_GRIDS = 3  # as in draws.cu

_kept: OrderedDict[Hashable, tuple[SobolDesign, Sequence[Array]]] = OrderedDict()
_lock = threading.RLock()
# One of CuPy's own kind of kernel, which needs the CUDA headers. So it tries all that a run needs.
_philox_word = cupy.ElementwiseKernel(
    "uint32 c0, uint32 c1, uint32 c2, uint32 c3, uint64 key",
    "uint32 word",
    """const auto words = rb::philox<rb::uint32>({c0, c1, c2, c3}, key);
    word = i == 0 ? words.w0 : i == 1 ? words.w1 : i == 2 ? words.w2 : words.w3;""",
    "philox_word",
    preamble=source("philox.h"),
    options=NVRTC_OPTIONS,
)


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
        counts = np.array([[len(visit[0]), len(visit[-1])] for visit in visits])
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
    is_kept = not points.start and 2 * size * len(points) * visits <= MOST_BYTES // 8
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
    """An entry holds on to its design, so that no other can have the same `id`."""
    key = current_stream(), id(design), key
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key][1]
        made = make()
        _kept[key] = design, made
        while len(_kept) > _MOST_ENTRIES or bytes_kept() > MOST_BYTES:
            _kept.popitem(last=False)
        return made


def bytes_kept() -> int:
    return sum(array.nbytes for _, arrays in _kept.values() for array in arrays)


def _visits(design: SobolDesign, steps: int, dtype: Precision) -> tuple[Array, ...]:
    """Each visit's coordinate, share and spread (see draws.cu), and each step pair's own split.

    A coarser grid's bridge is the top of the finest grid's, so it needs no finer normals.
    """
    merged = len(design.lefts) // steps
    pairs = (steps + 1) // 2
    starts = design.lefts[:steps] // merged
    table = np.array(
        [np.arange(steps), design.shares[:steps], design.spreads[:steps] / merged**0.5]
    )
    if steps % 2:  # the last step has no partner, so its split leaves it whole
        starts = np.append(starts, steps - 1)
        table = np.hstack([table, [[0], [1], [0]]])
    ends = np.cumsum(np.bincount(starts // 2)) - 1
    if design.directions.shape[1] > len(design.lefts):
        ends += 2 * np.arange(pairs)
        residuals = np.zeros((3, 2 * pairs))
        residuals[0] = steps + np.minimum(np.arange(2 * pairs), steps - 1)
        starts = np.append(starts, np.arange(2 * pairs))
        table = np.hstack([table, residuals])
    # Of the runs that start together, the longest has the lowest coordinate.
    dimensions, shares, spreads = table[:, np.argsort(starts, kind="stable")]
    columns = (dimensions, np.int64), (shares, dtype), (spreads, dtype), (ends, np.int32)
    return tuple(np.ascontiguousarray(column, kind) for column, kind in columns)


def philox(counter: tuple[int, int, int, int], key: int) -> list[int]:
    words = _philox_word(*map(np.uint32, counter), np.uint64(key), cupy.empty(4, np.uint32))
    return [int(word) for word in words.get()]


def normals(seed: int, stream: int, samples: range, steps: int, dtype: Precision) -> Array:
    out = cupy.empty((2, len(samples), steps), dtype)
    (kernel,) = kernels("draws.cu", instance("normals", REAL[dtype]))
    kernel(
        len(samples), struct(seed, samples.start, len(samples), steps, 1, *[None] * 5), stream, out
    )
    return out


class Draws:
    """The normals of some samples on one grid.

    `source` is the C++ type that draws them, which is the same for all the grids of a path. With
    Sobol points, Σ z goes to `terminal` if given.
    """

    def __init__(
        self,
        noise: Noise,
        dtype: Precision,
        steps: int,
        samples: range,
        tables: Tables | None,
        terminal: Array,
    ) -> None:
        self._noise, self._steps, self._samples = noise, steps, samples
        self._tables = tables
        self._terminal = terminal
        real = REAL[dtype]
        if sobol := noise.sobol:
            has_residuals = sobol.directions.shape[1] > noise.steps[0]
            self.source = instance("SobolSource", real, has_residuals)
        else:
            self.source = instance("MergedSource" if noise.steps[1:] else "PhiloxSource", real)

    def fields(self, part: range) -> tuple[object, ...]:
        """Of the structure Draws, for a part of the samples that begins at a whole point."""
        noise, steps, tables = self._noise, self._steps, self._tables
        common = noise.seed, self._samples[part.start], len(part), steps, noise.steps[0] // steps
        if not tables:
            return *common, *[None] * 5
        return (
            *common,
            tables.points.strides[0] // tables.points.strides[1],
            tables.points[part.start // SCRAMBLES :],
            tables.scrambles,
            tables.descent_ends,
            None if self._terminal is None else self._terminal[part.start :],
        )


def draws_by_grid(
    noise: Noise, dtype: Precision, samples: range, terminal: Array = None
) -> list[Draws]:
    tables = sobol_tables(noise, dtype, samples) if noise.sobol else [None] * len(noise.steps)
    return [
        Draws(noise, dtype, steps, samples, of_grid, None if place else terminal)
        for place, (steps, of_grid) in enumerate(zip(noise.steps, tables, strict=True))
    ]


def by_grid(grids: Sequence[Sequence[object]]) -> Any:
    """The structure ByGrid, from each grid's fields: those of its Draws, then of its work."""
    if len(grids) > _MOST_GRIDS:
        raise ValueError(f"a launch has at most {_MOST_GRIDS} grids")
    unused = [None] * len(grids[0]) * (_MOST_GRIDS - len(grids))
    return struct(*chain.from_iterable(grids), *unused)
