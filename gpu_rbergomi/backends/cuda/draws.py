"""The host's side of draws.cu: what a thread needs to draw its own normals."""

from typing import Any

import cupy
import numpy as np

from gpu_rbergomi.arrays import Array, Precision
from gpu_rbergomi.backends.cuda.launch import launch, struct
from gpu_rbergomi.backends.cuda.source import REAL, instance
from gpu_rbergomi.backends.types import SCRAMBLES, Simulation, SobolDesign


def philox(counter: tuple[int, int, int, int], key: int) -> list[int]:
    out = cupy.empty(4, np.uint32)
    launch("draws.cu", instance("philox_words"), 1, key, cupy.asarray(counter, np.uint32), out)
    return [int(word) for word in out.get()]


def normals(seed: int, stream: int, samples: range, steps: int, dtype: Precision) -> Array:
    out = cupy.empty((2, len(samples), steps), dtype)
    draws = struct(seed, samples.start, len(samples), steps, 1, *[None] * 5)
    launch("draws.cu", instance("normals", REAL[dtype]), len(samples), draws, stream, out)
    return out


class Draws:
    """The normals of some samples on one grid of a simulation.

    `source` is the C++ type that draws them. With Sobol points, Σ z goes to `terminal` if given.
    """

    def __init__(self, simulation: Simulation, steps: int, samples: range, terminal: Array) -> None:
        self._simulation, self._steps, self._samples = simulation, steps, samples
        self._terminal, real = terminal, REAL[simulation.dtype]
        if not (sobol := simulation.sobol):
            self.source = instance(
                "PhiloxSource" if steps == simulation.steps else "MergedSource", real
            )
            return
        if samples.start % SCRAMBLES:
            raise ValueError("Sobol samples must begin at a whole point")
        coordinates, size = sobol.directions.shape[1], np.dtype(simulation.dtype).itemsize
        self.source = instance("SobolSource", real, str(coordinates > simulation.steps).lower())
        dimensions, shares, spreads, self._descent_ends = map(
            cupy.asarray, _visits(sobol, steps, simulation.dtype)
        )
        points, visits = -(-len(samples) // SCRAMBLES), len(dimensions)
        self._points = cupy.empty((points, visits, 2 * size), np.uint8)
        self._scrambles = cupy.empty((visits, SCRAMBLES, 4 * size), np.uint8)
        launch(
            "draws.cu",
            instance("point_visits", real),
            points * visits,
            *(samples.start // SCRAMBLES, points, visits, dimensions, shares),
            *(coordinates, cupy.asarray(sobol.directions, order="C"), self._points),
        )
        arguments = simulation.seed, visits, dimensions, spreads, self._scrambles
        launch("draws.cu", instance("scramble_visits", real), visits * SCRAMBLES, *arguments)

    def argument(self, part: range) -> Any:
        """The structure Draws, for a part of the samples that begins at a whole point."""
        simulation, steps = self._simulation, self._steps
        first = self._samples[part.start]
        common = simulation.seed, first, len(part), steps, simulation.steps // steps
        if not simulation.sobol:
            return struct(*common, *[None] * 5)
        return struct(
            *common,
            len(self._scrambles),
            self._points[part.start // SCRAMBLES :],
            self._scrambles,
            self._descent_ends,
            None if self._terminal is None else self._terminal[part.start :],
        )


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
