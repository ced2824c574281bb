"""Scenarios of any `VolterraModel` under a scheme, as the numbers that a back end needs.

Such a kernel need not be self-similar, so each maturity has weights of its own on each grid. By
cells the scheme is the first two steps of docs/method.md, and extrapolation does the rest.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, groupby, pairwise, repeat
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from gpu_rbergomi.arrays import Floats, Integers, Precision
from gpu_rbergomi.backends.types import Convolution, Exponentials, Grid, Process, Shape
from gpu_rbergomi.models.kernels import Kernel
from gpu_rbergomi.models.volterra import Model, direction
from gpu_rbergomi.schemes import extrapolation, shapes
from gpu_rbergomi.schemes.base import Coupling, Scenario, Scheme
from gpu_rbergomi.schemes.mixture import cell_mixture
from gpu_rbergomi.schemes.variances import evenness


class Driver(NamedTuple):
    """X on one grid, in real time."""

    process: Process
    variances: Floats
    """Of the Y that each step's vol comes from."""


class Family(NamedTuple):
    """Implements `Grids`, for scenarios whose volatilities have one form."""

    processes: Sequence[Process]
    grids: Sequence[Grid]
    path_of: Integers
    coupling: Coupling
    log_variance: Floats
    directions: Floats
    mean_variance: Floats

    def mean_integrals(self) -> Floats:
        return np.array([self.mean_variance, 0 * self.mean_variance])


def discretise_family(
    scenarios: Sequence[Scenario],
    scheme: Scheme,
    finest: int,
    convolution: Convolution,
    dtype: Precision,
) -> Family:
    steps, by_cells = scheme.grid_steps(finest), scheme.by_cells
    places: dict[tuple[object, ...], int] = {}
    keys = ((m.kernel, maturity, m.volatility, m.xi) for m, maturity, _ in scenarios)
    path_of = np.array([places.setdefault(key, len(places)) for key in keys])
    distinct = [scenarios[first] for first in np.unique(path_of, return_index=True)[1]]
    rows = [_rows(model, maturity, steps, by_cells, dtype) for model, maturity, _ in distinct]

    runs = [len(list(run)) for _, run in groupby(key[:2] for key in places)]
    driven = [range(*ends) for ends in pairwise(accumulate(runs, initial=0))]
    form, grids = shapes.form_of(scenarios[0].model.volatility), []
    for place in range(len(steps)):
        processes = [rows[own[0]].drivers[place].process._replace(scenarios=own) for own in driven]
        if convolution == "fft":
            processes = [each._replace(exponentials=None) for each in processes]
        constants = np.array([row.constants[place] for row in rows])
        shape = Shape(*form, constants, np.array([row.drivers[place].variances for row in rows]))
        levels = np.array([row.levels[place] for row in rows])
        grids.append(Grid(np.ones(len(rows)), levels, shape=shape, processes=processes))

    def by_scenario(name: str) -> Floats:
        return np.array([getattr(row, name) for row in rows]).take(path_of, axis=0)

    rho = np.array([[each.model.rho] for each in scenarios]) * by_scenario("evenness")
    coupling = Coupling(rho, np.ones((len(rho), 1, 1)), is_shaped=True)
    log_variance = by_scenario("log_variance")[:, None]
    if by_cells:
        hidden = by_scenario("hidden")
        coupling = coupling._replace(
            own_slope=np.ones(rho.shape),
            blends=extrapolation.shaped_blends(hidden, by_scenario("hidden_log_variance")),
        )
    assert grids[0].processes is not None
    directions = np.array([[direction(each.model)] for each in scenarios], float)
    return Family(
        grids[0].processes,
        grids,
        path_of,
        coupling,
        log_variance,
        directions,
        by_scenario("mean_variance"),
    )


class _Rows(NamedTuple):
    """Of one scenario. All but the last two have an entry for each grid."""

    drivers: Sequence[Driver]
    constants: Floats
    levels: list[Floats]
    hidden: Floats
    evenness: Floats
    mean_variance: Floats
    log_variance: float
    hidden_log_variance: float


def _rows(
    model: Model, maturity: float, steps: tuple[int, ...], by_cells: bool, dtype: Precision
) -> _Rows:
    drivers, hidden, own, largest = _drivers(model.kernel, maturity, steps, by_cells, dtype)
    volatility, shares = model.volatility, np.ones(len(steps))
    if not by_cells:
        volatility = shapes.alive_at_zero(volatility, np.append(drivers[0].variances, largest)[1])
    if isinstance(model.xi, float):
        forward = [np.full(count, model.xi * maturity / count) for count in steps]
    else:
        finest = model.xi.step_averages(maturity, steps[0]) * (maturity / steps[0])
        forward = [finest.reshape(count, -1).sum(axis=1) for count in steps]
        if by_cells:
            vols = model.xi.step_averages(maturity, steps[0], of_root=True) * (maturity / steps[0])
            by_grid = (vols.reshape(count, -1).sum(axis=1) for count in steps)
            shares = np.array(list(map(evenness, forward, by_grid, repeat(maturity))))
    levels = [
        np.sqrt(each) * shapes.levels(volatility, driver.variances + left, largest)
        for each, driver, left in zip(forward, drivers, hidden, strict=True)
    ]
    whole = volatility.log_kurtosis(largest)
    return _Rows(
        drivers,
        shapes.constants(volatility, hidden, own, largest),
        levels,
        hidden,
        shares,
        np.full(len(steps), forward[0].sum()),
        whole,
        whole * hidden[0] / largest,
    )


@lru_cache(maxsize=256)  # for the next round, and for models that differ in their volatility alone
def _drivers(
    kernel: Kernel, maturity: float, steps: tuple[int, ...], by_cells: bool, dtype: Precision
) -> tuple[list[Driver], Floats, Floats, float]:
    """With what a cell hides and its own normal's weight, on each grid; and Var X at the end."""
    dt = maturity / np.array(steps)
    own = kernel.own_weights(dt)[0] * by_cells
    drivers = [driver(kernel, maturity / count, count, by_cells, dtype) for count in steps]
    hidden = kernel.hidden_variance(dt) if by_cells else 0 * dt
    return drivers, hidden, own, float(kernel.variance(np.array(maturity)))


def driver(kernel: Kernel, dt: float, steps: int, by_cells: bool, dtype: Precision) -> Driver:
    """The weights are the recursion's as it is rounded, so E[V] = ξ for either convolution."""
    rates, masses = cell_mixture(kernel, dt, dt * steps)
    decays, mean = np.exp(-rates * dt), exprel(-rates * dt)
    loadings = masses * np.sqrt(dt) * mean * (mean if by_cells else decays)
    decays = decays.astype(dtype).astype(np.float64)
    on_average, at_end = kernel.own_weights(np.array(dt))
    earlier = (decays ** np.arange(steps - 1)[:, None] * loadings).sum(axis=1)
    weights = np.append(on_average if by_cells else at_end, earlier)
    variances, residual = (weights * weights).cumsum(), 0.0
    if not by_cells:  # a step's Y is then that of its start
        residual = float(np.sqrt(max(kernel.variance(np.array(dt)) - variances[0], 0)))
        variances = np.append(0, variances[:-1] + residual**2)
    return Driver(Process(weights, residual, Exponentials(decays, loadings), range(1)), variances)
