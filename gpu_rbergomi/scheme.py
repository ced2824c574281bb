"""The two time-stepping schemes, as the numbers that a back end and an estimator need.

The *hybrid* scheme is the paper's (κ = 1, left-point sums). The *smoothed* scheme, which serves
the continuous-time model, replaces V by its mean given the grid's Brownian increments.

The Volterra process is self-similar: on steps of length dt it is dt^H times the process on
steps of length 1. So it is simulated on unit steps, and each maturity only scales it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np

from cpu_fallback.inputs import Convolution, Floats, Grid, Integers, Precision, Process
from gpu_rbergomi.exponentials import fit_exponentials
from gpu_rbergomi.forward_variance import ForwardVariance
from gpu_rbergomi.model import RoughBergomi
from gpu_rbergomi.weights import residual_weight, weights


class Scenario(NamedTuple):
    """A model up to one maturity: all that the strikes of a smile have in common."""

    model: RoughBergomi
    maturity: float


@dataclass(frozen=True)
class Discretisation:
    """Some scenarios on some grids. The arrays have the shape (scenarios, grids)."""

    processes: Sequence[Process]
    grids: Sequence[Grid]
    path_of: Integers
    """Each scenario's row in the grids. Those that differ only in ρ have the same paths."""
    rho: Floats
    """The price's correlation with the simulated Brownian increments."""
    means: Floats
    """E[I] and E[A], in a first axis."""
    log_variance: Floats
    """η² T^(2H), the variance of ln V at the maturity. It has one column."""


class _UnitSteps(NamedTuple):
    """What depends on the Hurst exponent alone. The grids' steps lie end to end in one axis."""

    process: Process
    exponents: Floats
    """Of shape (3, steps). Times a grid's scale squared, the logarithms of what multiplies √(ξ dt)
    to give a step's level, the root of its E[V dt], and its E[√(V dt)]."""
    hidden: Floats
    """For each grid, the variance of Y at the maturity that smoothing takes away."""


def discretise(
    scenarios: Sequence[Scenario],
    steps: tuple[int, ...],
    smoothed: bool,
    convolution: Convolution,
    dtype: Precision,
) -> Discretisation:
    """`steps` has the finest grid first. Neighbours with one Hurst exponent share a process."""
    rho = np.array([[model.rho] for model, _ in scenarios])
    rows: dict[tuple[float, float, float, float | ForwardVariance], int] = {}
    keys = ((model.hurst, model.eta, maturity, model.xi) for model, maturity in scenarios)
    path_of = np.array([rows.setdefault(key, len(rows)) for key in keys])

    processes: list[Process] = []
    units: list[_UnitSteps] = []
    for exponent, members in groupby(row[0] for row in rows):
        unit = _unit_steps(exponent, steps, smoothed, convolution, dtype)
        driven = range(len(units), len(units) + len(list(members)))
        processes.append(unit.process._replace(scenarios=driven))
        units += [unit] * len(driven)

    edges = [0, *accumulate(steps)]
    scale, squared_vol = np.empty((len(rows), len(steps))), np.empty((len(rows), edges[-1]))
    for row, (hurst, eta, maturity, xi) in enumerate(rows):
        for grid, count in enumerate(steps):
            dt = maturity / count
            average = xi.step_averages(maturity, count) if isinstance(xi, ForwardVariance) else xi
            scale[row, grid] = eta / 2 * dt**hurst
            squared_vol[row, edges[grid] : edges[grid + 1]] = average * dt
    squared_scale = scale * scale
    exponents = np.array([unit.exponents for unit in units]).swapaxes(0, 1)
    by_step = np.sqrt(squared_vol) * np.exp(squared_scale.repeat(steps, axis=1) * exponents)
    by_step[1] *= by_step[1]
    # The part of √V that smoothing hides drives the price independently of the increments, which
    # is the same as a smaller ρ.
    damping = np.exp(-0.5 * squared_scale * [unit.hidden for unit in units])
    return Discretisation(
        processes=processes,
        grids=[Grid(scale[:, i], by_step[0, :, a:b]) for i, (a, b) in enumerate(pairwise(edges))],
        path_of=path_of,
        rho=rho * damping.take(path_of, axis=0),
        means=np.add.reduceat(by_step[1:], edges[:-1], axis=2).take(path_of, axis=1),
        log_variance=np.array([[m.eta**2 * time ** (2 * m.hurst)] for m, time in scenarios]),
    )


@lru_cache(maxsize=16)
def _unit_steps(
    hurst: float, steps: tuple[int, ...], smoothed: bool, convolution: Convolution, dtype: Precision
) -> _UnitSteps:
    process = Process(
        weights(hurst, steps[0]),
        0.0 if smoothed else residual_weight(hurst),
        fit_exponentials(hurst, steps[0], dtype) if convolution == "recursive" else None,
        scenarios=range(0),
    )
    # Var Y[i] as simulated, which falls a little short of the true i^(2H).
    variance = np.zeros(steps[0] + 1)
    variance[1:] = (process.weights**2).cumsum() + process.residual_weight**2
    # The paper's compensator is the continuous process's, at the start of the step. Smoothing's
    # leaves E[V] as it should be, and raises E[√V].
    compensator = variance if smoothed else np.arange(steps[0] + 1) ** (2 * hurst)
    exponents = np.array([-compensator, variance - compensator, variance / 2 - compensator])
    return _UnitSteps(
        process,
        np.concatenate([exponents[:, :count] for count in steps], axis=1),
        np.array([smoothed * max(count ** (2 * hurst) - variance[count], 0) for count in steps]),
    )
