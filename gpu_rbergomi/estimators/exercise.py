"""When to end a deal early, by Longstaff and Schwartz's regression. The holder of a Bermudan
decides that, and so does the issuer of a callable note.

A rule is fitted on a pilot run, and then frozen. No rule beats the best one, so on fresh paths it
gives a holder a lower bound, and an issuer an upper one.

Until it ends, the deal is hedged with its assets. That adds nothing to the mean, and takes most of
the noise out of the regression and out of the price.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends.programs import Evaluation, Program
from gpu_rbergomi.backends.protocol import Kernels
from gpu_rbergomi.common.arrays import Array, Floats, Integers, to_host
from gpu_rbergomi.estimators import graph
from gpu_rbergomi.estimators.deals import Deal, Fused, Inputs, Planes
from gpu_rbergomi.estimators.tracing import Symbol, program_of
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Choices

_FEWEST_PATHS = 200  # that may end on a date, for a regression to be believed
_RIDGE = 1e-9  # the regressors are collinear where the vol is not random
_HEDGING_TERMS = 5  # the first of the basis


class PilotPaths(NamedTuple):
    """The paths that a rule is fitted on, and what they were drawn under."""

    backend: Kernels
    planes: Array
    """Of shape (planes, assets, paths). One more plane than the simulation's holds `worth`."""
    factors: Floats
    """Which move the spots."""
    models: Sequence[Model]
    markets: Sequence[Market]

    def set_worth(self, program: Program, inputs: Inputs) -> None:
        self.backend.evaluate(self._task(program, inputs), self.planes[-1, :1])

    def products(self, program: Program, inputs: Inputs) -> Floats:
        """Of each two outputs, summed over the paths. Only these come home from a card."""
        return to_host(self.backend.output_products(self._task(program, inputs)))

    def _task(self, program: Program, inputs: Inputs) -> Evaluation:
        return Evaluation(program, self.planes, program.numbers(inputs), self.factors)


class State:
    """What is known of a deal's assets on its future dates, as symbols.

    The vols are those that `models` would expect. So under a moved model a rule stays where it has
    seen paths.
    """

    def __init__(self, deal: Deal, planes: Planes, models: Sequence[Model]) -> None:
        self.deal, self.planes, self._models = deal, planes, models
        self.times = planes.dates[deal.places]
        self.spots = planes.symbols("price", deal, True)
        self.worth: Any = Symbol.of([graph.loaded(planes.in_all, 0, 0)], planes.dtype)
        """On a pilot's path: all that the deal pays, given the choices that have been fitted."""

    def gains(self, starts: Integers, ends: Integers) -> Any:
        """From holding the level's assets between these dates, as a share of today's spots. In
        continuous time their mean is 0, whatever has gone before."""
        inverse = Symbol.given("inverse forwards", self.spots.shape[1:], self.planes.dtype)
        shares = self.planes.symbols("price", self.deal) * inverse
        return self.deal.follow(self.spots[:, starts], shares[:, ends] - shares[:, starts])

    def deviations(self, places: Integers, nexts: Floats) -> tuple[Any, Any]:
        """About that of ln S from each of these dates up to its next time, and up to the last."""
        deal = self.deal
        planes = self.planes
        now = self.times[places]
        levels = Symbol.given("vols", (2, *self.spots.shape[1:]), planes.dtype)[:, places]
        deviations = []
        for name, level, ends, end in zip(
            ("near", "far"), levels, self._horizons(), (nexts, self.times[-1]), strict=True
        ):
            forecasts = planes.symbols(name, deal)[:, places]
            squares = []
            for column, model in enumerate(self._models[asset] for asset in deal.assets):
                total = model.kernel.variance((ends[places] + now) / 2)
                known = total - model.kernel.variance((ends[places] - now) / 2)
                squares.append(
                    model.volatility.expected_square(forecasts[..., column], known, total)
                )
            vols = np.sqrt(np.stack(squares, axis=-1)) * level
            deviation = deal.follow(self.spots[:, places], vols) * np.sqrt(end - now)
            deviations.append(np.minimum(deviation, 1.5) + 1e-6)
        return deviations[0], deviations[1]

    def _horizons(self) -> Floats:
        """What the forecasts look ahead to: the schedule's next date, and its last."""
        dates = self.planes.dates
        nexts = np.append(dates[1:], dates[-1] * 1.01)  # the last date's are never used
        return np.array([nexts, np.maximum(nexts, dates[-1])])[:, self.deal.places]

    def edges(self) -> Floats:
        """Of the stretches over which `vol_levels` averages the curves."""
        return np.stack(np.broadcast_arrays(self.times, self._horizons()), axis=-1)


def vol_levels(edges: Floats, deal: Deal, models: Sequence[Model]) -> Floats:
    """The input that `State.deviations` takes."""
    by_asset = [models[asset].curve.averages(edges) for asset in deal.assets]
    return np.asarray(np.sqrt(np.concatenate(by_asset, axis=-1)))


class Stopping:
    """The programs that fit a deal's rule, and the one that pays the deal by it."""

    def __init__(self, deal: Deal, planes: Planes, models: Sequence[Model]) -> None:
        state = State(deal, planes, models)
        self._deal = deal
        product = deal.product
        choices = product.choices(deal.traced(deal.with_past(state.spots)))
        places = choices.places - len(product.past)
        self._edges = state.edges()
        nexts = np.append(places[1:], len(state.times) - 1)
        basis = _basis(choices, state, places, state.times[nexts])
        gains = state.gains(places, nexts) * choices.is_alive * deal.start
        is_open = choices.is_open
        if choices.strike is not None and len(deal.assets) == 1:
            on_spot, on_strike = Symbol.given("waiting costs", (2, len(places)), planes.dtype)
            is_open = is_open & (on_spot * choices.level > on_strike)

        self._shape = len(places), _HEDGING_TERMS + len(basis)
        coefficients = Symbol.given("coefficients", self._shape, planes.dtype).T
        terms = [
            c * term for c, term in zip(coefficients, basis[:_HEDGING_TERMS] + basis, strict=True)
        ]
        hedges = sum(terms[:_HEDGING_TERMS]) * gains
        waiting = sum(terms[_HEDGING_TERMS:])
        ends = is_open & (waiting > 0 if product.is_callable else waiting < 0)

        self._places, self._strike = places, choices.strike
        self._last = program_of([choices.if_never])
        gains = gains / choices.unit
        to_gain = (state.worth[:, None] - choices.if_ended) / choices.unit
        rows = [*(term * gains for term in basis[:_HEDGING_TERMS]), *(t * is_open for t in basis)]
        regressors = np.stack([*rows, to_gain], axis=-1)[0]
        updates = np.where(ends, choices.if_ended, state.worth[:, None] - hedges)[0]
        self._steps = [
            (graph.program_of(row.tolist()), graph.program_of([update]))
            for row, update in zip(regressors.cells, updates.cells, strict=True)
        ]
        self.fused = Fused(program_of([_paid(choices, ends, hedges)]), [deal], planes.dates)

    def fit(self, pilot: PilotPaths) -> Inputs:
        """Backwards, date by date. One regression gives the hedge and the gain from waiting."""
        coefficients = np.zeros(self._shape)
        rule: dict[Hashable, Floats] = {
            "coefficients": coefficients,
            "vols": vol_levels(self._edges, self._deal, pilot.models),
            "waiting costs": self._waiting_costs(pilot),
        }
        inputs = {**rule, **self.fused.inputs(pilot.markets)}
        pilot.set_worth(self._last, inputs)
        for date, (regressors, update) in reversed(list(enumerate(self._steps))):
            products = pilot.products(regressors, inputs)
            coefficients[date] = least_squares(products)
            if products[_HEDGING_TERMS, _HEDGING_TERMS] < _FEWEST_PATHS:
                coefficients[date, _HEDGING_TERMS:] = 0
            pilot.set_worth(update, inputs)
        if not coefficients[:, _HEDGING_TERMS:].any():  # it is never ended, as a European is not
            coefficients[:] = 0
        return rule

    def _waiting_costs(self, pilot: PilotPaths) -> Floats:
        """An option on one asset is exercised only if that pays more than it would on the next
        date's forward. So a call on a share that pays no dividend is never exercised early."""
        product = self._deal.product
        asset, *_ = self._deal.assets
        if self._strike is None:
            return np.empty(0)
        market = pilot.markets[asset]
        side = 1 if getattr(product, "kind", "") == "call" else -1
        discounts = product.discounts(market)[len(product.past) :]
        worths = np.array([market.forward(product.future_dates) * discounts, discounts])
        costs = side * np.round(1 - worths[:, 1:] / worths[:, :-1], 12)
        return np.asarray(costs[:, self._places] * [[1], [self._strike]])


def _paid(choices: Choices, ends: Any, hedges: Any) -> Any:
    """What the path pays, less the hedge's gains until it ends."""
    goes_on = np.logical_and.accumulate(~ends, axis=1)
    came_here = np.concatenate([[[True]], goes_on[:, :-1]], axis=1)
    by_date = np.where(goes_on, -hedges, came_here * choices.if_ended)
    return by_date.sum(axis=1) + goes_on[:, -1] * choices.if_never


def _basis(choices: Choices, state: State, places: Integers, nexts: Floats) -> list[Any]:
    """A hyperbola less its asymptote has the shape of an option's time value, and its slope that
    of a delta, at little cost. There are some around each barrier."""
    near, far = state.deviations(places, nexts)
    depth, *others = choices.depths(choices.level)
    functions = [np.ones_like(depth), *_hyperbolas(depth, far, near, (near + far) / 4)]
    functions += depth, near, far, depth * far, depth * near, far * far, depth * depth
    for other in others:
        functions += _hyperbolas(other, near, far, near / 3)
    steps = [functions[1], functions[-4] if others else functions[3]]
    level = state.deal.level
    if level and (runner_up := level.runner_up(state.spots[:, places])) is not None:
        for other in choices.depths(runner_up)[:2]:
            step, time_value = _hyperbolas(other, far)
            functions += step, time_value, step * functions[1]
    for memory in choices.memories:
        functions += memory, memory * depth, *(memory * step for step in steps)
    return functions


def _hyperbolas(depth: Any, *deviations: Any) -> Iterator[Any]:
    squared = depth * depth
    for deviation in deviations:
        hyperbola = np.sqrt(squared + deviation * deviation)
        yield depth / hyperbola
        yield hyperbola - depth


def least_squares(products: Floats) -> Floats:
    """The coefficients of the last row on the others, of which some may coincide."""
    scale = np.maximum(products.diagonal()[:-1], 1e-200) ** -0.5
    balanced = products[:-1, :-1] * scale * scale[:, None] + _RIDGE * np.eye(len(scale))
    return np.asarray(scale * np.linalg.solve(balanced, scale * products[-1, :-1]))
