"""Scenarios under a scheme, as the numbers that a back end and an estimator need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers, Precision
from gpu_rbergomi.backends.types import Convolution, Grid, Process
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.schemes.base import Scenario, Scheme
from gpu_rbergomi.schemes.exponentials import fit_exponentials
from gpu_rbergomi.schemes.weights import residual_weight, weights


@dataclass(frozen=True)
class Discretisation:
    """Some scenarios on some grids. The arrays have the shape (scenarios, grids)."""

    processes: Sequence[Process]
    grids: Sequence[Grid]
    path_of: Integers
    """Each scenario's row in the grids. Those that differ only in ρ have the same paths."""
    rho: Floats
    """The price's correlation with the simulated Brownian increments."""
    mean_integrated_variance: Floats
    """E[I]."""
    mean_integrated_vol: Floats
    """E[A]."""
    log_variance: Floats
    """η² T^(2H), the variance of ln V at the maturity. It has one column."""


class _Variance(NamedTuple):
    """What decides the paths of V: all of a scenario but ρ."""

    hurst: float
    eta: float
    xi: float | ForwardVariance
    maturity: float

    def scale(self, steps: int) -> float:
        """The slope of ln √V on the Volterra process of unit steps."""
        return float(self.eta / 2 * (self.maturity / steps) ** self.hurst)

    def forward_variances(self, steps: int) -> Floats | float:
        """ξ dt on each step."""
        xi = self.xi
        average = xi.step_averages(self.maturity, steps) if isinstance(xi, ForwardVariance) else xi
        return average * (self.maturity / steps)


class _UnitSteps(NamedTuple):
    """What depends on the Hurst exponent alone. The grids' steps lie end to end in one axis."""

    process: Process
    exponents: Floats
    """Of shape (3, steps), for `_by_step`."""
    hidden_variance: Floats
    """For each grid, at the maturity."""


def discretise(
    scenarios: Sequence[Scenario],
    scheme: Scheme,
    finest: int,
    convolution: Convolution,
    dtype: Precision,
) -> Discretisation:
    """On the scheme's grids, of which the finest has this many steps."""
    steps = scheme.grid_steps(finest)
    edges = [0, *accumulate(steps)]
    grid_columns = [slice(*ends) for ends in pairwise(edges)]
    variances, path_of = _distinct_variances(scenarios)
    processes, units = _processes(variances, scheme, steps, convolution, dtype)

    scales = np.array([[variance.scale(count) for count in steps] for variance in variances])
    forward_variances = np.empty((len(variances), edges[-1]))
    for row, variance in enumerate(variances):
        for columns, count in zip(grid_columns, steps, strict=True):
            forward_variances[row, columns] = variance.forward_variances(count)
    squared_scales = scales * scales
    exponents = np.array([unit.exponents for unit in units]).swapaxes(0, 1)
    levels, mean_variances, mean_vols = _by_step(
        forward_variances, squared_scales.repeat(steps, axis=1), exponents
    )
    # The part of √V that a scheme hides drives the price independently of the increments, which
    # is the same as a smaller ρ.
    damping = np.exp(-0.5 * squared_scales * [unit.hidden_variance for unit in units])

    def summed(by_step: Floats) -> Floats:
        return np.add.reduceat(by_step, edges[:-1], axis=1).take(path_of, axis=0)

    return Discretisation(
        processes=processes,
        grids=[Grid(scales[:, i], levels[:, columns]) for i, columns in enumerate(grid_columns)],
        path_of=path_of,
        rho=np.array([[model.rho] for model, _ in scenarios]) * damping.take(path_of, axis=0),
        mean_integrated_variance=summed(mean_variances),
        mean_integrated_vol=summed(mean_vols),
        log_variance=np.array([[m.eta**2 * time ** (2 * m.hurst)] for m, time in scenarios]),
    )


def discretise_path(scenario: Scenario, scheme: Scheme, steps: int) -> tuple[Process, Grid]:
    """For whole paths, by FFT. One more step starts at the maturity, so that V is known there."""
    model, maturity = scenario
    variance = _Variance(model.hurst, model.eta, model.xi, maturity)
    unit = _unit_steps(model.hurst, scheme, (steps + 1,), "fft", "float64")
    forward_variances = np.full(steps + 1, model.curve(maturity) * (maturity / steps))
    forward_variances[:steps] = variance.forward_variances(steps)
    scales = np.array([variance.scale(steps)])
    levels, _, _ = _by_step(forward_variances, scales * scales, unit.exponents)
    return unit.process._replace(scenarios=range(1)), Grid(scales, levels[None])


def _distinct_variances(scenarios: Sequence[Scenario]) -> tuple[list[_Variance], Integers]:
    """In the order of their first use, and each scenario's place among them."""
    places: dict[_Variance, int] = {}
    variances = (_Variance(m.hurst, m.eta, m.xi, maturity) for m, maturity in scenarios)
    path_of = np.array([places.setdefault(variance, len(places)) for variance in variances])
    return list(places), path_of


def _processes(
    variances: Sequence[_Variance],
    scheme: Scheme,
    steps: tuple[int, ...],
    convolution: Convolution,
    dtype: Precision,
) -> tuple[list[Process], list[_UnitSteps]]:
    """One process for each run of neighbours with one Hurst exponent, and each one's unit steps."""
    processes: list[Process] = []
    units: list[_UnitSteps] = []
    for hurst, neighbours in groupby(variance.hurst for variance in variances):
        unit = _unit_steps(hurst, scheme, steps, convolution, dtype)
        driven = range(len(units), len(units) + len(list(neighbours)))
        processes.append(unit.process._replace(scenarios=driven))
        units += [unit] * len(driven)
    return processes, units


def _by_step(
    forward_variances: Floats, squared_scales: Floats, exponents: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each step's level, which is its √(V dt) at Y = 0; its E[V dt]; and its E[√(V dt)]."""
    levels, root_mean_variances, mean_vols = np.sqrt(forward_variances) * np.exp(
        squared_scales * exponents
    )
    return levels, root_mean_variances * root_mean_variances, mean_vols


@lru_cache(maxsize=16)
def _unit_steps(
    hurst: float, scheme: Scheme, steps: tuple[int, ...], convolution: Convolution, dtype: Precision
) -> _UnitSteps:
    finest = steps[0]
    process = Process(
        weights(hurst, finest),
        residual_weight(hurst) if scheme.has_residual else 0.0,
        fit_exponentials(hurst, finest, dtype) if convolution == "recursive" else None,
        scenarios=range(0),
    )
    variance = np.zeros(finest + 1)
    variance[1:] = (process.weights**2).cumsum() + process.residual_weight**2
    compensator = scheme.compensator(hurst, variance)
    # With s the scale, √(V dt) = √(ξ dt) exp(s Y − s² c), and Y is normal.
    of_level, of_root_mean_variance = -compensator, variance - compensator
    exponents = np.array([of_level, of_root_mean_variance, variance / 2 - compensator])
    return _UnitSteps(
        process,
        np.concatenate([exponents[:, :count] for count in steps], axis=1),
        np.array([scheme.hidden_variance(hurst, variance, count) for count in steps]),
    )
