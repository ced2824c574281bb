"""The kernel's part of a discretisation: how the normals of each grid make the process X.

A pure power is self-similar: on steps of length dt, X is dt^H times the process on steps of length
1. So it is described once, on *unit steps*, and each maturity only scales it. Any other kernel, and
any grid of uneven cells, has weights of its own in real time.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from gpu_rbergomi.backends import dated
from gpu_rbergomi.backends.simulation import Recursion
from gpu_rbergomi.common.arrays import Floats, Integers, Precision, changes, distinct_rows
from gpu_rbergomi.models.kernels import Kernel
from gpu_rbergomi.schemes.memory import cell_mixture, memory
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.weights import (
    NODES,
    TOLERANCE,
    fit_exponentials,
    kernel_weights,
    looked_up,
    residual_weight,
    tabulated,
)


class Driver(NamedTuple):
    """`Simulation` documents the first four."""

    recursion: Recursion
    step_rows: Integers
    process: Integers
    weights: Floats | None
    sizes: Floats
    """X over Y, with a column for each grid."""
    variances: Floats
    """By step: of the Y that its vol comes from."""
    compensators: Floats
    """By step: the variance that a lognormal vol is to allow for. The hybrid scheme takes that of
    the continuous power, as in the paper. Otherwise it is `variances`, which makes E[V] = ξ."""


class Grids(NamedTuple):
    """The steps of each, the finest first, and how they are to be simulated."""

    steps: tuple[int, ...]
    by_cells: bool
    dtype: Precision
    with_weights: bool = False


def drive(scenarios: Scenarios, edges: Floats, grids: Grids) -> Driver:
    """A row of `edges` has the ends of a scenario's intervals, which each get as many equal
    steps."""
    if scenarios.has_closed_forms[0]:
        return _self_similar(scenarios.hurst, edges[:, -1:], grids)
    return _in_real_time(scenarios, edges, grids)


def _self_similar(hurst: Floats, maturity: Floats, grids: Grids) -> Driver:
    steps, by_cells, _, with_weights = grids
    decays, table, ages = unit_steps(*grids[:3])
    is_new = changes(hurst)
    process = is_new.cumsum() - 1
    hursts = hurst[is_new, None]
    values = looked_up(table, hursts[:, 0])
    twice = 2 * hursts
    factors = len(decays)
    weights = np.sqrt(twice) * values[:, : 1 + factors]
    variances = compensators = twice * values[:, 1 + factors :]
    nearest = np.zeros((len(hursts), 1, 2))
    nearest[:, 0, 0] = weights[:, 0]
    if not by_cells:  # a step's Y is then that of its start
        nearest[:, :, 1] = residual_weight(hursts)
        variances = np.where(ages > 0, variances + nearest[:, :, 1] ** 2, 0)
        compensators = np.where(ages > 0, np.exp(twice * np.log(np.maximum(ages, 1))), 0)
    variances = variances[process]
    return Driver(
        recursion=Recursion(nearest[process], weights[process, None, 1:], decays[None, None]),
        step_rows=0 * ages,
        process=process,
        weights=kernel_weights(hursts, steps[0], by_cells)[:, ages][process]
        if with_weights
        else None,
        sizes=np.exp(hurst[:, None] * np.log(maturity / steps)),
        variances=variances,
        compensators=variances if by_cells else compensators[process],
    )


@lru_cache(maxsize=32)
def unit_steps(
    steps: tuple[int, ...], by_cells: bool, dtype: Precision
) -> tuple[Floats, Floats, Integers]:
    """The decays; a table of the first weight, the loadings and each step's variance; and how many
    steps come before each. The table is for a kernel without its √(2H), which is not smooth."""
    decays, loadings = fit_exponentials(steps[0], by_cells, dtype)
    weights = kernel_weights(NODES, steps[0], by_cells)
    root = np.sqrt(2 * NODES)
    ages = np.concatenate([np.arange(count) for count in steps])
    variances = np.square(weights / root).cumsum(axis=1)[:, ages if by_cells else ages - 1]
    columns = np.hstack([weights[:, :1] / root, loadings / root, variances])
    return decays, tabulated(columns, error=TOLERANCE[dtype] / 100 / steps[0]), ages


class _Process(NamedTuple):
    """One kernel on one grid. The first three have the rows of `Recursion`."""

    nearest: Floats
    loadings: Floats
    decays: Floats
    weights: Floats
    variances: Floats


def _in_real_time(scenarios: Scenarios, edges: Floats, grids: Grids) -> Driver:
    """A kernel is an object, which is asked once for each maturity that it has."""
    kernels, kernel_of = scenarios.models.kernels(scenarios.model)
    firsts, process = distinct_rows(np.column_stack([kernel_of, edges]))
    processes = [
        [
            _process(kernels[kernel_of[row]], tuple(edges[row].tolist()), count, *grids[1:3])
            for count in grids.steps
        ]
        for row in firsts.tolist()
    ]
    rows = len(processes[0][0].nearest)
    intervals = edges.shape[1] - 1
    factors = max(each.decays.shape[1] for by_grid in processes for each in by_grid)
    both = np.zeros((2, len(processes), len(grids.steps), rows, factors))
    for place, of_grids in enumerate(processes):
        for grid, each in enumerate(of_grids):
            both[:, place, grid, :, : each.decays.shape[1]] = each.loadings, each.decays
    loadings, decays = both.reshape(2, len(processes), -1, factors)[:, process]

    def joined(name: str) -> Floats:
        return np.array(
            [np.concatenate([getattr(a, name) for a in by_grid]) for by_grid in processes]
        )[process]

    step_rows = []
    for grid, count in enumerate(grids.steps):
        interval, within = np.divmod(np.arange(count), count // intervals)
        of_interval = np.where(within == 0, 2 * interval, 2 * interval + 1)
        step_rows.append(grid * rows + (of_interval if intervals > 1 else np.zeros_like(within)))
    variances = joined("variances")
    return Driver(
        recursion=Recursion(joined("nearest"), loadings, decays),
        step_rows=np.concatenate(step_rows),
        process=process,
        weights=joined("weights") if grids.with_weights and intervals == 1 else None,
        sizes=np.ones((len(process), len(grids.steps))),
        variances=variances,
        compensators=variances,
    )


@lru_cache(maxsize=1024)  # for the next run, and for models that differ in their volatility alone
def _process(
    kernel: Kernel, edges: tuple[float, ...], steps: int, by_cells: bool, dtype: Precision
) -> _Process:
    if len(edges) > 2:
        return _on_uneven_cells(kernel, edges[1:], steps, dtype)
    # The weights are the recursion's as it is rounded, so E[V] = ξ for either convolution.
    dt = edges[1] / steps
    rates, masses = cell_mixture(kernel, dt, dt * steps)
    decays = np.exp(-rates * dt)
    mean = exprel(-rates * dt)
    loadings = masses * np.sqrt(dt) * mean * (mean if by_cells else decays)
    decays = decays.astype(dtype).astype(np.float64)
    on_average, at_end = kernel.own_weights(np.array(dt))
    earlier = (decays ** np.arange(steps - 1)[:, None] * loadings).sum(axis=1)
    weights = np.append(on_average if by_cells else at_end, earlier)
    variances = (weights * weights).cumsum()
    residual = 0.0
    if not by_cells:
        residual = float(np.sqrt(max(kernel.variance(np.array(dt)) - variances[0], 0)))
        variances = np.append(0, variances[:-1] + residual**2)
    nearest = np.array([[weights[0], residual]])
    return _Process(nearest, loadings[None], decays[None], weights, variances)


def _on_uneven_cells(
    kernel: Kernel, ends: tuple[float, ...], steps: int, dtype: Precision
) -> _Process:
    """An interval has two rows: for its first cell, which rescales the factors, and for the
    others."""
    kept = memory(kernel, ends, (steps // len(ends),) * len(ends), dtype)
    rows = kept.factors.repeat(2, axis=0)
    rows[1::2, dated.RESCALES] = 1
    loadings, decays = (
        rows[:, i] * rows[:, dated.RESCALES] for i in (dated.LOADINGS, dated.DECAYS)
    )
    nearest = np.outer(kept.own_weights.repeat(2), [1, 0])
    return _Process(nearest, loadings, decays, np.empty(0), kept.variances)
