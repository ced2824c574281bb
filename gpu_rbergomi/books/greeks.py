"""A book's Greeks in total, and the further paths that bring them to an accuracy."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_choice, checked_number
from gpu_rbergomi.common.wording import named
from gpu_rbergomi.engine.pricer import Purpose
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.european.valuation import EuropeanValuation
from gpu_rbergomi.pricing.exotic.greeks import BY_ASSET, CORRELATION, exotic_greeks
from gpu_rbergomi.pricing.exotic.known import KnownValuation
from gpu_rbergomi.pricing.exotic.valuation import ExoticValuation
from gpu_rbergomi.pricing.greeks import find_greeks, vega_by_segment
from gpu_rbergomi.pricing.hedging import hedge_delta
from gpu_rbergomi.pricing.moves import Valuation
from gpu_rbergomi.pricing.quote_moves import in_buckets

THETAS = "theta", "rolled_theta"
_USUAL = "delta", "gamma", "theta", "vega", CORRELATION  # which one number for `greek_tol` bounds
_LEAST_SIZE = 0.1  # of the sum of the rows' sizes: a total that they cancel to less counts as this
# A round takes this many times the paths that it seems to need, and grows by at most the second.
_MARGIN, _MOST_GROWTH = 1.3, 16
_MOSTLY_BIAS = 0.75  # of the error that is allowed. Above it the grid is refined too.

Key = tuple[str, str]
"""A Greek's name, and its asset's. That is empty for one of the whole book, or with no basket."""


class Position(NamedTuple):
    """Rows that were valued together."""

    valuation: Valuation
    weight: Floats
    asset: str = ""
    """That of all the rows, unless the valuation knows its own."""

    def greeks(self, horizon: float | None, names: Sequence[str]) -> dict[Key, Estimate]:
        """Of each row: at least those named. A flat curve is the same once rolled."""
        valuation = self.valuation
        thetas = THETAS[: 2 if self.valuation.has_curves else 1]
        thetas = thetas if set(names) & set(THETAS) else ()
        of_assets = bool(set(names) - set(THETAS))
        if isinstance(valuation, ExoticValuation | KnownValuation):
            by_asset, of_all = exotic_greeks(valuation, horizon, thetas, of_assets)
        else:
            of_all = find_greeks(valuation, *["vega"] * of_assets, *thetas)
            if of_assets:
                of_all["hedge_delta"] = hedge_delta(valuation, of_all["delta"], horizon)
            of_first = {name: of_all.pop(name) for name in BY_ASSET if name in of_all}
            by_asset = {self.asset: of_first} if of_assets else {}
        if thetas:
            of_all.setdefault("rolled_theta", of_all["theta"])
        keyed = {
            (name, asset): each
            for asset, of_asset in by_asset.items()
            for name, each in of_asset.items()
        }
        return keyed | {(name, ""): each for name, each in of_all.items()}

    def harder(self, times: int, finer: int) -> "Position":
        """With so many times the paths for its moves, and on an exotic's grid the steps."""
        budget = self.valuation.budget
        purpose = Purpose(f"{budget.purpose.key}/{times}/{finer}", budget.purpose.words)
        budget = budget.divided(purpose, 1 / times)._replace(finer=finer)
        return self._replace(valuation=self.valuation.on(budget))


class BookGreeks:
    def __init__(self, positions: Sequence[Position], horizon: float | None) -> None:
        self._positions = [position for position in positions if len(position.weight)]
        self._horizon = horizon
        self._rows = [
            position.greeks(horizon, (*BY_ASSET, *THETAS)) for position in self._positions
        ]

    def totals(self) -> dict[Key, Estimate]:
        totals: dict[Key, Estimate] = {}
        for position, rows in zip(self._positions, self._rows, strict=True):
            for key, estimate in rows.items():
                totals[key] = totals.get(key, Estimate.zeros()) + estimate.summed(position.weight)
        return totals

    def deltas(self) -> list[tuple[Position, Estimate]]:
        """Of the positions in European options."""
        pairs = zip(self._positions, self._rows, strict=True)
        return [
            (p, rows["delta", p.asset])
            for p, rows in pairs
            if isinstance(p.valuation, EuropeanValuation)
        ]

    def vegas(self, edges: Floats) -> tuple[Estimate, Estimate]:
        """By the bucket of each row's maturity, and by the segment of the curves."""
        by_bucket = by_segment = Estimate.zeros(len(edges) + 1)
        for (valuation, weight, _), rows in zip(self._positions, self._rows, strict=True):
            vegas = (each for (name, _), each in rows.items() if name == "vega")
            vega = sum(vegas, Estimate.zeros(len(weight)))
            by_bucket += vega.summed(weight * in_buckets(edges, valuation.maturity))
            by_segment += vega_by_segment(valuation, vega, edges, weight)
        return by_bucket, by_segment

    def refine(self, tol: float | Mapping[str, float], max_paths: int) -> list[str]:
        """Gives the Greeks that still miss. The moves of time get their paths apart from the
        others, as theta alone is often what needs them."""
        first = max((position.valuation.moved_paths for position in self._positions), default=0)
        for names in THETAS, (*BY_ASSET, CORRELATION):
            times = finer = 1
            while (misses := self._misses(tol, names)) and 0 < 2 * times * first <= max_paths:
                noise, bias = np.transpose(list(misses.values()))
                growth = _MARGIN * (noise / np.maximum(1 - bias, 1 - _MOSTLY_BIAS)).max() ** 2
                most = min(_MOST_GROWTH, max_paths / (times * first))
                times <<= int(min(np.ceil(np.log2(max(growth, 2))), np.log2(most)))
                if bias.max() > _MOSTLY_BIAS:
                    finer *= 2
                for position, rows in zip(self._positions, self._rows, strict=True):
                    rows |= position.harder(times, finer).greeks(self._horizon, names)
        return [
            " of ".join(filter(None, key))
            for key in self._misses(tol, (*BY_ASSET, *THETAS, CORRELATION))
        ]

    def _misses(
        self, tol: float | Mapping[str, float], names: Sequence[str]
    ) -> dict[Key, tuple[float, float]]:
        """Each one's noise and bias, as shares of the error that it is allowed."""
        misses = {}
        for key, total in self.totals().items():
            if key[0] not in names or key[0] not in (tol if isinstance(tol, Mapping) else _USUAL):
                continue
            if isinstance(tol, Mapping):
                allowed = tol[key[0]]
            else:
                pairs = zip(self._positions, self._rows, strict=True)
                gross = sum(
                    np.abs(rows[key].value * p.weight).sum() for p, rows in pairs if key in rows
                )
                allowed = tol * max(abs(float(total.value)), _LEAST_SIZE * gross)
            noise = Z_95 * float(total.stderr)
            bias = abs(float(total.parts[1]))
            if noise + bias > allowed > 0:
                misses[key] = noise / allowed, bias / allowed
        return misses


def checked_greek_tol(given: Any) -> float | dict[str, float] | None:
    name = named("greek_tol")
    if not isinstance(given, Mapping):
        return None if given is None else checked_number(name, given, "greek_tol")
    if not given:
        raise InputError(f"{name} is empty, but must name a Greek, as in {{'theta': 10}}.")
    choices = [*BY_ASSET, *THETAS, CORRELATION]
    return {
        checked_choice(f"A key of {name}", greek, choices): checked_number(
            f"{name}[{greek!r}]", error, "time"
        )
        for greek, error in given.items()
    }
