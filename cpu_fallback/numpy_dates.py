"""Paths that are seen on dates, in NumPy. The twin of dates.h.

Samples are the last axis.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from cpu_fallback.volterra import Volterra
from gpu_rbergomi.backends import dated
from gpu_rbergomi.backends.dated import (
    DateCoefficients,
    DatedGrid,
    DatedPaths,
    DatedSimulation,
)
from gpu_rbergomi.backends.forecasts import Forecasted, Forecasts
from gpu_rbergomi.backends.simulation import Integral, MappedIntegral, VolMap
from gpu_rbergomi.backends.steps import cell_vols, exponential, mapped_summands, vol_factors
from gpu_rbergomi.common.arrays import Array


def fill(simulation: DatedSimulation, by_step: Array, by_date: Array, out: DatedPaths) -> None:
    """Each of the two has a pair of normals for every sample, and step or date."""
    dtype = simulation.dtype
    z, u = by_step
    price_normals, spare = (np.ascontiguousarray(each.T) for each in by_date)
    for place, normals in enumerate(simulation.noise.steps):
        z = merged(z, normals)
        shared = np.ascontiguousarray(z.T)
        for row, grid in enumerate(grids[place] for grids in simulation.rows):
            coefficients = DateCoefficients._make(
                coefficient.astype(dtype)[:, None] for coefficient in grid.coefficients
            )
            if simulation.weights is not None:
                padded = (np.pad(each, [(0, 0), (0, 1)]) for each in (z, u))
                residual_weight = float(grid.coefficients.residual_weight[0])
                volterra = Volterra(simulation.weights[row], residual_weight, dtype)(*padded)
                legs = _by_steps(grid, coefficients, volterra.T.copy(), shared, price_normals)
            else:
                if not simulation.shares_process(row, place):
                    process = _Process.of(grid, coefficients, shared)
                legs = _by_cells(grid, coefficients, process, u.T, price_normals, spare, out)
            _write(
                legs, coefficients, DatedPaths._make(a if a is None else a[row, place] for a in out)
            )


def forecast(task: Forecasts, normals: Array, out: Forecasted) -> None:
    """The normals have a row for each sample."""
    # With one sample NumPy would add in another order, and change the last bits.
    samples = len(normals)
    cells = iter(np.vstack([normals, normals[:1]]).T.astype(float, "C"))
    state = np.zeros((task.decays.shape[1], samples + 1))
    for date, count in enumerate(task.counts.tolist()):
        for _ in range(count):
            state = task.decays[date, :, None] * state + task.gains[date, :, None] * next(cells)
        for leg, signed in zip(range(out.legs), (state, -state), strict=False):
            expected = task.outlook.expected(date, signed) if task.outlook else ()
            for array, values in zip(out, (signed, *expected), strict=False):
                if array is not None and values is not None:
                    array[..., leg, date, :] = values[..., :samples]


def _write(legs: Iterator[DatedPaths], coefficients: DateCoefficients, out: DatedPaths) -> None:
    """`out` is of one row on one grid."""
    count = len(next(array for array in out if array is not None))
    for leg, arrays in zip(range(count), legs, strict=False):
        arrays = arrays._replace(
            price=coefficients.forward * exponential(arrays.price.cumsum(axis=0))
        )
        if out.variance is not None:
            variance = exponential(coefficients.log_level + coefficients.eta * arrays.volterra)
            arrays = arrays._replace(variance=variance)
        for array, values in zip(out, arrays, strict=True):
            if array is not None:
                array[leg] = values


class _Process(NamedTuple):
    """What the rows of one asset and one kernel share."""

    normals: Array
    """For each cell: z, and for a basket the other rows of `DatedGrid.mixing` too."""
    volterra: Array
    seen: Array

    @classmethod
    def of(cls, grid: DatedGrid, coefficients: DateCoefficients, shared: Array) -> Self:
        normals = shared[None]
        if grid.mixing is not None:
            weights = grid.mixing.astype(shared.dtype).repeat(grid.counts, axis=0)
            streams = shared.reshape(weights.shape[-1], -1, shared.shape[-1])[:, : grid.steps]
            normals = np.einsum("cmk,kcs->mcs", weights, streams)
        return cls(normals, *_volterra(grid, coefficients, normals[dated.DRIVER]))


def merged(increments: Array, steps: int) -> Array:
    """The same Brownian paths, a row each, on this many steps."""
    count = increments.shape[1] // steps
    if count == 1:
        return increments
    return sum(increments[:, offset::count] for offset in range(count)) * count**-0.5


def _by_steps(
    grid: DatedGrid, coefficients: DateCoefficients, volterra: Array, z: Array, price_normals: Array
) -> Iterator[DatedPaths]:
    """Each leg, with its log-returns in the place of the price."""
    noise = coefficients.rho * z + np.sqrt(1 - coefficients.rho**2) * price_normals
    for side in 1, -1:
        if grid.vol_map:
            vol = _mapped(grid, grid.vol_map, side * volterra[:-1], z)[MappedIntegral.MEAN_VOL]
        else:
            vol = _vols(grid, side * coefficients.scale, volterra[:-1])
        step = side * coefficients.root_step
        returns = vol * (side * noise - vol / 2)
        yield DatedPaths(returns, side * volterra[1:], first=step * z, second=step * price_normals)


def _by_cells(
    grid: DatedGrid,
    coefficients: DateCoefficients,
    process: _Process,
    u: Array,
    price_normals: Array,
    spare: Array,
    out: DatedPaths,
) -> Iterator[DatedPaths]:
    """The same. `out` says what is wanted."""
    ends = grid.counts.cumsum()
    z = process.normals[dated.DRIVER]
    on_date, near, far = process.seen
    if out.volterra is not None or out.variance is not None:
        residuals = u[ends - 1] if grid.mixing is None else price_normals
        on_date = on_date + (
            coefficients.last_weight * z[ends - 1] + coefficients.residual_weight * residuals
        )
    for side in 1, -1:
        on_leg = grid
        if grid.leverage is not None:
            on_leg = grid._replace(levels=_leveraged_levels(grid, coefficients, process, side))
        sums = _sums(on_leg, coefficients, process, side)
        whole = sums[Integral.VARIANCE] + coefficients.on_subgrid * sums[MappedIntegral.SUBGRID]
        vol_sum = sums[MappedIntegral.MEAN_VOL if grid.vol_map else Integral.VOL]
        if grid.mixing is not None:
            price_normals = _own_normals(on_leg, coefficients, process, side)
        returns, deviation, surprise = _returns(coefficients, sums, side * price_normals)
        second = None
        if out.second is not None:
            most = np.sqrt(coefficients.span)
            shared = np.clip(coefficients.second_on_vol * vol_sum / deviation, -most, most)
            second = side * (
                shared * price_normals + np.sqrt((coefficients.span - shared**2).clip(0)) * spare
            )
        totals = np.array([whole, vol_sum, surprise]).sum(axis=1)
        first = side * coefficients.root_step * _by_date(grid, z)
        yield DatedPaths(
            returns, side * on_date, None, first, second, side * near, side * far, totals
        )


def _by_date(grid: DatedGrid, by_step: Array) -> Array:
    if grid.counts.min() == grid.counts.max():
        return by_step.reshape(len(grid.counts), -1, by_step.shape[-1]).sum(axis=1)
    return np.add.reduceat(by_step, grid.counts.cumsum() - grid.counts)


def _sums(
    grid: DatedGrid, coefficients: DateCoefficients, process: _Process, side: int
) -> list[Array]:
    """Of one leg's cells, up to each date."""
    z = process.normals[dated.DRIVER]
    volterra = process.volterra
    if grid.vol_map:
        by_cell = _mapped(grid, grid.vol_map, side * volterra, side * z)
        return [_by_date(grid, each) for each in by_cell]
    vol = _vols(grid, side * coefficients.scale.repeat(grid.counts, axis=0), volterra)
    squared, slope = vol * vol, coefficients.scale * coefficients.first_weight
    sums = [_by_date(grid, each) for each in (vol * z, squared, vol, squared * vol, squared * z)]
    sums[Integral.MARTINGALE] = (
        side * sums[Integral.MARTINGALE] - slope * sums[Integral.VOL]
    ) / np.hypot(1, slope)
    sums[Integral.LEVERAGE] = side * sums[Integral.LEVERAGE] - 2 * slope * sums[Integral.VARIANCE]
    return sums


def _levels(grid: DatedGrid, like: Array) -> Array:
    """With a second axis. After a leverage they have that already, for the samples."""
    return grid.levels.astype(like.dtype).reshape(grid.steps, -1)


def _vols(grid: DatedGrid, scale: Array, volterra: Array) -> Array:
    return _levels(grid, volterra) * vol_factors(scale, volterra)


def _own_weights(grid: DatedGrid, coefficients: DateCoefficients, volterra: Array) -> list[Array]:
    """Those of each cell's normals after its z, in its return. A lognormal's lacks √(1 − ρ²)."""
    if not grid.vol_map:
        return [_vols(grid, coefficients.scale.repeat(grid.counts, axis=0), volterra)]
    vol, slope, subgrid = cell_vols(grid.vol_map, *_of_map(grid, grid.vol_map, volterra))
    free = (1 - coefficients.rho**2).repeat(grid.counts, axis=0)
    rest = np.sqrt(free * slope * slope + subgrid)
    return [np.sqrt(free) * vol, np.where(slope < 0, -rest, rest)]


def _own_normals(
    grid: DatedGrid, coefficients: DateCoefficients, process: _Process, side: int
) -> Array:
    """With a `mixing`: each date's own normal, from those of its cells."""
    weights = _own_weights(grid, coefficients, side * process.volterra)
    pairs = zip(weights, process.normals[dated.OWN :], strict=False)
    total = _by_date(grid, sum(weight * normal for weight, normal in pairs))
    return total / np.sqrt(np.maximum(_by_date(grid, sum(w * w for w in weights)), 1e-30))


def _leveraged_levels(
    grid: DatedGrid, coefficients: DateCoefficients, process: _Process, side: int
) -> Array:
    """For each cell and sample, as `Follower` finds them."""
    assert grid.leverage is not None
    moves, variances, leans = _first_order(grid, coefficients, process, side)
    factors = np.empty_like(moves)
    start = 0
    on_date = lean = np.zeros_like(moves[0])
    for date, count in enumerate(grid.counts.tolist()):
        followed = on_date
        cells = slice(start, start + count)
        start += count
        for cell in range(cells.start, cells.stop):
            row = grid.leverage[cell]
            x = followed + lean
            nodes = np.linspace(-1, 1, len(row) - 1)
            factors[cell] = np.interp(x / (np.abs(x) + row[0]), nodes, row[1:])
            followed = followed + factors[cell] * (
                moves[cell] - factors[cell] * variances[cell] / 2
            )
            lean = factors[cell] * leans[cell]
        of_date = (
            _of_date(grid, date, cells, _levels(grid, moves)[cells] * factors[cells]),
            DateCoefficients._make(coefficient[date : date + 1] for coefficient in coefficients),
            _Process(process.normals[:, cells], process.volterra[cells], None),
            side,
        )
        on_date = (
            on_date + _returns(of_date[1], _sums(*of_date), side * _own_normals(*of_date))[0][0]
        )
    return _levels(grid, moves) * factors


def _first_order(
    grid: DatedGrid, coefficients: DateCoefficients, process: _Process, side: int
) -> tuple[Array, Array, Array]:
    """Each cell's return, its variance and its lean, with no leverage."""
    z, *others = side * process.normals
    volterra = side * process.volterra
    rho = coefficients.rho.repeat(grid.counts, axis=0)
    weights = _own_weights(grid, coefficients, volterra)
    own_return = sum(weight * normal for weight, normal in zip(weights, others, strict=False))
    if grid.vol_map:
        vol, slope, subgrid = cell_vols(grid.vol_map, *_of_map(grid, grid.vol_map, volterra))
        variance = vol * vol + slope * slope + subgrid
    else:
        vol = weights[0]
        share = (coefficients.scale * coefficients.first_weight).repeat(grid.counts, axis=0)
        slope = share * vol
        variance = vol * vol
        own_return = np.sqrt(1 - rho * rho) * own_return
        rho = rho / np.hypot(1, share)
    return rho * (vol * z - slope) + own_return, variance, 2 * rho * slope


def _of_date(grid: DatedGrid, date: int, cells: slice, levels: Array) -> DatedGrid:
    if vol_map := grid.vol_map:
        constants = vol_map.constants[min(date, len(vol_map.constants) - 1), None]
        vol_map = vol_map._replace(constants=constants, variances=vol_map.variances[cells])
    return grid._replace(counts=grid.counts[date : date + 1], levels=levels, vol_map=vol_map)


def _mapped(grid: DatedGrid, vol_map: VolMap, volterra: Array, z: Array) -> list[Array]:
    constants, levels, variances, _ = _of_map(grid, vol_map, volterra)
    return mapped_summands(vol_map, constants, levels, variances, volterra, z)


def _of_map(grid: DatedGrid, vol_map: VolMap, volterra: Array) -> list[Array]:
    """The arrays that `cell_vols` takes."""
    constants = vol_map.constants
    if len(constants) > 1:
        constants = constants.repeat(grid.counts, axis=0)
    constants, variances = (
        a.astype(volterra.dtype)[..., None] for a in (constants.T, vol_map.variances)
    )
    return [constants, _levels(grid, volterra), variances, volterra]


def _volterra(grid: DatedGrid, coefficients: DateCoefficients, z: Array) -> tuple[Array, Array]:
    """The Y of each cell, and the three weighted sums of the factors on each date."""
    tables = grid.factors.astype(z.dtype)[..., None]
    factors = np.zeros((tables.shape[2], z.shape[1]), z.dtype)
    volterra = coefficients.first_weight.repeat(grid.counts, axis=0) * z
    seen = np.empty((3, len(grid.counts), z.shape[1]), z.dtype)
    start = 0
    for date, (table, count) in enumerate(zip(tables, grid.counts.tolist(), strict=True)):
        factors *= table[dated.RESCALES]
        for step in range(start, start + count):
            volterra[step] += (table[dated.LOADINGS] * factors).sum(axis=0)
            factors *= table[dated.DECAYS]
            factors += z[step]
        seen[:, date] = (table[dated.ON_VOLTERRA :] * factors).sum(axis=1)
        start = start + count
    return volterra, seen


def _returns(
    coefficients: DateCoefficients, sums: list[Array], normal: Array
) -> tuple[Array, Array, Array]:
    """`cell_return`."""
    martingale, whole, subgrid, cubes, leverage = sums
    whole = np.maximum(whole, 1e-30)
    left = np.maximum((1 - coefficients.rho**2) * whole + coefficients.on_subgrid * subgrid, 1e-30)
    driven = coefficients.rho * martingale
    shown = coefficients.rho**2 * whole
    rest = coefficients.on_cubes * cubes / (1 + coefficients.saturation * np.abs(cubes) / whole)
    most = np.minimum(0.2 * np.sqrt(left), 0.1)
    bend = np.clip(coefficients.skew_on_cubes * cubes / (2 * left), -most, most)
    added = coefficients.variance_on_cubes * cubes + coefficients.variance_on_leverage * leverage
    variance = np.maximum(left + added - 2 * bend * (left + bend), left / 4)
    deviation = np.sqrt(variance)
    own_return = deviation * normal
    compensator = variance / (2 - 4 * bend) + bend * bend * (1 + 4 / 3 * bend)
    orthogonal = own_return + bend * (normal * normal - 1) - compensator
    return (
        driven - shown / 2 + rest + orthogonal,
        deviation,
        own_return * (own_return + 2 * driven) - variance,
    )
