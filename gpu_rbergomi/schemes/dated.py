"""A model as numbers for paths that are seen on dates, by cells or by the hybrid scheme."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends import dated
from gpu_rbergomi.backends.dated import LEVERAGE_NODES, DateCoefficients, DatedGrid, DatedSimulation
from gpu_rbergomi.backends.simulation import ORTHOGONAL_STREAM, Noise, VolMap, grid_columns
from gpu_rbergomi.common.arrays import Floats, Integers, Precision
from gpu_rbergomi.models.leverage import Leverage
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model, leverage_of
from gpu_rbergomi.schemes import maps
from gpu_rbergomi.schemes.breakpoints import edges_on_dates
from gpu_rbergomi.schemes.cells import girsanov_rest
from gpu_rbergomi.schemes.drivers import Grids, drive
from gpu_rbergomi.schemes.memory import memory
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.sobol import basket_design, dated_designs

_CORRECTION = "variance_on_cubes", "variance_on_leverage", "skew_on_cubes"
_OTHER_SCRAMBLES = 0x9E3779B97F4A7C15  # sets the seed of the dates' scrambles apart
# Times √t, this is the x within which half the nodes lie: two deviations at a vol of 20%.
_LEVERAGE_SCALE = 0.4


class DatedCells(NamedTuple):
    """A grid, and what is known of it exactly."""

    grid: DatedGrid
    mean_variance: float
    mean_vol: float
    """E[I] and E[A]. With a `VolMap` the second is not known, and is NaN."""
    typical: Floats
    """`CellCoupling.typical`, over all the cells."""
    volatility: maps.VolatilityMap


class Variance(NamedTuple):
    """What V is made of at time 0 and on each date."""

    forward: Floats
    of_volterra: Floats


def cell_counts(dates: Floats, cells: int, fewest: int = 1) -> Integers:
    """Up to each date: its share of this many cells, rounded up, and at least `fewest`."""
    shares = np.diff(dates, prepend=0) / dates[-1]
    return np.asarray(np.ceil(cells * shares - 1e-6).clip(fewest), np.int64)


def cells(
    models: Sequence[Model],
    dates: Floats,
    grids: Sequence[Integers],
    dtype: Precision,
    forwards: Floats | float = 1.0,
) -> list[list[DatedCells]]:
    """The cell scheme for each model on each grid, which has so many equal cells up to each date.

    The models may differ only in ρ and ξ. They are planned together, with a row each. The columns
    are the lengths of cell, or the cells themselves, of all the grids end to end.
    """
    table = ModelTable.of(models)
    kernel = models[0].kernel
    steps = [int(g.sum()) for g in grids]
    memories = [memory(kernel, tuple(dates.tolist()), tuple(g.tolist()), dtype) for g in grids]
    variances, own_weights, last_weights, residual_weights = (
        np.concatenate(each) for each in zip(*(kept[1:] for kept in memories), strict=True)
    )
    counts = np.concatenate(grids)
    spans = np.tile(np.diff(dates, prepend=0), len(grids))
    dt = spans / counts
    starts = counts.cumsum() - counts

    root_step = np.sqrt(dt)
    by_cell, mean_roots = _curve_by_cell(table, dates, grids)
    roots = np.sqrt(by_cell) * root_step.repeat(counts)
    by_date = np.add.reduceat(roots * roots, starts, axis=1)
    # A cell's increment drives only the mean of √ξ over the cell, and not its root mean square.
    means = np.add.reduceat([mean_roots, np.sqrt(by_cell)], starts, axis=2)
    rho = table.rho[:, None]
    rho_damping = np.minimum(means[0] / means[1], 1)

    volatility = maps.volatility_map(Scenarios.of(models[0], dates[-1]), by_cells=True)
    lengths = np.arange(len(counts)).repeat(counts)
    variances = variances[None]
    seen = maps.Cells(dt[None], lengths, np.ones((1, len(dt))), variances, variances)
    vols = volatility.vols(seen)
    coupled = volatility.coupling(seen, rho * rho_damping, np.repeat(steps, len(dates)).tolist())

    log_levels = np.tile(np.log([model.curve(dates) for model in models]), len(grids))
    has_vol_map = vols.vol_map is not None
    coefficients: dict[str, Any] = {
        "scale": vols.scales,
        "first_weight": own_weights,
        "residual_weight": residual_weights,
        "rho": coupled.rho,
        "root_step": root_step,
        "forward": np.resize(forwards, len(dt)),
        "log_level": log_levels - 2 * vols.scales**2 * np.resize(kernel.variance(dates), len(dt)),
        "eta": 2 * vols.scales,
        "last_weight": last_weights,
        "span": spans,
        "second_on_vol": np.sqrt(1 - rho**2) * rho_damping * root_step * coupled.damping,
        "on_subgrid": float(has_vol_map),
    }
    coefficients["on_cubes"], coefficients["saturation"] = girsanov_rest(
        coupled.rho, coupled.own_slope, has_vol_map
    )
    if coupled.correction is not None:
        coefficients |= dict(zip(_CORRECTION, coupled.correction.transpose(2, 0, 1), strict=True))
    every = _coefficients(by_date.shape, coefficients)
    levels, mean_vols = roots * vols.levels, roots * vols.mean_vols

    def planned(row: int, grid: int, own_cells: slice) -> DatedCells:
        its_dates = slice(grid * len(dates), (grid + 1) * len(dates))
        dated_grid = DatedGrid(
            grids[grid],
            levels[row, own_cells],
            DateCoefficients._make(every[:, row, its_dates]),
            memories[grid].factors,
            _part_of(vols.vol_map, its_dates, own_cells),
        )
        variance = float(by_date[row, its_dates].sum())
        typical = (coupled.typical[:, 0, its_dates] * by_date[row, its_dates]).sum(
            axis=1
        ) / variance
        return DatedCells(
            dated_grid, variance, float(mean_vols[row, own_cells].sum()), typical, volatility
        )

    columns = list(enumerate(grid_columns(steps)))
    return [[planned(row, *column) for column in columns] for row in range(len(models))]


def _curve_by_cell(models: ModelTable, dates: Floats, grids: Sequence[Integers]) -> Floats:
    """The average of ξ, and then that of √ξ, for each model and cell."""
    rows = np.arange(len(models))
    by_grid = []
    for counts in grids:
        edges = np.tile(edges_on_dates(dates, counts), (len(rows), 1))
        by_grid.append([models.averages(rows, edges, of_root) for of_root in (False, True)])
    return np.concatenate(by_grid, axis=2)


def coupled(
    grids: Sequence[DatedGrid],
    mixings: Sequence[Floats],
    model: Model,
    dates: Floats,
    dtype: Precision,
) -> list[DatedGrid]:
    """With what an asset of a basket needs, and with any leverage that the model has."""
    with_mixing = []
    leverage = leverage_of(model)
    for grid, mixing in zip(grids, mixings, strict=True):
        edges = tuple(edges_on_dates(dates, grid.counts).tolist()) if leverage else ()
        table = _leverage_table(leverage, edges, dtype) if leverage else None
        with_mixing.append(grid._replace(mixing=mixing, leverage=table))
    return with_mixing


def richardson_weights(grids: Sequence[DatedCells]) -> Floats:
    """Of shape (combinations, grids), as `Discretisation` has them."""
    typical = np.array([[grid.typical for grid in grids]]).transpose(2, 0, 1)
    return np.asarray(grids[0].volatility.richardson_weights(typical)[0])


def by_cells(
    rows: Sequence[Sequence[DatedGrid]], seed: int, dtype: Precision, quasi_random: bool
) -> DatedSimulation:
    grids = rows[0]
    steps = tuple(grid.steps for grid in grids)
    dates = len(grids[0].counts)
    merged = steps[0] // steps[-1]
    orthogonal = Noise(seed, (dates,), stream=ORTHOGONAL_STREAM)
    mixing = grids[0].mixing
    if mixing is not None:
        # A card draws two steps at a time, so a stream has an even number on every grid.
        streams = mixing.shape[-1]
        padded = steps[0] + steps[-1] % 2 * merged
        design = basket_design(streams, padded, merged) if quasi_random else None
        normals = tuple(streams * padded * each // steps[0] for each in steps)
        return DatedSimulation(dtype, rows, Noise(seed, normals, design), orthogonal)
    if not quasi_random:
        return DatedSimulation(dtype, rows, Noise(seed, steps), orthogonal)
    by_step, by_date = dated_designs(steps[0], merged, dates)
    orthogonal = Noise(seed ^ _OTHER_SCRAMBLES, (dates,), by_date)
    return DatedSimulation(dtype, rows, Noise(seed, steps, by_step), orthogonal)


def by_steps(
    model: Model, maturity: float, steps: int, seed: int, dtype: Precision, forwards: Floats | float
) -> tuple[DatedSimulation, Variance]:
    """The hybrid scheme, seen at the end of every step. One more step starts at the maturity, so
    that V is known there."""
    dt = maturity / steps
    scenario = Scenarios.of(model, maturity)
    grids = Grids((steps + 1,), by_cells=False, dtype=dtype, with_weights=True)
    driver = drive(scenario, np.array([[0, dt * (steps + 1)]]), grids)
    lengths = np.zeros(steps + 1, np.int64)
    size = driver.sizes.item()
    seen = maps.Cells(np.array([[dt]]), lengths, driver.sizes, *driver[-2:])
    vols = maps.volatility_map(scenario, by_cells=False).vols(seen)
    forward = np.append(model.curve.step_averages(maturity, steps), model.curve(maturity))
    levels = np.sqrt(forward * dt) * vols.levels[0]
    scale = vols.scales.item() / size
    (first_weight, residual_weight), loadings, decays = (each[0, 0] for each in driver.recursion)
    coefficients: dict[str, Any] = {
        "scale": scale,
        "first_weight": size * first_weight,
        "residual_weight": size * residual_weight,
        "rho": model.rho,
        "root_step": dt**0.5,
        "forward": forwards,
        "log_level": 2 * np.log(np.maximum(levels[1:], 1e-300)) - np.log(dt),
        "eta": 2 * scale,
    }
    factors = np.zeros((1, dated.FACTOR_ROWS, len(decays)))
    factors[0, dated.DECAYS] = decays
    factors[0, dated.LOADINGS] = size * loadings
    vol_map = _part_of(vols.vol_map, slice(None), slice(-1))
    date_coefficients = DateCoefficients._make(_coefficients((steps,), coefficients))
    grid = DatedGrid(np.ones(steps, np.int64), levels[:-1], date_coefficients, factors, vol_map)
    noises = Noise(seed, (steps,)), Noise(seed, (steps,), stream=ORTHOGONAL_STREAM)
    assert driver.weights is not None
    simulation = DatedSimulation(dtype, [[grid]], *noises, size * driver.weights[:1])
    return simulation, Variance(forward, size * size * driver.compensators[0])


def _part_of(vol_map: VolMap | None, lengths: slice, steps: slice) -> VolMap | None:
    """Of one that has a single row."""
    if not vol_map:
        return None
    return VolMap(*vol_map[:2], vol_map.constants[0, lengths], vol_map.variances[0, steps])


def _coefficients(shape: tuple[int, ...], used: dict[str, Any]) -> Floats:
    """The fields of `DateCoefficients` in a first axis. Those that are not used are 0."""
    rows = np.empty((len(DateCoefficients._fields), *shape))
    for place, name in enumerate(DateCoefficients._fields):
        rows[place] = used.get(name, 0.0)
    return rows


@lru_cache(maxsize=32)  # for a model's bumped versions, which share it
def _leverage_table(leverage: Leverage, edges: tuple[float, ...], dtype: Precision) -> Floats:
    """`DatedGrid.leverage`, for the cells between these times."""
    times = np.array(edges)
    knots = leverage.log_moneyness
    table = np.empty((len(times) - 1, 1 + LEVERAGE_NODES), dtype)
    table[:, 0] = _LEVERAGE_SCALE * np.sqrt((times[1:] + times[:-1]) / 2)
    shares = np.linspace(-1, 1, LEVERAGE_NODES) * (1 - 1e-9)
    nodes = shares / (1 - np.abs(shares))
    for row, means in zip(table, leverage.averages(times), strict=True):
        row[1:] = np.interp(float(row[0]) * nodes, knots, means)
    return table
