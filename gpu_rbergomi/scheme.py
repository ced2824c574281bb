"""The two time-stepping schemes, as the numbers that a back end and an estimator need.

The *hybrid* scheme is the paper's (κ = 1, left-point sums). The *smoothed* scheme, which serves
the continuous-time model, replaces V by its mean given the grid's Brownian increments.

The Volterra process is self-similar: on steps of length dt it is dt^H times the process on
steps of length 1. So it is simulated on unit steps, and each maturity only scales it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
    mean_integrated_variance: Floats
    mean_integrated_vol: Floats
    log_variance: Floats
    """η² T^(2H), the variance of ln V at the maturity. It has one column."""


def discretise(
    scenarios: Sequence[Scenario],
    steps: Sequence[int],
    smoothed: bool,
    convolution: Convolution,
    dtype: Precision,
) -> Discretisation:
    """`steps` has the finest grid first. Neighbours with one Hurst exponent share a process."""
    rho = np.array([[model.rho] for model, _ in scenarios])
    rows: dict[Scenario, int] = {}
    keys = (Scenario(_without_rho(model), maturity) for model, maturity in scenarios)
    path_of, scenarios = np.array([rows.setdefault(key, len(rows)) for key in keys]), list(rows)

    processes: list[Process] = []
    # Var Y[i] as simulated, which falls a little short of the true i^(2H).
    variances = np.zeros((len(scenarios), steps[0] + 1))
    for exponent, members in groupby(scenarios, lambda scenario: scenario.model.hurst):
        first = processes[-1].scenarios.stop if processes else 0
        process = Process(
            weights(exponent, steps[0]),
            0.0 if smoothed else residual_weight(exponent),
            fit_exponentials(exponent, steps[0], dtype) if convolution == "recursive" else None,
            range(first, first + len(list(members))),
        )
        processes.append(process)
        variances[process.scenarios, 1:] = (
            np.cumsum(process.weights**2) + process.residual_weight**2
        )

    by_scenario = np.array([(model.hurst, model.eta, time) for model, time in scenarios])
    hurst, eta, maturity = by_scenario.T.copy()[:, :, None]
    grids, columns = [], []
    for count in steps:
        scale, variance = eta / 2 * _power(maturity / count, hurst), variances[:, :count]
        # The paper's compensator is the continuous process's, at the start of the step.
        compensator = variance if smoothed else _power(np.arange(count), 2 * hurst)
        flat = np.sqrt(_step_averages(scenarios, count) * maturity / count)
        grids.append(Grid(scale[:, 0], flat * np.exp(-(scale**2) * compensator)))
        # Smoothing leaves E[V] as it was and raises E[√V]. The part of √V that it hides drives
        # the price independently of the increments, which is the same as a smaller ρ.
        hidden = np.maximum(_power(count, 2 * hurst) - variances[:, count, None], 0)
        columns.append(
            [
                np.exp(-(scale**2) * hidden * smoothed / 2)[:, 0],
                (flat**2 * np.exp(2 * scale**2 * (variance - compensator))).sum(axis=1),
                (flat * np.exp(scale**2 * (variance / 2 - compensator))).sum(axis=1),
            ]
        )
    damping, mean_variance, mean_vol = np.stack(columns, axis=-1)[:, path_of]
    log_variance = (eta**2 * _power(maturity, 2 * hurst))[path_of]
    return Discretisation(
        processes, grids, path_of, rho * damping, mean_variance, mean_vol, log_variance
    )


@lru_cache(maxsize=64)
def _without_rho(model: RoughBergomi) -> RoughBergomi:
    return replace(model, rho=0.0)


def _step_averages(scenarios: Sequence[Scenario], steps: int) -> Floats:
    averages = np.empty((len(scenarios), steps))
    for row, (model, maturity) in enumerate(scenarios):
        xi = model.xi
        averages[row] = xi.step_averages(maturity, steps) if isinstance(xi, ForwardVariance) else xi
    return averages


def _power(base: ArrayLike, exponent: Floats) -> Floats:
    """NumPy's own has short cuts for a lone exponent of ½ or 1, which round differently. With
    it, a scenario's last bits would depend on whether it is alone."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.exp(exponent * np.log(base)))
