"""A model as numbers for paths that are seen on dates, by cells or by the hybrid scheme."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends import dated
from gpu_rbergomi.backends.dated import DatedGrid, DatedSimulation, DateTerms
from gpu_rbergomi.backends.types import ORTHOGONAL_STREAM, Noise, VolMap
from gpu_rbergomi.common.arrays import Floats, Integers, Precision
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.schemes import maps
from gpu_rbergomi.schemes.cells import girsanov_rest
from gpu_rbergomi.schemes.drivers import Grids, drive
from gpu_rbergomi.schemes.memory import memory
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.sobol import dated_designs

_CORRECTION = "variance_on_cubes", "variance_on_leverage", "skew_on_cubes"
_OTHER_SCRAMBLES = 0x9E3779B97F4A7C15  # sets the seed of the dates' scrambles apart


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


def cells(model: Model, dates: Floats, counts: Integers, dtype: Precision) -> DatedCells:
    """The cell scheme, with `counts` equal cells up to each date. The forwards are 1."""
    spans, curve = np.diff(dates, prepend=0), model.curve
    dt, starts = spans / counts, counts.cumsum() - counts
    kept = memory(model.kernel, tuple(dates.tolist()), tuple(counts.tolist()), dtype)
    within = np.arange(counts.sum()) - starts.repeat(counts)
    edges = np.append((dates - spans).repeat(counts) + within * dt.repeat(counts), dates[-1])
    by_cell, root_step = curve.averages(edges), np.sqrt(dt)
    roots = np.sqrt(by_cell) * root_step.repeat(counts)
    by_date = np.add.reduceat(roots * roots, starts)
    # A cell's increment drives only the mean of √ξ over the cell, and not its root mean square.
    means = np.add.reduceat([curve.averages(edges, True), np.sqrt(by_cell)], starts, axis=1)
    rho_damping = np.minimum(means[0] / means[1], 1)
    of_volterra = model.kernel.variance(dates)
    volatility = maps.volatility_map(Scenarios.of(model, dates[-1]), by_cells=True)
    lengths, variances = np.arange(len(dates)).repeat(counts), kept.variances[None]
    seen = maps.Cells(dt[None], lengths, np.ones((1, len(dt))), variances, variances)
    vols = volatility.vols(seen)
    coupled = volatility.coupling(seen, model.rho * rho_damping[None], [len(roots)])
    terms: dict[str, Any] = {
        "scale": vols.scales[0],
        "first_weight": kept.own_weights,
        "residual_weight": kept.residual_weights,
        "rho": coupled.rho[0],
        "root_step": root_step,
        "forward": 1.0,
        "log_level": np.log(curve(dates)) - 2 * vols.scales[0] ** 2 * of_volterra,
        "eta": 2 * vols.scales[0],
        "last_weight": kept.last_weights,
        "span": spans,
        "second_on_vol": np.sqrt(1 - model.rho**2) * rho_damping * root_step * coupled.damping[0],
        "on_hidden": float(has_vol_map := vols.vol_map is not None),
    }
    terms["on_cubes"], terms["saturation"] = girsanov_rest(
        coupled.rho[0], coupled.own_slope[0], has_vol_map
    )
    if coupled.correction is not None:
        terms |= dict(zip(_CORRECTION, coupled.correction[0].T, strict=True))
    levels, vol_map = roots * vols.levels[0], _first_row(vols.vol_map)
    grid = DatedGrid(counts, levels, _terms(len(dates), terms), kept.factors, vol_map)
    typical = (coupled.typical[:, 0] * by_date).sum(axis=1) / by_date.sum()
    return DatedCells(
        grid, float(by_date.sum()), float(roots @ vols.mean_vols[0]), typical, volatility
    )


def extrapolants(grids: Sequence[DatedCells]) -> Floats:
    """Of shape (extrapolants, grids), as `Discretisation` has them."""
    typical = np.array([[each.typical for each in grids]]).transpose(2, 0, 1)
    return np.asarray(grids[0].volatility.extrapolants(typical)[0])


def by_cells(
    grids: Sequence[DatedGrid], seed: int, dtype: Precision, quasi_random: bool
) -> DatedSimulation:
    steps, dates = tuple(grid.steps for grid in grids), len(grids[0].counts)
    if not quasi_random:
        orthogonal = Noise(seed, (dates,), stream=ORTHOGONAL_STREAM)
        return DatedSimulation(dtype, grids, Noise(seed, steps), orthogonal)
    by_step, by_date = dated_designs(steps[0], steps[0] // steps[-1], dates)
    orthogonal = Noise(seed ^ _OTHER_SCRAMBLES, (dates,), by_date)
    return DatedSimulation(dtype, grids, Noise(seed, steps, by_step), orthogonal)


def by_steps(
    model: Model, maturity: float, steps: int, seed: int, dtype: Precision
) -> tuple[DatedSimulation, Variance]:
    """The hybrid scheme, seen at the end of every step. One more step starts at the maturity, so
    that V is known there."""
    dt, scenario = maturity / steps, Scenarios.of(model, maturity)
    grids = Grids((steps + 1,), by_cells=False, dtype=dtype, with_weights=True)
    driver = drive(scenario, np.array([[0, dt * (steps + 1)]]), grids)
    lengths, size = np.zeros(steps + 1, np.int64), driver.sizes.item()
    seen = maps.Cells(np.array([[dt]]), lengths, driver.sizes, *driver[-2:])
    vols = maps.volatility_map(scenario, by_cells=False).vols(seen)
    forward = np.append(model.curve.step_averages(maturity, steps), model.curve(maturity))
    levels, scale = np.sqrt(forward * dt) * vols.levels[0], vols.scales.item() / size
    (first_weight, residual_weight), loadings, decays = (each[0, 0] for each in driver.recursion)
    terms: dict[str, Any] = {
        "scale": scale,
        "first_weight": size * first_weight,
        "residual_weight": size * residual_weight,
        "rho": model.rho,
        "root_step": dt**0.5,
        "forward": 1.0,
        "log_level": 2 * np.log(np.maximum(levels[1:], 1e-300)) - np.log(dt),
        "eta": 2 * scale,
    }
    factors = np.zeros((1, dated.FACTOR_ROWS, len(decays)))
    factors[0, dated.DECAYS], factors[0, dated.LOADINGS] = decays, size * loadings
    if vol_map := _first_row(vols.vol_map):
        vol_map = vol_map._replace(variances=vol_map.variances[:-1])
    grid = DatedGrid(np.ones(steps, np.int64), levels[:-1], _terms(steps, terms), factors, vol_map)
    noises = Noise(seed, (steps,)), Noise(seed, (steps,), stream=ORTHOGONAL_STREAM)
    assert driver.weights is not None
    simulation = DatedSimulation(dtype, [grid], *noises, size * driver.weights[0])
    return simulation, Variance(forward, size * size * driver.compensators[0])


def _first_row(vol_map: VolMap | None) -> VolMap | None:
    return vol_map and VolMap(*vol_map[:2], vol_map.constants[0], vol_map.variances[0])


def _terms(dates: int, used: dict[str, Any]) -> DateTerms:
    """The others are 0."""
    rows = np.empty((len(DateTerms._fields), dates))
    for place, name in enumerate(DateTerms._fields):
        rows[place] = used.get(name, 0.0)
    return DateTerms._make(rows)


def with_forwards(grid: DatedGrid, forwards: Floats) -> DatedGrid:
    return grid._replace(terms=grid.terms._replace(forward=forwards))
