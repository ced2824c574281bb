"""A model as numbers for paths that are seen on dates, by cells or by the hybrid scheme."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from gpu_rbergomi.arrays import Floats, Integers, Precision
from gpu_rbergomi.backends import dated
from gpu_rbergomi.backends.dated import DatedGrid, DatedSimulation, DateTerms
from gpu_rbergomi.backends.types import ORTHOGONAL_STREAM, Noise
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.schemes.base import Scenario
from gpu_rbergomi.schemes.cells import girsanov_rest, price_tie
from gpu_rbergomi.schemes.discretisation import discretise_path
from gpu_rbergomi.schemes.hybrid import HYBRID
from gpu_rbergomi.schemes.mixture import cell_mixture
from gpu_rbergomi.schemes.sobol import dated_designs
from gpu_rbergomi.schemes.weights import cell_weights, weights

_OTHER_SCRAMBLES = 0x9E3779B97F4A7C15  # sets the seed of the dates' scrambles apart


class _Memory(NamedTuple):
    """What depends on H and the cells alone. Y is in years, not on unit steps."""

    factors: Floats
    variances: Floats
    """Of each cell's Y."""
    last_weights: Floats
    residual_weights: Floats


class Cells(NamedTuple):
    """A grid, and what is known of it exactly."""

    grid: DatedGrid
    mean_variance: float
    mean_vol: float
    """E[I] and E[A]."""
    squared_scale: float
    damping: float
    """These two are averages over the variance, for `extrapolation.blends`."""


def cells(model: RoughBergomi, dates: Floats, counts: Integers, dtype: Precision) -> Cells:
    """The cell scheme, with `counts` equal cells up to each date. The forwards are 1."""
    hurst, eta, spans = model.hurst, model.eta, np.diff(dates, prepend=0)
    dt, starts = spans / counts, counts.cumsum() - counts
    memory = _memory(hurst, tuple(dates.tolist()), tuple(counts.tolist()), dtype)
    within = np.arange(counts.sum()) - starts.repeat(counts)
    edges = np.append((dates - spans).repeat(counts) + within * dt.repeat(counts), dates[-1])
    by_cell, root_step = model.curve.averages(edges), np.sqrt(dt)
    roots = np.sqrt(by_cell) * root_step.repeat(counts)
    # A cell's increment drives only the mean of √ξ over the cell, and not its root mean square.
    means = np.add.reduceat([model.curve.averages(edges, True), np.sqrt(by_cell)], starts, axis=1)
    evenness = np.minimum(means[0] / means[1], 1)

    scales, rho = eta / 2 * dt[None] ** hurst, model.rho * evenness[None]
    tie = price_tie(np.array([hurst]), scales, rho, [len(roots)])
    on_cubes, saturation = girsanov_rest(tie.rho[0], tie.own_slope[0])
    terms = DateTerms(
        scale=np.full(len(dates), eta / 2),
        first_weight=cell_weights(hurst, 1) * dt**hurst,
        residual_weight=memory.residual_weights,
        rho=tie.rho[0],
        root_step=root_step,
        forward=np.ones(len(dates)),
        log_level=np.log(model.curve(dates)) - eta * eta / 2 * dates ** (2 * hurst),
        eta=np.full(len(dates), eta),
        last_weight=memory.last_weights,
        on_cubes=on_cubes,
        saturation=saturation,
        variance_on_cubes=tie.correction[0, :, 0],
        variance_on_leverage=tie.correction[0, :, 1],
        skew_on_cubes=tie.correction[0, :, 2],
        span=spans,
        second_on_vol=np.sqrt(1 - model.rho**2) * tie.damping[0] * evenness * root_step,
    )
    exponents = -eta * eta / 4 * memory.variances
    grid = DatedGrid(counts, roots * np.exp(exponents), terms, memory.factors)
    by_date = np.add.reduceat(roots * roots, starts)
    typical = np.average([scales[0] ** 2, tie.damping[0]], axis=1, weights=by_date).tolist()
    return Cells(grid, float(by_date.sum()), float(roots @ np.exp(exponents / 2)), *typical)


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
    model: RoughBergomi, maturity: float, steps: int, seed: int, dtype: Precision
) -> tuple[DatedSimulation, float]:
    """The hybrid scheme, seen at the end of every step; and the variance at time 0."""
    process, unit = discretise_path(Scenario(model, maturity), HYBRID, steps, dtype)
    assert process.exponentials is not None
    dt, (decays, loadings) = maturity / steps, process.exponentials
    size, levels = dt**model.hurst, unit.levels.ravel()
    process = process._replace(
        weights=size * process.weights, residual_weight=size * process.residual_weight
    )
    factors = np.zeros((1, dated.FACTOR_ROWS, len(decays)))
    factors[0, dated.DECAYS], factors[0, dated.LOADINGS] = decays, size * loadings
    log_levels = 2 * np.log(np.maximum(levels, 1e-300)) - np.log(dt)
    used = {
        "scale": model.eta / 2,
        "first_weight": process.weights[0],
        "residual_weight": process.residual_weight,
        "rho": model.rho,
        "root_step": dt**0.5,
        "forward": 1.0,
        "log_level": log_levels[1:],
        "eta": model.eta,
    }
    terms = DateTerms._make(np.full(steps, used.get(name, 0.0)) for name in DateTerms._fields)
    grid = DatedGrid(np.ones(steps, np.int64), levels[:-1], terms, factors)
    noises = Noise(seed, (steps,)), Noise(seed, (steps,), stream=ORTHOGONAL_STREAM)
    return DatedSimulation(dtype, [grid], *noises, process), float(np.exp(log_levels[0]))


def with_forwards(grid: DatedGrid, forwards: Floats) -> DatedGrid:
    return grid._replace(terms=grid.terms._replace(forward=forwards))


@lru_cache(maxsize=12)  # for the next round, and for a model's bumped versions
def _memory(
    hurst: float, times: tuple[float, ...], cell_counts: tuple[int, ...], dtype: Precision
) -> _Memory:
    """With x a rate, a factor is ∫ exp(−x (t − s)) dW¹(s) as the grid's normals show it, over what
    one of the present cells adds for each unit of its z."""
    dates, counts = np.array(times), np.array(cell_counts)
    spans = np.diff(dates, prepend=0)
    dt = (spans / counts)[:, None]
    rates, masses = cell_mixture(hurst, float(dt.min()), times[-1])
    gains = exprel(-rates * dt) * np.sqrt(dt)
    on_date = masses * gains
    rows = np.array(
        [
            np.vstack([gains[:1], gains[:-1]]) / gains,
            np.exp(-rates * dt),
            on_date * exprel(-rates * dt),
            on_date,
            on_date * exprel(-rates * np.append(spans[1:], spans[-1])[:, None]),
            on_date * exprel(-rates * np.append(dates[-1] - dates[:-1], spans[-1])[:, None]),
        ]
    )
    # The variances are of the process as it is rounded, so that E[V] = ξ in float32 too.
    factors = rows.astype(dtype).astype(np.float64).swapaxes(0, 1)
    size = dt[:, 0] ** hurst
    last_weights = weights(hurst, 1) * size - factors[:, dated.ON_VOLTERRA].sum(axis=1)
    by_cell, seen = _variances(factors, counts, last_weights)
    by_cell += ((cell_weights(hurst, 1) * size) ** 2).repeat(counts)
    return _Memory(factors, by_cell, last_weights, np.sqrt((dates ** (2 * hurst) - seen).clip(0)))


def _variances(factors: Floats, counts: Integers, last_weights: Floats) -> tuple[Floats, Floats]:
    """Of what earlier cells add to each cell's Y, and of what the grid shows of Y on each date."""
    by_cell, seen = [], np.empty(len(counts))
    covariance = np.zeros((factors.shape[-1],) * 2)
    for date, (rescales, decays, loadings, on_date, *_) in enumerate(factors):
        covariance *= np.outer(rescales, rescales)
        powers = decays ** np.arange(counts[date] + 1)[:, None]
        reach = powers[:-1] * loadings
        since = reach.sum(axis=1) ** 2
        by_cell.append((reach @ covariance * reach).sum(axis=1) + since.cumsum() - since)
        covariance = covariance * np.outer(powers[-1], powers[-1]) + powers[:-1].T @ powers[:-1]
        last = last_weights[date]
        seen[date] = on_date @ covariance @ on_date + last * (last + 2 * on_date.sum())
    return np.concatenate(by_cell), seen
