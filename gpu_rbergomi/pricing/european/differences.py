"""Prices at nearby points on common random numbers, from which Greeks, risk and skews are made.

They always use the estimator `auto`, whose price on each path is Black's formula. A small move of
the strike therefore gives that formula's own delta and gamma, and still works at ρ = ±1, where the
formula has no gamma to take.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.engine.accuracy import Accuracy
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.models.forward_variance import lowest_vol, shifted
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.measures import EXACT, REPLICATES
from gpu_rbergomi.pricing.settings import Method
from gpu_rbergomi.products.european import Contracts

_VOL_BUMP = 0.01  # as a share of the lowest √ξ
_STRIKE_BUMP = 0.04  # as a share of σ√T
_FEWEST_PATHS, _FEWEST_PATHS_FOR_TOL = 2**10, 2**12


class Priced(NamedTuple):
    """What each row's own price found, and how."""

    vol: Floats
    steps: Integers
    paths: Integers
    aim: Floats


class Point(NamedTuple):
    """One of the prices that every row needs."""

    model: Integers
    maturity: Floats
    log_strike: Floats


@dataclass(frozen=True)
class Differences:
    purpose: str
    accuracy: Accuracy
    method: Method
    engine: Engine
    path_share: int = 3
    """Many prices go into them, so they get the price's paths over this, unless it had few."""

    def prices(
        self, models: Sequence[Model], points: Mapping[str, Point], guide: Point, priced: Priced
    ) -> dict[str, Floats]:
        """Each row's unit price at each point.

        A row keeps the grid and the aim of its own price. Its points all take the cuts of
        the `guide`, which has its own model and maturity. Rows of the same effort are run together.
        """
        pricer = EuropeanPricer(replace(self.method, estimator="auto"), for_differences=True)
        model, maturity, log_strike = map(np.array, zip(*points.values(), strict=True))
        models, prices = ModelTable.of(models), np.empty((*model.shape, REPLICATES.stop))
        runs = np.column_stack([priced.steps, self._paths(priced), priced.aim != 0])
        for run in np.unique(runs, axis=0):
            rows, (steps, count, is_aimed) = (runs == run).all(axis=1), run.tolist()
            place, time, k = (each[:, rows].ravel() for each in (model, maturity, log_strike))
            aim, *like = (np.tile(each[rows], len(points)) for each in (priced.aim, *guide[:2]))
            plan = pricer.plan(self.accuracy, models, place, time, k, aim, like=(like[0], like[1]))
            effort = self.accuracy.fixed(self.purpose, paths=count, steps=steps)
            found, _ = self.engine.run(replace(pricer, is_aimed=bool(is_aimed)), plan, effort)
            columns = np.column_stack([found.price, found.price_bias, found.replicates])
            prices[:, rows] = columns[plan.row_option].reshape(len(points), -1, REPLICATES.stop)
        return dict(zip(points, prices, strict=True))

    def _paths(self, priced: Priced) -> Integers:
        """For each row, a power of two."""
        tol, cap = self.accuracy.tol, self.accuracy.max_paths
        fewest = min(_FEWEST_PATHS_FOR_TOL, cap // self.path_share) if tol else 0
        paths = np.maximum(priced.paths // self.path_share, max(fewest, _FEWEST_PATHS))
        return np.asarray(2 ** np.log2(paths).astype(np.int64))


class Bump(NamedTuple):
    """A model with one parameter moved each way."""

    down: Model
    up: Model
    width: float


def vol_bumps(models: Sequence[Model]) -> list[Bump]:
    """Models that share a curve share its bumps, which may be large."""
    lowest = {xi: lowest_vol(xi) for xi in {model.xi for model in models}}
    curves = {
        xi: [shifted(xi, way * _VOL_BUMP * low) for way in (-1, 1)] for xi, low in lowest.items()
    }
    pairs = ([replace(model, xi=xi) for xi in curves[model.xi]] for model in models)
    return [
        Bump(down, up, 2 * _VOL_BUMP * lowest[model.xi])
        for model, (down, up) in zip(models, pairs, strict=True)
    ]


class Stencil:
    """The points around each row: itself, its strike moved each way, and its bumped models."""

    def __init__(
        self,
        models: Sequence[Model],
        row_model: Integers,
        contracts: Contracts,
        vol: Floats,
        bumps: Mapping[str, Sequence[Bump]],
    ) -> None:
        self._contracts, self._row_model, self._bumps = contracts, row_model, bumps
        maturity, k = contracts.maturity.ravel(), contracts.log_strike.ravel()
        lowest = {xi: lowest_vol(xi) for xi in {model.xi for model in models}}
        vol = np.where(np.isnan(vol), np.array([lowest[m.xi] for m in models])[row_model], vol)
        self.step = _STRIKE_BUMP * vol * np.sqrt(maturity)

        # Each model is followed by its bumped versions, so that they share their paths.
        variants = {"level": list(models)}
        for name, pairs in bumps.items():
            variants[f"{name} down"] = [pair.down for pair in pairs]
            variants[f"{name} up"] = [pair.up for pair in pairs]
        self.models = [each for family in zip(*variants.values(), strict=True) for each in family]
        self.points = {
            name: Point(len(variants) * row_model + place, maturity, k)
            for place, name in enumerate(variants)
        }
        for name, way in ("strike down", -1), ("strike up", 1):
            self.points[name] = self.points["level"]._replace(log_strike=k + way * self.step)

    def derivatives(self, prices: Mapping[str, Floats]) -> dict[str, Floats]:
        """Of the contracts' prices: delta and gamma to the forward, and one for each bump.

        A price is the forward times a function of the log-strike, whose slope and bend give both.
        """
        contracts, h = self._contracts, self.step[:, None]
        k = contracts.log_strike.ravel()

        def on_own_side(name: str) -> Floats:
            """Across the forward the simulated side changes, and parity brings it back."""
            moved = self.points[name].log_strike
            crossed = (moved > 0).astype(int) - (k > 0)
            return np.asarray(prices[name] + np.outer(crossed * np.expm1(moved), EXACT))

        down, level, up = map(on_own_side, ("strike down", "level", "strike up"))
        slope, bend = (up - down) / (2 * h), (up - 2 * level + down) / h**2
        forward, discount = contracts.forward.reshape(-1, 1), contracts.discount.reshape(-1, 1)
        intrinsic_delta = np.outer(contracts.is_call.ravel().astype(int) - (k > 0), EXACT)
        found = {
            "delta": discount * (level - slope + intrinsic_delta),
            "gamma": discount * (bend - slope) / forward,
        }
        for name, pairs in self._bumps.items():
            width = np.array([pair.width for pair in pairs])[self._row_model, None]
            found[name] = (
                discount * forward * (prices[f"{name} up"] - prices[f"{name} down"]) / width
            )
        return found
