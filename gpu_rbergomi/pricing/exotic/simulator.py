"""From scenarios to paths. A scenario has a *row* of paths for each of its assets, and scenarios
share the rows that they have in common: a move of one asset's vol makes just one more."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.dated import DatedGrid, DatedPaths, DatedSimulation
from gpu_rbergomi.backends.workload import Poll
from gpu_rbergomi.baskets.correlation import Law
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision, aligned_empty
from gpu_rbergomi.estimators import exotic
from gpu_rbergomi.estimators.deals import Planes
from gpu_rbergomi.estimators.exotic import LEGS
from gpu_rbergomi.models.volterra import Model, leverage_of, plain
from gpu_rbergomi.pricing.exotic.schedules import Schedule
from gpu_rbergomi.products.market import Market, RateMove, later
from gpu_rbergomi.schemes import coupling, dated
from gpu_rbergomi.schemes.extrapolation import GRIDS


class PathInputs(NamedTuple):
    """What the scenarios of a run have in common."""

    schedule: Schedule
    seed: int
    dtype: Precision
    extras: tuple[str, ...] = ()
    """The arrays of `DatedPaths` that are needed beside the price and the totals."""

    def planes(self, assets: int) -> Planes:
        dates = np.array(self.schedule.dates)
        ends = self.schedule.ends
        return Planes(dates, ends.searchsorted(dates), len(ends), assets, self.extras, self.dtype)


class Scenario(NamedTuple):
    """Some assets on some day. A move of a spot needs no scenario of its own."""

    law: Law
    markets: tuple[Market, ...]
    years: float = 0.0
    """By which every date has drawn nearer."""
    rolls: bool = False
    """Whether the curves have rolled with them."""
    rates: RateMove | None = None
    """It scales the paths, as a move of a spot does, and so needs no rows of its own."""

    def stops(self, schedule: Schedule) -> tuple[Floats, list[Market]]:
        """The times at which its paths stop, and the markets as they are then."""
        markets = [later(market, np.array(schedule.dates), self.years) for market in self.markets]
        return schedule.moved(-self.years, self.rolls).ends, markets


class Paths(NamedTuple):
    """A simulation of some scenarios."""

    simulation: DatedSimulation
    planes: Planes
    rows: Integers
    constants: Floats
    """These two are as `Payoffs` has them."""

    def draw(self, backend: Backend, samples: range, poll: Poll, spare: int = 0) -> Array:
        """The planes, and so many more that are left empty."""
        simulation = self.simulation
        shape = len(simulation.rows), len(simulation.grids), LEGS, len(samples)
        planes = aligned_empty((self.planes.in_all + spare, *shape), simulation.dtype, backend.xp)
        by_row = planes.transpose(1, 2, 3, 0, 4)
        out = DatedPaths(
            **{name: by_row[..., span, :] for name, span in self.planes.spans().items()}
        )
        backend.dated_paths(simulation, samples, out, poll)
        return planes


class _Row(NamedTuple):
    asset: int
    time: tuple[float, bool]
    coupling: int
    """A number for all that decides how its normals are mixed."""
    model: Model
    market: Market


class _Cells(NamedTuple):
    grids: list[DatedGrid]
    constants: Floats


class Simulator:
    """Discretises each row once. `grids` is the most to take, from the finest on."""

    def __init__(self, inputs: PathInputs, steps: int, grids: int = GRIDS) -> None:
        self._inputs = inputs
        self._counts = inputs.schedule.counts(steps)[:grids]
        self._couplings: dict[Hashable, int] = {}
        self._mixings: dict[Hashable, list[list[Floats]]] = {}
        self._cells: dict[tuple[Hashable, ...], _Cells] = {}

    def rows_of(self, scenario: Scenario) -> list[_Row]:
        law = scenario.law
        rolls = scenario.rolls and bool(self._inputs.schedule.breakpoints)
        key = coupling.decided_by(law) if coupling.streams(law) else None
        number = self._couplings.setdefault(key, len(self._couplings))
        assets = [0, 0] if law.share_paths else range(len(law.models))
        return [
            _Row(asset, (scenario.years, rolls), number, model, market)
            for asset, model, market in zip(assets, law.models, scenario.markets, strict=True)
        ]

    def paths(self, scenarios: Sequence[Scenario]) -> Paths:
        by_scenario = [self.rows_of(scenario) for scenario in scenarios]
        # Those that can share a Volterra process, and then its vols, must be neighbours.
        by_process: dict[Hashable, dict[Hashable, dict[_Row, Scenario]]] = {}
        for scenario, rows in zip(scenarios, by_scenario, strict=True):
            for row in rows:
                by_map = by_process.setdefault((*row[:3], row.model.kernel), defaultdict(dict))
                by_map[row.model.volatility, row.market][row] = scenario
        by_row: dict[_Row, _Cells] = {}
        for by_map in by_process.values():
            for alike in by_map.values():
                by_row.update(zip(alike, self._discretised(alike), strict=True))
        places = {row: place for place, row in enumerate(by_row)}
        rows_of = np.array([[places[row] for row in rows] for rows in by_scenario])
        constants = np.array([cells.constants for cells in by_row.values()])[rows_of]
        inputs = self._inputs
        grids = [cells.grids for cells in by_row.values()]
        simulation = dated.by_cells(grids, inputs.seed, inputs.dtype, quasi_random=True)
        planes = inputs.planes(rows_of.shape[1])
        constants = exotic.extrapolated_alike(constants)
        # Their controls are then differences, as their payoffs are.
        if scenarios[0].law.share_paths:
            constants[:, 1, :, :2] *= -1
        return Paths(simulation, planes, rows_of, constants)

    def _discretised(self, alike: dict[_Row, Scenario]) -> list[_Cells]:
        """For rows that differ only in ρ, ξ and a leverage."""
        first, scenario = next(iter(alike.items()))
        keys = [(row.time, plain(row.model), row.market) for row in alike]
        ends, markets = scenario.stops(self._inputs.schedule)
        dtype = self._inputs.dtype
        if new := list(dict.fromkeys(key for key in keys if key not in self._cells)):
            models = [model for _, model, _ in new]
            market = markets[first.asset]
            planned = dated.cells(models, ends, self._counts, dtype, market.forward(ends))
            for key, cells in zip(new, planned, strict=True):
                constants = exotic.grid_constants(cells, market.spot)
                self._cells[key] = _Cells([cell.grid for cell in cells], constants)
        of_keys = [self._cells[key] for key in keys]
        if not coupling.streams(scenario.law):
            return of_keys
        if first[1:3] not in self._mixings:
            self._mixings[first[1:3]] = coupling.mixing(scenario.law, ends, self._counts)
        mixings = self._mixings[first[1:3]][first.asset]
        return [
            _Cells(
                dated.coupled(grids, mixings, row.model, ends, dtype),
                exotic.under_a_leverage(constants) if leverage_of(row.model) else constants,
            )
            for row, (grids, constants) in zip(alike, of_keys, strict=True)
        ]
