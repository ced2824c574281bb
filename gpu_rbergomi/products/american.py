"""What the right to exercise early adds to an option, under Black and Scholes's model."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.products.european import log_ratio
from gpu_rbergomi.products.inversion import invert

_STEPS = 64


class AmericanQuotes(NamedTuple):
    price: Floats
    maturity: Floats
    strike: Floats
    is_call: Flags
    spot: Floats
    forward: Floats
    discount: Floats

    def premium(self, vol: Floats) -> Floats:
        """The American price less the European one on the same binomial tree, so that most of the
        tree's own error cancels. The rate and the dividend yield are constant."""
        _, maturity, strike, is_call, spot, forward, discount = self
        jump = np.clip(np.nan_to_num(vol), 0.005, 5) * np.sqrt(maturity / _STEPS)
        # Each way has a chance of ½.
        drift = np.log(forward / spot) / _STEPS - np.log(np.cosh(jump))
        weight = discount ** (1 / _STEPS) / 2
        side = np.where(is_call, 1.0, -1.0)
        levels = spot * np.exp(_STEPS * drift + jump * np.arange(-_STEPS, _STEPS + 1, 2)[:, None])
        american = european = np.maximum(side * (levels - strike), 0)
        step_back = np.exp(jump - drift)
        for _ in range(_STEPS):
            levels = levels[:-1] * step_back
            european = weight * (european[:-1] + european[1:])
            american = np.maximum(weight * (american[:-1] + american[1:]), side * (levels - strike))
        return np.asarray(american[0] - european[0])

    def time_value(self, price: Floats) -> Floats:
        payoff = np.where(self.is_call, 1, -1) * (self.forward - self.strike)
        return np.asarray(price - self.discount * np.maximum(payoff, 0))

    def vols(self, passes: int = 4) -> Floats:
        """At which the tree gives each price."""
        vol = None
        k = log_ratio(self.strike, self.forward)
        for _ in range(passes):
            european = self.time_value(self.price - (0 if vol is None else self.premium(vol)))
            vol = invert(
                np.nan_to_num(european / (self.discount * self.forward)), self.maturity, k
            ).vol
        return np.asarray(vol)


def implied_market(
    calls: AmericanQuotes, puts: AmericanQuotes, known: Mapping[str, Floats], near: float
) -> tuple[dict[str, float], Floats]:
    """Those of the spot, the rate and the dividend that are not known, such that the pairs obey
    put-call parity once their premiums are off. `near` is near the spot. It also gives the forward
    that each pair then shows, less the one assumed."""
    from scipy.optimize import least_squares

    starts = {
        n: v for n, v in (("spot", near), ("rate", 0.03), ("dividend", 0.01)) if n not in known
    }
    scales = np.array([near if name == "spot" else 1 for name in starts])
    time = calls.maturity

    def gaps(point: Floats) -> Floats:
        market = {**known, **dict(zip(starts, point * scales, strict=True))}
        discount = np.exp(-market["rate"] * time)
        forward = market["spot"] * np.exp(-market["dividend"] * time) / discount
        both = [
            each._replace(spot=market["spot"], forward=forward, discount=discount)
            for each in (calls, puts)
        ]
        # Both take the vol of the side that is out of the money.
        vol = np.where(calls.strike > forward, both[0].vols(2), both[1].vols(2))
        call, put = (each.price - each.premium(vol) for each in both)
        return np.asarray(calls.strike + (call - put) / discount - forward)

    def misses(point: Floats) -> Floats:
        return np.asarray(gaps(point) / near / np.sqrt(time))

    solution = least_squares(misses, [*starts.values()] / scales, loss="soft_l1", f_scale=1e-3).x
    return dict(zip(starts, (solution * scales).tolist(), strict=True)), gaps(solution)
