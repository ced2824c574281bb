"""A Bermudan's upper bound, by Rogers's and Haugh and Kogan's duality.

For any martingale M that starts at 0, the price is at most E[max (discounted payoff − M)], over the
dates for exercise. M is here the gains of a hedge in the assets and in W¹, which is rebalanced on
finer dates. It is fitted backwards, as by Schoenmakers, Zhang and Huang, on a pilot run.
"""

from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.estimators.deals import Deal, Fused, Inputs, Planes
from gpu_rbergomi.estimators.exercise import PilotPaths, State, least_squares, vol_levels
from gpu_rbergomi.estimators.tracing import Symbol, program_of
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.schemes.dated import cell_counts

_HEDGES = 192


def hedging_dates(dates: Floats) -> tuple[Floats, Integers]:
    """About `_HEDGES` dates, and the places of the given ones among them."""
    spans = np.diff(dates, prepend=0)
    counts = cell_counts(dates, _HEDGES)
    pieces = zip(dates - spans, dates, counts.tolist(), strict=True)
    finer = [np.linspace(start, end, count + 1)[1:] for start, end, count in pieces]
    return np.concatenate(finer), counts.cumsum() - 1


class Hedging:
    """The programs that fit the hedge, and the one that gives each path's bound.

    The deal's `places` are all the finer dates. The hedge starts on the first of them, as there is
    no state before that.
    """

    def __init__(self, deal: Deal, planes: Planes, models: Sequence[Model]) -> None:
        state = State(deal, planes, models)
        product = deal.product
        self._deal = deal
        assert isinstance(product, Bermudan)
        future_dates = np.array(product.after_today.dates)
        times = state.times
        self._edges = state.edges()
        ends = hedging_dates(future_dates)[1]
        now = np.arange(len(times) - 1)
        paid = product.exercise_values(deal.traced(deal.with_past(state.spots[:, ends])))
        paid = paid[:, len(product.past) :]
        level = deal.level_of(state.spots[:, now])
        unit = product.unit(level)
        (depth,) = product.depths(level)
        near, far = state.deviations(
            now, future_dates[future_dates.searchsorted(times[now] + 1e-12)]
        )
        shapes = list(_shapes(depth, near, far))

        on_assets = state.gains(now, now + 1) * deal.start
        # A claim on the variance to come moves the more with W¹, the sooner it ends.
        moves = deal.follow(state.spots[:, now], planes.symbols("first", deal)[:, now + 1])
        on_variance = unit * moves * (times[-1] - times[now]) ** -0.5
        positions = [on_assets]
        known = [np.ones_like(depth), depth, near, far]
        for delta, vega in shapes:
            positions += delta * on_assets, vega / far * on_assets, vega * on_variance
            known += delta, delta * depth, vega
        gains, levels = np.stack(positions, axis=-1), np.stack([unit * k for k in known], axis=-1)

        self._shape = len(ends), len(positions)
        coefficients = Symbol.given("coefficients", self._shape, planes.dtype)
        self._last = program_of([paid[:, -1]])
        self._steps = {}
        best: Any = None
        total: Any = 0.0
        for period, (start, stop) in enumerate(pairwise([0, *ends.tolist()])):
            if stop > start:
                by_position = gains[:, start:stop].sum(axis=1)
                gained = (by_position * coefficients[period]).sum(axis=-1)
                left, total = state.worth - gained, total + gained
                self._steps[period] = (
                    program_of([*by_position[0], *levels[0, start], state.worth]),
                    program_of([np.maximum(left, paid[:, period - 1]) if period else left]),
                )
            worth = paid[:, period] - total
            best = worth if best is None else np.maximum(best, worth)
        self.fused = Fused(program_of([best]), [deal], planes.dates)

    def fit(self, pilot: PilotPaths) -> Inputs:
        """What is known at the start of a period goes into its regression too, which leaves the
        hedge to explain the rest."""
        coefficients = np.zeros(self._shape)
        rule: dict[Hashable, Floats] = {
            "coefficients": coefficients,
            "vols": vol_levels(self._edges, self._deal, pilot.models),
        }
        inputs = {**rule, **self.fused.inputs(pilot.markets)}
        pilot.set_worth(self._last, inputs)
        for period, (regressors, update) in reversed(self._steps.items()):
            solved = least_squares(pilot.products(regressors, inputs))
            coefficients[period] = solved[: self._shape[1]]
            pilot.set_worth(update, inputs)
        return rule


def _shapes(depth: Any, near: Any, far: Any) -> Iterator[tuple[Any, Any]]:
    """Rough forms of an option's delta and of its vega, at several distances from the money."""
    for shift, deviation in (0, far), (0, near), (far, near + far / 2), (far, far):
        distance, squared = depth - shift, deviation * deviation
        inverse = 1 / np.sqrt(distance * distance + squared)
        yield distance * inverse, deviation * squared * inverse * inverse
