"""What each step adds to a path's integrals, in array code. The twin of paths.h and vol_maps.h.

The NumPy back end adds these up. On any back end, the slopes by a curve take them cell by cell.
"""

import math
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

from gpu_rbergomi.backends.simulation import MIXTURE, UNEVEN_LOGNORMAL, Integral, Simulation, VolMap
from gpu_rbergomi.common.arrays import Array, Floats

# As in paths.h, which gives the reason.
_EXPONENT_LIMIT = 80


def step_summands(
    simulation: Simulation, grid: int, volterra: Array, z: Array, xp: ModuleType
) -> list[Array]:
    """For the first scenario, by cells. The arrays have the cells first, and then two axes."""
    steps = simulation.grids[grid]
    vol_map = simulation.vol_map
    rows = simulation.step_rows[steps]

    def by_cell(values: Floats) -> Array:
        return xp.asarray(values[..., None, None], z.dtype)

    levels = by_cell(simulation.levels[0, steps])
    if vol_map:
        constants = vol_map.constants[0, rows].T
        variances = vol_map.variances[0, steps]
        return mapped_summands(vol_map, by_cell(constants), levels, by_cell(variances), volterra, z)
    scale = float(simulation.scales[0, grid])
    z = z if simulation.drifts is None else z + by_cell(simulation.drifts[0, steps])
    summands = lognormal_summands(levels * vol_factors(scale, volterra), z)
    centre(summands, scale * float(simulation.recursion.nearest[0, rows[0], 0]))
    return summands


def volterra_matrix(simulation: Simulation, grid: int) -> Floats:
    """From the z of the first scenario's cells to their Y."""
    nearest, loadings, decays = (each[0] for each in simulation.recursion)
    rows = simulation.step_rows[simulation.grids[grid]]
    matrix, factors = np.zeros((len(rows),) * 2), np.zeros((decays.shape[1], len(rows)))
    for start, stop in pairwise([*np.flatnonzero(np.diff(rows, prepend=-1)).tolist(), len(rows)]):
        row = rows[start]
        ages = np.arange(stop - start)
        powers = decays[row] ** np.append(ages, len(ages))[:, None]
        weights = np.append(nearest[row, 0], powers @ loadings[row])
        lags = ages[:, None] - ages
        matrix[start:stop, :start] = (powers[:-1] * loadings[row]) @ factors[:, :start]
        matrix[start:stop, start:stop] = np.where(lags >= 0, weights[lags], 0)
        factors *= powers[-1, :, None]
        factors[:, start:stop] = powers[-2::-1].T
    return matrix


def lognormal_summands(vol: Array, z: Array, by_cells: bool = True) -> list[Array]:
    """Rough Bergomi's, before `centre`."""
    variance = vol * vol
    return [vol * z, variance, vol, *([variance * vol, variance * z] if by_cells else [])]


def centre(integrals: Any, slope: float) -> None:
    """Takes off the means that come of a cell's vol rising with its own normal."""
    integrals[Integral.MARTINGALE] = (
        integrals[Integral.MARTINGALE] - slope * integrals[Integral.VOL]
    ) / math.hypot(1, slope)
    integrals[Integral.LEVERAGE] -= 2 * slope * integrals[Integral.VARIANCE]


def exponential(exponent: Array) -> Array:
    """It stops growing short of overflow, as its twin in elementary.h does."""
    return np.exp(np.minimum(exponent, (np.finfo(exponent.dtype).maxexp - 17) * math.log(2)))


def vol_factors(scale: float | Array, volterra: Array) -> Array:
    """√(V dt) is a step's level times this on a path, and over this on its mirror image."""
    return np.exp(np.clip(scale * volterra, -_EXPONENT_LIMIT, _EXPONENT_LIMIT))


def mapped_summands(
    vol_map: VolMap, constants: Array, levels: Array, variances: Array, volterra: Array, z: Array
) -> list[Array]:
    """What each step of one leg adds to each integral. `constants` has them in its first axis. All
    broadcast together, and have one dtype."""
    vol, slope, subgrid = cell_vols(vol_map, constants, levels, variances, volterra)
    squared = slope * slope
    last = squared * (z - 2 * constants[2]) if vol_map.form == UNEVEN_LOGNORMAL else vol
    return [vol * z - slope, vol * vol + squared, subgrid, squared * slope, last]


def cell_vols(
    vol_map: VolMap, constants: Array, levels: Array, variances: Array, volterra: Array
) -> tuple[Array, Array, Array]:
    """The u, b and e of a `VolMap`, with their levels."""
    if vol_map.form == MIXTURE:
        mean, slope, subgrid = _mixture(np.split(constants, vol_map.size), variances, volterra)
    elif vol_map.form == UNEVEN_LOGNORMAL:
        scale, damping, own_slope, left = constants
        factor = np.exp(np.clip(scale * volterra, -40, 40))
        mean = damping * factor
        slope = damping * own_slope * factor
        subgrid = left * factor * factor
    else:
        parts = np.split(constants, [vol_map.size, 2 * vol_map.size - 1])
        mean, slope, subgrid = (_horner(each, volterra) for each in parts)
    return levels * mean, levels * slope, levels * (levels * np.maximum(subgrid, 0))


def _mixture(rows: list[Array], variances: Array, volterra: Array) -> tuple[Array, Array, Array]:
    terms = [(row, exponential(row[0] * volterra + (row[1] * variances + row[2]))) for row in rows]
    mean: Array = 0
    slope: Array = 0
    for node in range(4, len(rows[0])):
        root = np.sqrt(sum(row[node] * term for row, term in terms) + 1e-30)
        mean = mean + root
        slope = slope + sum(row[node] * row[3] * term for row, term in terms) / root
    return mean, slope, sum(term for _, term in terms) - mean * mean - slope * slope


def _horner(coefficients: Array, x: Array) -> Array:
    total = np.zeros_like(x)
    for coefficient in coefficients[::-1]:
        total *= x
        total += coefficient
    return total
