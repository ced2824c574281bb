"""Importance sampling for a far strike: a drift of W¹ towards the likeliest path that ends there.

That path is the nearest point, in the space of the normals, at which ln S is the log-strike. It
is found on a few cells, by Hasofer and Lind's iteration with its steps damped.
"""

from typing import Any

import numpy as np

from gpu_rbergomi.backends.simulation import Simulation
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.weights import cell_weights

INTERVALS = 8
"""The drift is constant on each of this many. Every grid has a whole number of cells to an
interval, and so all see the same Brownian path."""

# The search for the likeliest path takes ever shorter steps. The last two bound a step and the
# drift, in deviations, so that it cannot run away.
_ITERATIONS, _SETTLING, _LONGEST_STEP, _FARTHEST = 16, 0.5, 1.5, 12.0
_WILD, _SHARE_WHEN_WILD = (4.0, 8.0), 0.65  # the first are variances of ln V


def drifting(scenarios: Scenarios, simulation: Simulation) -> dict[str, Any]:
    """The `drifts` of a simulation on unit steps, and the `levels` that go with them."""
    path = likeliest_path(scenarios)
    steps = simulation.noise.steps
    firsts = simulation.process_edges[:-1]
    reach = cell_weights(scenarios.hurst[firsts, None], steps[0]).cumsum(axis=1)
    reach = reach.repeat(np.diff(simulation.process_edges), axis=0)
    drifts = [path * (INTERVALS / count) ** 0.5 for count in steps]
    added = [
        volterra_of(drift, reach[:, :count]) for drift, count in zip(drifts, steps, strict=True)
    ]
    exponents = simulation.scales.repeat(steps, axis=1) * np.hstack(added)
    return {
        "drifts": np.hstack(drifts).repeat(np.repeat(steps, INTERVALS) // INTERVALS, axis=1),
        "levels": simulation.levels * np.exp(np.minimum(exponents, 25)),
    }


def likeliest_path(scenarios: Scenarios) -> Floats:
    """Each interval's increment of W¹, in its own standard deviations. Every row is by itself."""
    # NumPy would add up a lone column in another order, so the first scenario is there twice.
    scenarios = scenarios.only(np.arange(-1, len(scenarios)).clip(0))
    hurst = scenarios.hurst[:, None]
    dt = scenarios.maturity[:, None] / INTERVALS
    scales = scenarios.eta[:, None] / 2 * np.exp(hurst * np.log(dt))
    variances = scenarios.models.averages(scenarios.model, dt * np.arange(INTERVALS + 1)) * dt
    # From here on the scenarios are the last axis. This is the slope of each ln vol on each normal.
    lags = np.subtract.outer(*[np.arange(INTERVALS)] * 2)
    weights = scales * cell_weights(hurst, INTERVALS)
    response = np.ascontiguousarray(weights.T[lags] * (lags >= 0)[..., None])
    log_levels = np.log(np.ascontiguousarray(variances.T)) / 2 - (response * response).sum(axis=1)
    rho = scenarios.rho
    log_strike = scenarios.drift_to
    point = np.zeros((INTERVALS + 1, len(dt)))
    normals = point[:INTERVALS]
    orthogonal = point[INTERVALS]
    other = np.sqrt(1 - rho * rho)
    for iteration in range(_ITERATIONS):
        vols = np.exp((log_levels + (response * normals).sum(axis=1)).clip(-40, 5))
        deviation = np.sqrt(_dot(vols, vols))
        move = rho * _dot(vols, normals) + (other * orthogonal - deviation / 2) * deviation
        by_log_vol = vols * (rho * normals + vols * (other * orthogonal / deviation - 1))
        by_normal = rho * vols + (response * by_log_vol[:, None]).sum(axis=0)
        slope = np.concatenate([by_normal, [other * deviation]])
        # Onto the tangent plane, and along it some of the way to its nearest point.
        across = slope / _dot(slope, slope)
        onto = across * (log_strike - move)
        along = across * _dot(slope, point) - point
        point += _at_most(onto + along / (2 + iteration * _SETTLING), _LONGEST_STEP)
    # The rougher the variance, the more a burst at any time will do. So the drift is spread out.
    normals += (0.5 - hurst.T) * (normals.mean(axis=0) - normals)
    # Where the vol spreads very far, so do the paths that pay, and a full drift misses many.
    log_variance = scenarios.models.log_kurtosis(scenarios.model, scenarios.maturity)
    normals *= np.interp(log_variance, _WILD, [1, _SHARE_WHEN_WILD])
    return np.ascontiguousarray(np.nan_to_num(_at_most(normals, _FARTHEST)).T[1:])


def volterra_of(drifts: Floats, reach: Floats) -> Floats:
    """What the drift of each interval adds to each cell's Y. `reach` is the running sum of the
    weights."""
    steps = reach.shape[1]
    added = np.zeros_like(reach)
    starts = range(0, steps, steps // INTERVALS)
    for start, change in zip(starts, np.diff(drifts, prepend=0).T, strict=True):
        added[:, start:] += change[:, None] * reach[:, : steps - start]
    return added


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.add.reduce(left * right))


def _at_most(vectors: Floats, length: float) -> Floats:
    return vectors * (length / np.maximum(np.sqrt(_dot(vectors, vectors)), length))
