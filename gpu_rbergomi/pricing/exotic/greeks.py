"""The Greeks of exotics, by each asset and by what moves them all. One run prices every move."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.baskets.correlation import Law
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.known import KnownValuation
from gpu_rbergomi.pricing.exotic.valuation import ExoticValuation
from gpu_rbergomi.pricing.greeks import Differences, find_greeks, parabola
from gpu_rbergomi.pricing.hedging import along_the_jump, jumps
from gpu_rbergomi.pricing.moves import Move

BY_ASSET = "delta", "gamma", "vega", "hedge_delta"
CORRELATION = "d_correlation"
_CORRELATION_STEPS = 0.04 / 2 ** np.arange(6)  # the widest that leaves the matrix valid is taken


class ExoticGreeks(NamedTuple):
    """The last axis of each has the deals."""

    by_asset: dict[str, dict[str, Estimate]]
    """Those of `BY_ASSET`, for each asset that the deals depend on."""
    of_all: dict[str, Estimate]


def exotic_greeks(
    valuation: ExoticValuation | KnownValuation,
    horizon: float | None,
    thetas: Sequence[str] = (),
    of_assets: bool = True,
) -> ExoticGreeks:
    """No price's driver moves with what another's vol has of its own. So each asset's `hedge_delta`
    is the one that it would have alone, and together they leave the least variance.

    Without `of_assets` there are only the `thetas`.
    """
    if isinstance(valuation, KnownValuation):
        return _of_known(valuation, thetas)
    views = [valuation.of_asset(asset) for asset in range(len(valuation.group.assets))]
    # A step in time may cross no jump of any curve.
    in_time = [
        min((Differences(view, theta) for view in views), key=lambda each: _reach(each, theta))
        for theta in thetas
    ]
    views = views if of_assets else []
    differences = [Differences(view, "delta", "vega") for view in views]
    steps = _correlation_steps(valuation.group.today.law) if len(views) > 1 else []
    lists = [
        [Move()],
        *(each.moves for each in in_time),
        [Move(correlation=step) for step in steps],
    ]
    for asset, (view, of_asset) in enumerate(zip(views, differences, strict=True)):
        lists += (
            [move._replace(asset=asset) for move in moves]
            for moves in (of_asset.moves, jumps(view))
        )
    parts = valuation.reprice([move for moves in lists for move in moves]).parts
    prices = map(Estimate, np.split(parts, np.cumsum([len(moves) for moves in lists])[:-1]))

    today = next(prices)[0]
    every_greek = ExoticGreeks({}, {})
    for difference in in_time:
        every_greek.of_all.update(difference.greeks(today, next(prices)))
    changes = next(prices) - today
    if len(views) > 1:
        every_greek.of_all[CORRELATION] = _slope(steps, changes) if steps else today * np.nan
    for name, view, of_asset in zip(valuation.group.assets, views, differences, strict=False):
        greeks = of_asset.greeks(today, next(prices))
        greeks["hedge_delta"] = greeks["delta"] + along_the_jump(
            view, next(prices) - today, horizon
        )
        every_greek.by_asset[name] = greeks
    return every_greek


def _of_known(valuation: KnownValuation, thetas: Sequence[str]) -> ExoticGreeks:
    """No vol moves them. One on several assets has been settled, so no spot moves it either."""
    greeks = find_greeks(valuation, "vega", *thetas)
    greeks["hedge_delta"] = greeks["delta"]
    of_asset = {name: greeks.pop(name) for name in BY_ASSET}
    return ExoticGreeks(
        {valuation.assets[0]: of_asset} if len(valuation.assets) == 1 else {}, greeks
    )


def _reach(differences: Differences, name: str) -> float:
    return float(np.abs(differences.steps[name]).max())


def _correlation_steps(law: Law) -> list[float]:
    """Two on each side if there is room, and else three on one. A matrix on the very edge of the
    valid ones may have none."""
    for step in _CORRELATION_STEPS.tolist():
        for shares in (-1, 1, -2, 2), (-1, -2, -3), (1, 2, 3):
            if all(law.shifted(share * step) for share in shares):
                return [share * step for share in shares]
    return []


def _slope(steps: list[float], changes: Estimate) -> Estimate:
    """From the nearest two. The gap to the slope from the furthest two stands for its bias."""
    column = np.array(steps)[:, None]
    near, far = parabola(column[:2], changes[:2])[0], parabola(column[-2:], changes[-2:])[0]
    return near.with_bias(np.abs(far.value - near.value) / 2)
