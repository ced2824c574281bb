"""Turns a batch of exotics into sums: a tile of paths for all its scenarios, then every payoff on
that tile, and so on to the next."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.programs import PASS_ON, Call, Payoffs, Program
from gpu_rbergomi.backends.sums import SCRAMBLES, Sums
from gpu_rbergomi.backends.workload import BLOCK_PATHS, Poll, blocks_in
from gpu_rbergomi.common.arrays import Array, Floats, Integers, distinct_rows, slices
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators.deals import Payer
from gpu_rbergomi.estimators.exotic import ENTRIES, LEGS
from gpu_rbergomi.pricing.exotic.payers import ArrayCode
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, Paths, Scenario, Simulator
from gpu_rbergomi.products.market import spot_factors
from gpu_rbergomi.schemes.extrapolation import GRIDS

_BLOCK_SAMPLES = BLOCK_PATHS // LEGS
_FEWEST_SAMPLES = 256  # in a tile. Scenarios that would leave it fewer are not simulated together.
_MOST_OPTIONS = 2**15  # on one tile, which a launch has room for
_INSTRUCTIONS_A_NUMBER = 512  # of a tile's size, which keeps a launch of long programs short
_MOST_KEPT = 64


class Options(NamedTuple):
    """A deal in a scenario, after a move of the spots. They are in the order of the scenarios."""

    scenario: Integers
    payer: Integers
    move: Integers
    factors: Floats
    """For each move, those on each asset's spot."""

    @classmethod
    def every(cls, scenarios: int, payers: int, assets: int) -> Self:
        """Each payer in each scenario, with no move."""
        scenario, payer = np.divmod(np.arange(scenarios * payers), payers)
        return cls(scenario, payer, 0 * payer, np.ones((1, assets)))


class _ArrayCall(NamedTuple):
    """One call of a user's function, for every move of the spots in one scenario."""

    scenario: int
    payer: Payer
    discounts: Floats
    factors: Floats
    """Of shape (its dates, its assets, moves)."""
    rows: slice
    """Of what is paid."""


class _Work(NamedTuple):
    """What is done on each tile, for some scenarios of a batch."""

    scenarios: slice
    paths: Paths
    payoffs: Payoffs
    array_calls: list[_ArrayCall]

    def tile(self, room: int) -> int:
        """Its samples. They are a power of two, so that a tile is whole blocks or lies in one."""
        simulation, payoffs = self.paths.simulation, self.payoffs
        numbers = self.paths.planes.in_all * len(simulation.rows)
        for call in self.array_calls:
            past = len(call.payer.deal.product.past)
            numbers += (len(call.factors) + past + 1) * call.factors[0].size
        work = payoffs.calls[:, Call._fields.index("instructions")].sum() // _INSTRUCTIONS_A_NUMBER
        size = max(max(numbers, work) * LEGS * len(simulation.grids), len(payoffs.scales))
        return max(1 << (room // int(size)).bit_length() >> 1, 2 * SCRAMBLES)


class ExoticSampler:
    """A `Sampler`. It plans a batch's work once, and keeps that for the batch's other blocks."""

    def __init__(
        self,
        inputs: PathInputs,
        scenarios: Sequence[Scenario],
        payers: Sequence[Payer],
        options: Options,
        array_code: ArrayCode,
        steps: int,
    ) -> None:
        self._inputs, self._scenarios, self._payers = inputs, scenarios, payers
        self._options, self._array_code = options, array_code
        self._simulator = Simulator(inputs, steps)
        self._lock = threading.Lock()
        self._kept: dict[tuple[int, bytes], list[_Work]] = {}
        self._numbers: dict[tuple[int, int], Floats] = {}

        # Payers that have one program and one rule are one *unit*, which a call runs.
        units: dict[object, int] = {}
        keys = ((id(p.fused), id(p.rule)) if p.fused else place for place, p in enumerate(payers))
        self._unit = np.array([units.setdefault(key, len(units)) for key in keys])
        self._of_unit = dict(zip(self._unit.tolist(), payers, strict=True))
        self._output = np.array([payer.output for payer in payers])
        self._scale = np.array([1 / payer.deal.notional for payer in payers])
        # Scenarios of one day and one set of markets have the same discounts and forwards.
        days: dict[object, int] = {}
        self._day = np.array([days.setdefault(scenario[1:], len(days)) for scenario in scenarios])
        self._of_day = dict(zip(self._day.tolist(), scenarios, strict=True))

    def __call__(
        self, backend: Backend, rows: Integers, worklist: Worklist, paths: range, poll: Poll
    ) -> Sums:
        samples = range(paths.start // LEGS, paths.stop // LEGS)
        blocks = blocks_in(paths)
        shapes = zip((len(worklist.strike), len(rows)), ENTRIES, strict=True)
        sums = Sums._make(backend.xp.zeros((n, blocks, size, SCRAMBLES)) for n, size in shapes)
        for work in self._planned(worklist, backend.tile_size):
            of_work = sums.options[worklist.span(work.scenarios)], sums.scenarios[work.scenarios]
            for tile in slices(len(samples), work.tile(backend.tile_size)):
                poll()
                planes = work.paths.draw(backend, samples[tile], poll)
                paid = self._paid(work, planes, backend, poll) if work.array_calls else None
                span = slice(tile.start // _BLOCK_SAMPLES, -(-tile.stop // _BLOCK_SAMPLES))
                backend.add_payoffs(
                    work.payoffs, planes, paid, Sums(*(s[:, span] for s in of_work))
                )
        return sums

    def _paid(self, work: _Work, planes: Array, backend: Backend, poll: Poll) -> Array:
        """By the payoffs that run as array code."""
        xp, stops = backend.xp, work.paths.planes.stop_of_date
        paid = xp.empty((work.array_calls[-1].rows.stop, *planes.shape[2:]), planes.dtype)
        by_row = planes.reshape(-1, planes[0, 0].size)
        for scenario, (deal, *_), discounts, factors, rows in work.array_calls:
            poll()
            assets = work.paths.rows[scenario, list(deal.assets)]
            its_spots = by_row[
                xp.asarray(np.add.outer(stops[deal.places] * planes.shape[1], assets))
            ]
            moved = its_spots[:, :, None] * xp.asarray(factors[..., None], planes.dtype)
            spots = moved.reshape(*its_spots.shape[:2], -1).transpose(2, 0, 1)
            payments = self._array_code.paid(deal, spots, discounts, xp)
            with np.errstate(over="ignore"):
                paid[rows] = payments.reshape(-1, *planes.shape[2:])
        return paid

    def _planned(self, worklist: Worklist, room: int) -> list[_Work]:
        key = room, worklist.strike.tobytes()
        with self._lock:
            if key not in self._kept:
                if len(self._kept) == _MOST_KEPT:
                    self._kept.clear()
                owners = self._options.scenario[worklist.strike[worklist.starts[:-1]].astype(int)]
                scenarios = [self._scenarios[owner] for owner in owners.tolist()]
                self._kept[key] = [
                    self._work(some, scenarios[some], worklist.between(some))
                    for some in self._together(scenarios, worklist, room)
                ]
            return self._kept[key]

    def _together(
        self, scenarios: list[Scenario], worklist: Worklist, room: int
    ) -> Iterator[slice]:
        """Neighbours, as many as a tile has room for."""
        row_size = self._inputs.planes(1).in_all * LEGS * GRIDS * _FEWEST_SAMPLES
        first = 0
        starts = worklist.starts.tolist()
        rows: set[object] = set()
        for place, scenario in enumerate(scenarios if len(scenarios) > 1 else ()):
            its_rows = self._simulator.rows_of(scenario)
            new = len(rows) + sum(row not in rows for row in its_rows)
            is_full = new > max(room // row_size, 4 * len(its_rows))
            if place > first and (is_full or starts[place + 1] - starts[first] > _MOST_OPTIONS):
                yield slice(first, place)
                first = place
                rows = set()
            rows.update(its_rows)
        yield slice(first, len(scenarios))

    def _work(self, some: slice, scenarios: list[Scenario], worklist: Worklist) -> _Work:
        """The worklist has just these scenarios."""
        paths = self._simulator.paths(scenarios)
        listed = worklist.strike.astype(int)
        payer, move = self._options.payer[listed], self._options.move[listed]
        keys = np.column_stack([worklist.option_scenario, self._unit[payer], move])
        firsts, call_of = distinct_rows(keys)
        scenario, unit, move = keys[firsts].T
        day = self._day[self._options.scenario[listed[firsts]]]

        units, unit_of = np.unique(unit, return_inverse=True)
        programs = [self._program(unit) for unit in units.tolist()]
        sizes, outputs = np.array([(len(p.code), p.outputs) for p in programs]).T
        numbers, numbers_of = self._distinct_numbers(unit, day)
        factors, factors_of = self._distinct_factors(day, move)
        starts = _starts(
            np.array([len(each) for each in numbers] + [factors[0].size] * len(factors))
        )
        first_options = _starts(outputs[unit_of])
        options = np.full(outputs[unit_of].sum(), -1)
        options[first_options[call_of] + self._output[payer]] = np.arange(len(listed))

        is_array_code = np.array([program is PASS_ON for program in programs])[unit_of]
        calls = Call(
            scenario=scenario,
            instructions=sizes[unit_of],
            code=_starts(sizes)[unit_of],
            numbers=starts[numbers_of],
            factors=starts[len(numbers) + factors_of],
            options=first_options,
            outputs=outputs[unit_of],
            paid=is_array_code.cumsum() - 1,
        )
        payoffs = Payoffs(
            dates=paths.planes.stops,
            rows=paths.rows,
            constants=paths.constants,
            calls=np.column_stack(calls),
            code=np.concatenate([program.code for program in programs]),
            numbers=np.concatenate([*numbers, factors.ravel()]),
            options=options,
            option_scenario=worklist.option_scenario,
            scales=self._scale[payer],
        )
        by_call = (each[is_array_code] for each in (scenario, unit, factors_of))
        return _Work(some, paths, payoffs, self._array_calls(scenarios, paths, factors, *by_call))

    def _program(self, unit: int) -> Program:
        fused = self._of_unit[unit].fused
        return fused.program if fused else PASS_ON

    def _distinct_numbers(self, unit: Integers, day: Integers) -> tuple[list[Floats], Integers]:
        """With the place of each call's."""
        firsts, places = distinct_rows(np.column_stack([unit, day]))
        keys = list(zip(unit[firsts].tolist(), day[firsts].tolist(), strict=True))
        for key in keys:
            if key not in self._numbers:
                _, fused, _, rule = self._of_unit[key[0]]
                scenario = self._of_day[key[1]]
                inputs = (
                    fused.inputs(scenario.markets, scenario.years, scenario.rates) if fused else {}
                )
                self._numbers[key] = self._program(key[0]).numbers({**inputs, **(rule or {})})
        return [self._numbers[key] for key in keys], places

    def _distinct_factors(self, day: Integers, move: Integers) -> tuple[Floats, Integers]:
        """On the price of each asset at each stop, with the place of each call's."""
        firsts, places = distinct_rows(np.column_stack([day, move]))
        by_spot = self._options.factors[move[firsts]]
        schedule = self._inputs.schedule
        repeated = by_spot[:, None].repeat(len(schedule.dates) + len(schedule.breakpoints), axis=1)
        for own_day in set(day[firsts][(by_spot != 1).any(axis=1)].tolist()):
            stops, markets = self._of_day[own_day].stops(schedule)
            rows = day[firsts] == own_day
            for asset, market in enumerate(markets):
                repeated[rows, :, asset] = spot_factors(market, stops, by_spot[rows, asset])
        for own_day in set(day[firsts].tolist()):
            if rates := self._of_day[own_day].rates:
                repeated[day[firsts] == own_day] *= rates.on_forwards(schedule.ends)[:, None]
        return repeated, places

    def _array_calls(
        self, scenarios: list[Scenario], paths: Paths, factors: Floats, *by_call: Integers
    ) -> list[_ArrayCall]:
        """From the scenario, the unit and the factors of each call that needs one."""
        moves = defaultdict(list)
        calls = []
        row = 0
        for scenario, unit, members in zip(*(each.tolist() for each in by_call), strict=True):
            moves[scenario, unit].append(members)
        for (scenario, unit), places in moves.items():
            deal = self._of_unit[unit].deal
            _, markets, years, _, rates = scenarios[scenario]
            discounts = deal.product.discounts(markets[deal.assets[0]], years, rates)
            members = factors[places][:, paths.planes.stop_of_date[deal.places]][
                ..., list(deal.assets)
            ]
            rows = slice(row, row + len(places))
            row += len(places)
            calls.append(
                _ArrayCall(
                    scenario, self._of_unit[unit], discounts, members.transpose(1, 2, 0), rows
                )
            )
        return calls


def _starts(sizes: Integers) -> Integers:
    return np.asarray(sizes.cumsum() - sizes)
