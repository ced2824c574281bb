"""A model as numbers for paths that are seen on dates, by cells or by the hybrid scheme."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers, Precision
from gpu_rbergomi.backends import dated
from gpu_rbergomi.backends.dated import DatedGrid, DatedSimulation, DateTerms
from gpu_rbergomi.backends.types import ORTHOGONAL_STREAM, Noise, Shape
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.schemes import extrapolation, shapes
from gpu_rbergomi.schemes.base import Scenario
from gpu_rbergomi.schemes.cells import girsanov_rest, price_tie
from gpu_rbergomi.schemes.discretisation import discretise_path
from gpu_rbergomi.schemes.family import driver
from gpu_rbergomi.schemes.hybrid import HYBRID
from gpu_rbergomi.schemes.memory import memory
from gpu_rbergomi.schemes.sobol import dated_designs

_CORRECTION = "variance_on_cubes", "variance_on_leverage", "skew_on_cubes"
_OTHER_SCRAMBLES = 0x9E3779B97F4A7C15  # sets the seed of the dates' scrambles apart


class Cells(NamedTuple):
    """A grid, and what is known of it exactly."""

    grid: DatedGrid
    mean_variance: float
    mean_vol: float
    """E[I] and E[A]. With a `Shape` the second is not known, and is NaN."""
    typical: Floats
    """Two numbers of a typical cell, for `blends`."""


class Variance(NamedTuple):
    """What V is made of at time 0 and on each date."""

    forward: Floats
    of_volterra: Floats


def cell_counts(dates: Floats, cells: int, fewest: int = 1) -> Integers:
    """Up to each date: its share of this many cells, rounded up, and at least `fewest`."""
    shares = np.diff(dates, prepend=0) / dates[-1]
    return np.asarray(np.ceil(cells * shares - 1e-6).clip(fewest), np.int64)


def cells(model: Model, dates: Floats, counts: Integers, dtype: Precision) -> Cells:
    """The cell scheme, with `counts` equal cells up to each date. The forwards are 1."""
    spans = np.diff(dates, prepend=0)
    dt, starts = spans / counts, counts.cumsum() - counts
    kept = memory(model.kernel, tuple(dates.tolist()), tuple(counts.tolist()), dtype)
    within = np.arange(counts.sum()) - starts.repeat(counts)
    edges = np.append((dates - spans).repeat(counts) + within * dt.repeat(counts), dates[-1])
    by_cell, root_step = model.curve.averages(edges), np.sqrt(dt)
    roots = np.sqrt(by_cell) * root_step.repeat(counts)
    by_date = np.add.reduceat(roots * roots, starts)
    # A cell's increment drives only the mean of √ξ over the cell, and not its root mean square.
    means = np.add.reduceat([model.curve.averages(edges, True), np.sqrt(by_cell)], starts, axis=1)
    evenness = np.minimum(means[0] / means[1], 1)
    rho = model.rho * evenness
    terms: dict[str, Any] = {"root_step": root_step, "forward": 1.0, "span": spans}
    terms |= {
        "first_weight": kept.own_weights,
        "residual_weight": kept.residual_weights,
        "last_weight": kept.last_weights,
        "second_on_vol": np.sqrt(1 - model.rho**2) * evenness * root_step,
    }
    if isinstance(model, RoughBergomi):
        hurst, eta = model.hurst, model.eta
        scales = eta / 2 * dt**hurst
        tie = price_tie(np.array([hurst]), scales[None], rho[None], [len(roots)])
        rest = girsanov_rest(tie.rho[0], tie.own_slope[0])
        terms |= dict(zip(_CORRECTION, tie.correction[0].T, strict=True)) | {
            "scale": eta / 2,
            "rho": tie.rho[0],
            "log_level": np.log(model.curve(dates)) - eta * eta / 2 * dates ** (2 * hurst),
            "eta": eta,
            "second_on_vol": terms["second_on_vol"] * tie.damping[0],
        }
        factors, shape = np.exp(-eta * eta / 4 * kept.variances), None
        mean_vol, typical = float(roots @ np.sqrt(factors)), [scales**2, tie.damping[0]]
    else:
        volatility, hidden = model.volatility, model.kernel.hidden_variance(dt)
        largest = float(model.kernel.variance(dates[-1]))
        rest = girsanov_rest(rho, np.ones(len(dates)), is_shaped=True)
        terms |= {"rho": rho, "on_hidden": 1.0}
        factors = shapes.levels(volatility, kept.variances + hidden.repeat(counts), largest)
        constants = shapes.constants(volatility, hidden, kept.own_weights, largest)
        shape = Shape(*shapes.form_of(volatility), constants, kept.variances)
        mean_vol, typical = np.nan, [hidden, volatility.log_kurtosis(largest) * hidden / largest]
    terms["on_cubes"], terms["saturation"] = rest
    grid = DatedGrid(counts, roots * factors, _terms(len(dates), terms), kept.factors, shape)
    return Cells(grid, float(by_date.sum()), mean_vol, np.average(typical, axis=1, weights=by_date))


def blends(model: Model, grids: Sequence[Cells]) -> Floats:
    """Of shape (blends, grids), as `extrapolation.blends` has them."""
    first, second = np.array([[each.typical for each in grids]]).transpose(2, 0, 1)
    if isinstance(model, RoughBergomi):
        return np.asarray(extrapolation.blends(np.array([model.hurst]), first, second)[0])
    return np.asarray(extrapolation.shaped_blends(first, second[:, 0])[0])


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
    """The hybrid scheme, seen at the end of every step."""
    dt = maturity / steps
    terms: dict[str, Any] = {"rho": model.rho, "root_step": dt**0.5, "forward": 1.0}
    forward = np.append(model.curve.step_averages(maturity, steps), model.curve(maturity))
    if isinstance(model, RoughBergomi):
        process, unit = discretise_path(Scenario(model, maturity), HYBRID, steps, dtype)
        size, levels, shape = dt**model.hurst, unit.levels.ravel(), None
        log_levels = 2 * np.log(np.maximum(levels[1:], 1e-300)) - np.log(dt)
        terms |= {"scale": model.eta / 2, "log_level": log_levels, "eta": model.eta}
        variances = (np.arange(steps + 1) * dt) ** (2 * model.hurst)
    else:
        process, variances = driver(model.kernel, dt, steps + 1, False, dtype)
        size = 1.0
        largest = variances[-1]
        volatility = shapes.alive_at_zero(model.volatility, variances[1])
        levels = np.sqrt(forward * dt) * shapes.levels(volatility, variances, largest)
        constants = shapes.constants(volatility, np.zeros(1), np.zeros(1), largest)
        shape = Shape(*shapes.form_of(volatility), constants, variances[:-1])
    assert process.exponentials is not None
    decays, loadings = process.exponentials
    process = process._replace(
        weights=size * process.weights, residual_weight=size * process.residual_weight
    )
    factors = np.zeros((1, dated.FACTOR_ROWS, len(decays)))
    factors[0, dated.DECAYS], factors[0, dated.LOADINGS] = decays, size * loadings
    terms |= {"first_weight": process.weights[0], "residual_weight": process.residual_weight}
    grid = DatedGrid(np.ones(steps, np.int64), levels[:-1], _terms(steps, terms), factors, shape)
    noises = Noise(seed, (steps,)), Noise(seed, (steps,), stream=ORTHOGONAL_STREAM)
    return DatedSimulation(dtype, [grid], *noises, process), Variance(forward, variances)


def _terms(dates: int, used: dict[str, Any]) -> DateTerms:
    """The others are 0."""
    return DateTerms._make(np.full(dates, used.get(name, 0.0)) for name in DateTerms._fields)


def with_forwards(grid: DatedGrid, forwards: Floats) -> DatedGrid:
    return grid._replace(terms=grid.terms._replace(forward=forwards))
