"""From what each path pays to the sums of a block, and from those to prices with errors.

The sums have the layout that moments.py names, with one Black term: the payoff. So they take the
same cross-fitted regression as a European's.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Array, Floats
from gpu_rbergomi.backends.dated import SURPRISE, TOTAL_VARIANCE, TOTAL_VOL, DatedPaths
from gpu_rbergomi.backends.types import SCRAMBLES
from gpu_rbergomi.estimators import controls, scrambles
from gpu_rbergomi.estimators.moments import BIAS, FORWARD, ONE, PRICE, Moments, X
from gpu_rbergomi.products.status import STATUS_DTYPE, Status
from gpu_rbergomi.schemes.dated import Cells

LEGS, BLENDS = 2, 2
PLAIN_TERMS, _VARIANCE = 7, 1
"""How many `plain_terms` gives, and the place of I."""


class ExoticEstimates(NamedTuple):
    """One entry for each deal, as a share of its notional. Saved work holds these by name."""

    price: Floats
    stderr: Floats
    bias: Floats
    """With its sign: what one more extrapolation would add."""
    bias_stderr: Floats
    status: NDArray[np.str_]
    replicates: Floats
    """The price with each scramble left out."""

    @classmethod
    def blank(cls, deals: int) -> "ExoticEstimates":
        status, replicates = np.zeros(deals, STATUS_DTYPE), np.zeros((deals, SCRAMBLES))
        return cls._make([*np.zeros((4, deals)), status, replicates])


def plain_terms(
    paths: DatedPaths, cells: Sequence[Cells], log_variance: float, xp: ModuleType
) -> list[Array]:
    """The controls, each of shape (grids, legs, samples) and with a mean of 0. They are I; the last
    price and the mean price, over their forwards; A; and the surprise in two sizes."""
    prices, (variance, vol, surprise) = (
        paths.price,
        (paths.totals[:, :, row] for row in (TOTAL_VARIANCE, TOTAL_VOL, SURPRISE)),
    )
    forwards = cells[0].grid.terms.forward
    means = np.array([(each.mean_variance, each.mean_vol) for each in cells]).T
    with_variance, with_vol = controls.are_reliable(np.array([[log_variance]])).ravel().tolist()
    with_vol &= not np.isnan(means).any()
    means = np.nan_to_num(means, nan=1)
    mean_variance, mean_vol = xp.asarray(means.astype(variance.dtype))[..., None, None]
    over_variance = surprise / (variance + mean_variance / 16)
    return [
        (variance / mean_variance - 1) * with_variance,
        prices[:, :, -1] / float(forwards[-1]) - 1,
        prices.sum(axis=2) / float(forwards.sum()) - 1,
        (vol / mean_vol - 1) * with_vol,
        over_variance,
        over_variance * xp.sqrt(variance),
    ]


class Summer:
    """Forms the sums of some samples, which are whole blocks or lie within one."""

    def __init__(self, plain: Sequence[Array], blends: Floats, blocks: int, xp: ModuleType) -> None:
        self._xp, self._blocks = xp, blocks
        self._blends = xp.asarray(blends.T / LEGS)[:, :, None, None]
        blended = self._blended(xp.stack(plain, axis=2))
        self._plain = xp.concatenate([xp.ones_like(blended[:, :1]), blended], axis=1)

    def scenario(self) -> Array:
        """Of shape (blocks, blends, plain terms, plain terms, scrambles). Of the bias's products
        only those with the constant are needed."""
        xp, price = self._xp, self._plain[PRICE]
        sums = xp.zeros((self._blocks, BLENDS, PLAIN_TERMS, PLAIN_TERMS, SCRAMBLES))
        for term in range(PLAIN_TERMS):
            products = self._summed(price[term] * price[term:])
            sums[:, PRICE, term, term:] = sums[:, PRICE, term:, term] = products
        sums[:, BIAS, ONE] = self._summed(self._plain[BIAS])
        return sums

    @np.errstate(invalid="ignore", over="ignore")  # the sums show it, and the pricer says so
    def deal(self, paid: Array) -> Array:
        """`paid` has the shape (grids, legs, samples), and the sums (blocks, blends, 1, plain terms
        + 1, scrambles). The bias has no need of its square, so the price's size takes that place.
        """
        xp, blended = self._xp, self._blended(paid[:, :, None])
        sums = xp.zeros((self._blocks, BLENDS, 1, PLAIN_TERMS + 1, SCRAMBLES))
        price = blended[PRICE]
        sums[:, PRICE, 0] = self._summed(xp.concatenate([self._plain[PRICE], price]) * price)
        sums[:, BIAS, 0, :1] = self._summed(blended[BIAS])
        sums[:, BIAS, 0, -1:] = self._summed(xp.abs(price))
        return sums

    def _blended(self, values: Array) -> Array:
        """From (grids, legs, terms, samples) to (blends, terms, samples), in float64."""
        pairs = self._xp.add(values[:, 0], values[:, 1], dtype=np.float64)
        return sum(weights * grid for weights, grid in zip(self._blends, pairs, strict=True))

    def _summed(self, values: Array) -> Array:
        """From (terms, samples) to (blocks, terms, scrambles)."""
        return values.reshape(len(values), self._blocks, -1, SCRAMBLES).sum(axis=2).swapaxes(0, 1)


def estimate(moments: Moments, grows_with: Sequence[str | None]) -> ExoticEstimates:
    """The controls are always used, so that the price of a sum is the sum of the prices."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        means, errors, replicates = scrambles.controlled(moments)
        # It takes the size of what is paid, as a swap's gains and losses may cancel.
        squares, sizes = moments.black_by_black[:, :, X, X].sum(axis=-1).T
        sample_size = np.where(squares > 0, sizes * sizes / squares, 0.0)
        is_resolved = sample_size >= scrambles.LEAST_SAMPLE_SIZE
        errors *= np.where(is_resolved, scrambles.widening(sample_size), 1)[:, None]
    status = np.where(is_resolved, Status.OK.value, Status.UNRESOLVED.value).astype(STATUS_DTYPE)
    for name, term in ("spot", FORWARD), ("variance", _VARIANCE):
        is_exposed = np.array([each == name for each in grows_with])
        is_missed = moments.falls_short(term)[moments.option_scenario]
        status[is_exposed & is_missed] = Status.HEAVY_TAILS.value
    price, bias = means.T.copy()
    return ExoticEstimates(
        price, errors[:, PRICE].copy(), bias, errors[:, BIAS].copy(), status, replicates
    )
