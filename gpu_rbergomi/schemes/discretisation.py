"""Scenarios as the numbers that a back end and an estimator need.

The kernel gives the weights (drivers.py), the volatility map gives the levels and the coupling to
the price (maps.py), and the curve gives each step its variance. There are two schemes: cells, on
three grids, for continuous time; and the paper's hybrid scheme on one.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends.simulation import Noise, Simulation, grid_columns
from gpu_rbergomi.common.arrays import Floats, Integers, as_slice, distinct_rows
from gpu_rbergomi.schemes import breakpoints
from gpu_rbergomi.schemes.cells import CellCoupling
from gpu_rbergomi.schemes.drivers import Grids, drive
from gpu_rbergomi.schemes.importance import drifting
from gpu_rbergomi.schemes.maps import Cells, volatility_map
from gpu_rbergomi.schemes.scenarios import Scenarios

_STEPS_A_COPY = 48  # that could be simulated in the time that it takes to copy a path's integrals


class Coupling(NamedTuple):
    """How the price is tied to the simulated paths. The arrays start with (scenarios, grids)."""

    rho: Floats
    """The price's correlation with M."""
    own_slope: Floats | None = None
    """By cells, the slope of a cell's vol on its own part of M."""
    correction: Floats | None = None
    """By cells, `BlackSummand.correction` for the price given the paths."""
    has_vol_map: bool = False
    """Whether the integrals are those of a `VolMap`."""

    def only(self, rows: Integers | slice) -> "Coupling":
        slope, correction = (None if each is None else each[rows] for each in self[1:3])
        return Coupling(self.rho[rows], slope, correction, self.has_vol_map)


class Discretisation(NamedTuple):
    simulation: Simulation
    coupling: Coupling
    richardson_weights: Floats
    """Weights on the grids' prices, of shape (scenarios, combinations, grids). The first
    combination is the price. The second, if there is one, is the bias that the first has left."""
    mean_integrals: Floats
    """E[I] and E[A], of shape (2, scenarios, grids). With a `VolMap` the second is NaN."""
    step_means: Floats
    """Their summands, by step."""
    log_variance: Floats
    """As `VolatilityMap` has it."""
    directions: Floats
    """Each model's `direction`, in one column."""
    owners: Integers | None
    """For each scenario, the first that has the same paths, as they differ only in ρ. None if no
    two are alike."""

    def paths_of(self, rows: Integers) -> tuple[Simulation, Integers | None]:
        """The simulation for these scenarios, and if enough are twins the row of each in it."""
        simulated, path_of = shared_paths(self.owners, rows, len(self.simulation.step_rows))
        if path_of is not None:
            return self.simulation.only(simulated), path_of
        is_all = len(rows) == self.simulation.scenarios
        return self.simulation if is_all else self.simulation.only(as_slice(rows)), None


def shared_paths(
    owners: Integers | None, rows: Integers, all_steps: int
) -> tuple[Integers, Integers | None]:
    """The scenarios to simulate for these; and if that is fewer, the place of each among them."""
    if owners is not None:
        distinct, places = np.unique(owners[rows], return_inverse=True)
        if (len(rows) - len(distinct)) * all_steps > _STEPS_A_COPY * len(rows):
            return distinct, places
    return rows, None


def discretise(scenarios: Scenarios, noise: Noise, grids: Grids) -> Discretisation:
    """The scenarios must all have one of the `forms`."""
    steps, by_cells = grids.steps, grids.by_cells
    edges = breakpoints.edges(scenarios, most_intervals=steps[-1])
    count = len(edges)
    intervals = edges.shape[1] - 1
    driver = drive(scenarios, edges, grids)
    volatility = volatility_map(scenarios, by_cells)

    # A length of cell is that of one interval on one grid.
    counts, lengths, interval_of = _lengths(steps, intervals)
    dt = (edges[:, 1:] - edges[:, :-1]).take(interval_of, axis=1) / counts
    sizes = driver.sizes.repeat(intervals, axis=1)
    cells = Cells(dt, lengths, sizes, driver.variances, driver.compensators)
    forward_variances, damping = _of_curves(scenarios, edges, cells, steps, by_cells)
    vols = volatility.vols(cells)
    roots = np.sqrt(forward_variances)
    vol_map = vols.vol_map
    if vol_map and intervals > 1:
        vol_map = vol_map._replace(constants=vol_map.constants.repeat(2, axis=1))
    simulation = Simulation(
        noise=noise,
        dtype=grids.dtype,
        by_cells=by_cells,
        recursion=driver.recursion,
        step_rows=driver.step_rows,
        is_uneven=intervals > 1,
        process=driver.process,
        scales=vols.scales[:, ::intervals],
        levels=roots * vols.levels,
        vol_map=vol_map,
        weights=driver.weights,
    )
    if scenarios.drift_to[0]:
        simulation = replace(simulation, **drifting(scenarios, simulation))

    rho = scenarios.rho[:, None] * damping
    coupling = Coupling(rho, has_vol_map=vol_map is not None)
    richardson_weights = np.ones((count, 1, 1))
    if by_cells:
        coupled = volatility.coupling(
            cells, rho.repeat(intervals, axis=1), (counts * intervals).tolist()
        )
        if intervals > 1:
            coupled = _over_intervals(coupled, forward_variances, counts, intervals)
        coupling = Coupling(*coupled[:3], coupling.has_vol_map)
        richardson_weights = volatility.richardson_weights(coupled.typical)
    by_step = np.array([forward_variances * vols.mean_variances, roots * vols.mean_vols])
    means = np.add.reduceat(by_step, [grid.start for grid in simulation.grids], axis=2)
    directions = scenarios.models.direction[scenarios.model, None].astype(float)
    owners = path_owners(scenarios, edges) if driver.process.max() + 1 < count else None
    return Discretisation(
        simulation,
        coupling,
        richardson_weights,
        means,
        by_step,
        volatility.log_variance,
        directions,
        owners,
    )


@lru_cache(maxsize=32)
def _lengths(steps: tuple[int, ...], intervals: int) -> tuple[Integers, Integers, Integers]:
    """How many cells have each length; the length of each step; and the interval of each length."""
    counts = np.repeat(steps, intervals) // intervals
    every = np.arange(len(steps) * intervals)
    return counts, every.repeat(counts), every % intervals


def _over_intervals(
    coupled: CellCoupling, forward_variances: Floats, counts: Integers, intervals: int
) -> CellCoupling:
    """One for each grid. Its intervals differ little, but in what the `VolMap` has taken in. They
    count by their variance, and for the correction by their part in the third moment."""

    def average(values: Floats, by_step: Floats) -> Floats:
        weights = np.add.reduceat(by_step, counts.cumsum() - counts, axis=1)
        sums = (
            each.reshape(*each.shape[:-1], -1, intervals).sum(-1)
            for each in (values * weights, weights)
        )
        return np.asarray(np.divide(*sums))

    correction = coupled.correction
    if correction is not None:
        slopes = np.maximum(coupled.typical[0], 1e-100).repeat(counts, axis=1)
        weights = slopes * forward_variances
        cubes = weights * np.sqrt(weights)
        correction = average(correction.transpose(2, 0, 1), cubes).transpose(1, 2, 0)
    rho, own_slope, damping = (
        each[:, ::intervals] for each in (coupled.rho, coupled.own_slope, coupled.damping)
    )
    return CellCoupling(
        rho, own_slope, correction, damping, average(coupled.typical, forward_variances)
    )


def _of_curves(
    scenarios: Scenarios, edges: Floats, cells: Cells, steps: tuple[int, ...], by_cells: bool
) -> tuple[Floats, Floats]:
    """By step, the integral of ξ; and for each grid, its `rho_damping`."""
    models = scenarios.models
    dt = cells.dt.take(cells.lengths, axis=1)
    level = models.level[scenarios.model]
    variances = level[:, None] * dt
    damping = np.ones((len(dt), len(steps)))
    rows = models.has_curve[scenarios.model].nonzero()[0]
    if not len(rows):
        return variances, damping
    times = breakpoints.cell_edges(edges[rows], steps[0])
    dt = dt[rows]

    def by_step(of_root: bool) -> Floats:
        finest = models.averages(scenarios.model[rows], times, of_root) * dt[:, : steps[0]]
        return np.hstack([finest.reshape(len(rows), count, -1).sum(axis=2) for count in steps])

    variances[rows] = integrals = by_step(of_root=False)
    if by_cells:
        vols = by_step(of_root=True)
        power = scenarios.skew_power[rows, None]
        for grid, at in enumerate(grid_columns(steps)):
            damping[rows, grid] = rho_damping(integrals[:, at], vols[:, at], dt[:, at], power)
    return variances, damping


def rho_damping(variances: Floats, vols: Floats, dt: Floats, power: Floats | float) -> Floats:
    """The mean of √ξ over a cell as a share of its root mean square. The first two arguments are
    the integrals of ξ and of √ξ over each cell.

    A cell's increment drives only that share of the price's move, so it multiplies ρ. Cells count
    by their part in the skew: their vol, and this power of the variance that is still to come.
    """
    to_come = variances[:, ::-1].cumsum(axis=1)[:, ::-1] - variances / 2
    reach = np.exp(power * np.log(to_come))
    shares = (reach * vols).sum(axis=1) / (reach * np.sqrt(variances * dt)).sum(axis=1)
    return np.asarray(np.minimum(shares, 1))


def path_owners(scenarios: Scenarios, edges: Floats) -> Integers | None:
    """Only those that share a process can have any, and not if importance-sampled, as a drift
    depends on ρ."""
    models, model = scenarios.models, scenarios.model
    if len(models) == 1 or scenarios.drift_to[0]:
        return None
    firsts, places = distinct_rows(np.column_stack([models.variance_keys()[model], edges]))
    return firsts[places] if len(firsts) < len(places) else None
