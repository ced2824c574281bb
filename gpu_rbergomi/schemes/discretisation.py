"""Rough Bergomi under a scheme, as the numbers that a back end and an estimator need."""

from collections.abc import Callable, Sequence
from functools import _lru_cache_wrapper, lru_cache, partial
from itertools import accumulate, groupby, pairwise, repeat, starmap
from typing import NamedTuple, TypeVar

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers, Precision
from gpu_rbergomi.backends.types import Convolution, Grid, Process
from gpu_rbergomi.schemes import aim
from gpu_rbergomi.schemes.base import Coupling, Scenario, Scheme
from gpu_rbergomi.schemes.exponentials import fit_each
from gpu_rbergomi.schemes.variances import Variances
from gpu_rbergomi.schemes.weights import kernel_weights, residual_weight

Found = TypeVar("Found")

_MOST_STEPS_KEPT = 2**12

# The rows of the exponents: for a step's level, which is its √(V dt) at Y = 0; and for its
# √E[V dt] and E[√(V dt)].
_LEVEL, _MEANS = 0, slice(1, 3)


class Discretisation(NamedTuple):
    """Implements `Grids`, which documents its members, for rough Bergomi."""

    processes: Sequence[Process]
    grids: Sequence[Grid]
    path_of: Integers
    coupling: Coupling
    variances: Variances
    forward_variances: Floats
    squared_scales: Floats
    exponents: Floats
    """These three are for `_by_step`. They have the grids' steps end to end."""
    directions: float = 1.0

    def mean_integrals(self) -> Floats:
        means = _by_step(self.forward_variances, self.squared_scales, self.exponents[_MEANS])
        means[0] *= means[0]
        starts = [0, *accumulate(grid.steps for grid in self.grids[:-1])]
        return np.add.reduceat(means, starts, axis=2).take(self.path_of, axis=1)

    @property
    def log_variance(self) -> Floats:
        return self.variances.log_variance.take(self.path_of, axis=0)


class _UnitSteps(NamedTuple):
    """What depends on the Hurst exponents alone. The grids' steps lie end to end in one axis."""

    processes: list[Process]
    exponents: Floats
    """Of shape (3, scenarios, steps), for `_by_step`."""


def discretise(
    scenarios: Sequence[Scenario],
    scheme: Scheme,
    finest: int,
    convolution: Convolution,
    dtype: Precision,
) -> Discretisation:
    """On the scheme's grids, of which the finest has this many steps."""
    return _unless_large(_discretise, tuple(scenarios), finest)(scheme, finest, convolution, dtype)


def _unless_large(
    cached: "_lru_cache_wrapper[Found]", rows: tuple[object, ...], steps: int
) -> Callable[..., Found]:
    """The function with its first argument, and without its cache if the answer would be large."""
    return partial(cached if len(rows) * steps <= _MOST_STEPS_KEPT else cached.__wrapped__, rows)


@lru_cache(maxsize=8)  # for the next round of a small run, or the next step towards a delta
def _discretise(
    scenarios: tuple[Scenario, ...],
    scheme: Scheme,
    finest: int,
    convolution: Convolution,
    dtype: Precision,
) -> Discretisation:
    steps = scheme.grid_steps(finest)
    edges = [0, *accumulate(steps)]
    variances, path_of = Variances.distinct(scenarios)
    processes, exponents = _unless_large(_unit_steps, tuple(variances.hurst.tolist()), finest)(
        scheme, steps, convolution, dtype
    )

    scales, forward_variances = variances.scales(steps), variances.by_step(steps)
    end_to_end = np.concatenate(forward_variances, axis=1), (scales * scales).repeat(steps, axis=1)
    levels = _by_step(*end_to_end, exponents[_LEVEL])
    rho = np.array([[scenario.model.rho] * len(steps) for scenario in scenarios])
    if scheme.by_cells:
        rho *= variances.evenness(forward_variances)[path_of]

    grids = [Grid(scales[:, i], levels[:, a:b]) for i, (a, b) in enumerate(pairwise(edges))]
    if any(scenario.aim for scenario in scenarios):
        aims = np.empty((2, len(scales)))
        aims[:, path_of] = np.transpose([(each.model.rho, each.aim) for each in scenarios])
        path = aim.likeliest_path(variances, *aims)
        grids = [_with_drifts(grid, aim.drifts(path, grid.steps), processes) for grid in grids]
    hurst, scales = variances.hurst.take(path_of), scales.take(path_of, axis=0)
    coupling = scheme.coupling(hurst, scales, rho, steps)
    return Discretisation(processes, grids, path_of, coupling, variances, *end_to_end, exponents)


def discretise_path(
    scenario: Scenario, scheme: Scheme, steps: int, dtype: Precision
) -> tuple[Process, Grid]:
    """For whole paths. One more step starts at the maturity, so that V is known there."""
    model, maturity = scenario.model, scenario.maturity
    variances, _ = Variances.distinct([scenario])
    unit = _unit_steps(tuple(variances.hurst.tolist()), scheme, (steps + 1,), "recursive", dtype)
    last = model.curve(maturity) * (maturity / steps)
    forward_variances = np.append(variances.by_step([steps]), last)
    scales = variances.scales([steps])
    levels = _by_step(forward_variances, scales[0] ** 2, unit.exponents[_LEVEL])
    return unit.processes[0], Grid(scales[0], levels)


def _with_drifts(grid: Grid, drifts: Floats, processes: Sequence[Process]) -> Grid:
    added = np.vstack([aim.volterra_of(drifts[p.scenarios], p.weights) for p in processes])
    return Grid(
        grid.scales, grid.levels * np.exp((grid.scales[:, None] * added).clip(None, 25)), drifts
    )


def _by_step(forward_variances: Floats, squared_scales: Floats, exponents: Floats) -> Floats:
    return np.asarray(np.sqrt(forward_variances) * np.exp(squared_scales * exponents))


@lru_cache(maxsize=64)
def _unit_steps(
    hursts: tuple[float, ...],
    scheme: Scheme,
    steps: tuple[int, ...],
    convolution: Convolution,
    dtype: Precision,
) -> _UnitSteps:
    """There is a process for each run of neighbours with one Hurst exponent."""
    sizes = [len(list(neighbours)) for _, neighbours in groupby(hursts)]
    edges, by_cells = [0, *accumulate(sizes)], scheme.by_cells
    hurst = np.array([[hursts[first]] for first in edges[:-1]])
    weights = kernel_weights(hurst, steps[0], by_cells)
    residuals = 0 * hurst if by_cells else residual_weight(hurst)
    fits = fit_each(hurst[:, 0], weights, dtype, by_cells) if convolution == "recursive" else None
    driven = starmap(range, pairwise(edges))
    processes = map(Process, weights, residuals[:, 0].tolist(), fits or repeat(None), driven)

    variance = (weights * weights).cumsum(axis=1) + residuals * residuals
    if not by_cells:  # a step's Y is then that of its start
        variance = np.column_stack([0 * hurst, variance[:, :-1]])
    compensator = scheme.compensator(hurst, variance)
    # With s the scale, √(V dt) = √(ξ dt) exp(s Y − s² c), and Y is normal.
    of_level, of_root_mean_variance = -compensator, variance - compensator
    exponents = np.array([of_level, of_root_mean_variance, variance / 2 - compensator])
    end_to_end = np.concatenate([exponents[..., :count] for count in steps], axis=2)
    return _UnitSteps(list(processes), end_to_end.repeat(sizes, axis=1))
