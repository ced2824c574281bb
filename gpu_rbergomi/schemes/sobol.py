"""Which Sobol coordinate decides what: the direction numbers and the Brownian bridge."""

from collections.abc import Sequence
from functools import lru_cache
from importlib import resources

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.backends.philox import philox
from gpu_rbergomi.backends.simulation import DIRECTION_STREAM, SobolDesign
from gpu_rbergomi.common.arrays import reverse_bits

TERMINAL_SPREAD = 1.4
"""Importance sampling: W¹ at the maturity is drawn with this many times its true deviation. That
sends more paths to both wings, and the likelihood ratio damps the tails of every term."""


@lru_cache(maxsize=16)
def sobol_design(steps: int, with_residuals: bool) -> SobolDesign:
    """Runs are halved a generation at a time, and at even steps until they are two long.

    So when `steps` is a power of two, the first coordinates are the whole design of any coarser
    grid, and refining a grid keeps its Brownian paths.
    """
    return _bridge(steps, _directions(steps * (2 if with_residuals else 1)), TERMINAL_SPREAD)


@lru_cache(maxsize=16)
def dated_designs(steps: int, merged: int, dates: int) -> tuple[SobolDesign, SobolDesign]:
    """For the steps' normals and for the dates' own. The two take the best coordinates in turn.

    The coarsest grid has `merged` steps in one, and its design is the first coordinates.
    """
    directions = _directions(steps + dates)
    is_own = np.zeros(steps + dates, bool)
    is_own[1 : 2 * dates : 2] = True
    by_step, by_date = (directions.compress(which, axis=1) for which in (~is_own, is_own))
    return _bridge(steps, by_step, units=(merged, 1)), _bridge(dates, by_date)


@lru_cache(maxsize=16)
def basket_design(streams: int, steps: int, merged: int) -> SobolDesign:
    """One bridge over streams of so many steps, end to end. It is split into the streams first, so
    their sums take the best coordinates, and then each generation halves them all."""
    return _bridge(streams * steps, _directions(streams * steps), units=(steps, merged, 1))


def _bridge(
    steps: int, directions: NDArray[np.uint32], spread: float = 1.0, units: Sequence[int] = (1,)
) -> SobolDesign:
    """Runs are split at multiples of each of the units in turn."""
    splits = [(0, 0, 0.0, spread * steps**0.5)]
    generations, runs = [1], [(0, steps)]
    for unit in units:
        while runs := [(start, length) for start, length in runs if length > unit]:
            halves: list[tuple[int, int]] = []
            for start, length in runs:
                left = unit * max((length // unit + 1) // 4 * 2, 1)
                splits.append(
                    (start, start + left, left / length, (left - left**2 / length) ** 0.5)
                )
                halves += (start, left), (start + left, length - left)
            generations.append(len(splits))
            runs = halves
        runs = [(start, unit) for start in range(0, steps, unit)]
    lefts, rights, shares, spreads = map(np.array, zip(*splits, strict=True))
    return SobolDesign(directions, lefts, rights, shares, spreads, generations)


def _directions(coordinates: int) -> NDArray[np.uint32]:
    """Joe and Kuo's numbers as far as the table goes, and fixed random ones after that.

    Those later coordinates decide the finest detail of a path, and are still evenly spread
    each by itself: bit j of number j is set, and none above it.
    """
    with resources.files(__package__).joinpath("sobol_directions.npy").open("rb") as file:
        table = reverse_bits(np.load(file)[:, :coordinates])
    bit = np.arange(32, dtype=np.uint32)[:, None]
    words = philox((np.arange(table.shape[1], coordinates), DIRECTION_STREAM, bit, 0), 0)[0]
    return np.hstack([table, words & ((1 << bit) - 1) | 1 << bit])
