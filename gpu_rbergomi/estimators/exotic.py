"""From what each path pays to the sums of a block, and from those to prices with errors.

The sums have a European's `SumLayout`, with one Black term: the payoff. So they take the same
cross-fitted regression. A deal has two more entries: the sum of the payoff's size, and the number
of paths whose spot has underflowed.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.backends.dated import SURPRISE, TOTAL_VARIANCE, TOTAL_VOL, DatedPaths
from gpu_rbergomi.backends.types import SCRAMBLES, CrossFit, SumLayout, Summary
from gpu_rbergomi.common.arrays import Array, Floats, Integers
from gpu_rbergomi.estimators import controls, scrambles
from gpu_rbergomi.estimators.moments import BIAS, CONTROLS, FORWARD, ONE, PRICE, Moments
from gpu_rbergomi.products.paths import Exotic
from gpu_rbergomi.products.status import STATUS_DTYPE, Status, distrust
from gpu_rbergomi.schemes.dated import DatedCells

LEGS = 2
COMMON_TERMS, _VARIANCE = 7, 1
"""How many `common_terms` gives, and the place of I."""

_LAYOUT = SumLayout(black=1, common=COMMON_TERMS, paired=1, single=1)
_SQUARE, _BIAS, _SIZE, _UNDERFLOWS = range(COMMON_TERMS, COMMON_TERMS + 4)
ENTRIES = _UNDERFLOWS + 1, _LAYOUT.entries[1]
CROSS_FIT = CrossFit(COMMON_TERMS, has_single=True, keeps_replicates=True)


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


def common_terms(
    paths: DatedPaths, cells: Sequence[DatedCells], log_variance: float, xp: ModuleType
) -> list[Array]:
    """The controls, each of shape (grids, legs, samples) and with a mean of 0. They are I; the last
    price and the mean price, over their forwards; A; and the surprise in two sizes."""
    variance, vol, surprise = (paths.totals[:, :, i] for i in (TOTAL_VARIANCE, TOTAL_VOL, SURPRISE))
    prices, forwards = paths.price, cells[0].grid.terms.forward
    means = np.array([(each.mean_variance, each.mean_vol) for each in cells]).T
    with_variance, with_vol = controls.are_reliable(np.array([[log_variance]])).ravel().tolist()
    with_vol &= not np.isnan(means).any()
    means = np.nan_to_num(means, nan=1)
    mean_variance, mean_vol = xp.asarray(means.astype(variance.dtype))[..., None, None]
    over_variance = surprise / (variance + mean_variance / 16)
    return [
        variance / mean_variance - 1 if with_variance else 0 * variance,
        prices[:, :, -1] / float(forwards[-1]) - 1,
        prices.sum(axis=2) / float(forwards.sum()) - 1,
        vol / mean_vol - 1 if with_vol else 0 * vol,
        over_variance,
        over_variance * xp.sqrt(variance),
    ]


class Summer:
    """Forms the sums of some samples, which are whole blocks or lie within one."""

    def __init__(
        self,
        common: Sequence[Array],
        has_underflowed: Array,
        extrapolants: Floats,
        blocks: int,
        xp: ModuleType,
    ) -> None:
        """The second has an entry for each leg and sample."""
        self._xp, self._blocks, self._weights = xp, blocks, (extrapolants / LEGS).tolist()
        self._controls, self._bias = self._extrapolated(common)
        self._underflows = self._summed(has_underflowed.sum(axis=0, keepdims=True, dtype=float))

    def scenario(self) -> Array:
        """Of shape (blocks, entries, scrambles)."""
        controls = self._controls
        sums = self._xp.zeros((self._blocks, COMMON_TERMS + 1, COMMON_TERMS, SCRAMBLES))
        price, bias = sums[:, :-1], sums[:, -1]
        price[:, ONE, ONE] = controls.shape[1] // self._blocks // SCRAMBLES
        price[:, ONE, CONTROLS] = price[:, CONTROLS, ONE] = self._summed(controls)
        for term, control in enumerate(controls, start=1):
            products = self._summed(control * controls[term - 1 :])
            price[:, term, term:] = price[:, term:, term] = products
        bias[:, CONTROLS] = self._bias
        return sums.reshape(self._blocks, -1, SCRAMBLES)

    @np.errstate(invalid="ignore", over="ignore")  # the sums show it, and the pricer says so
    def deal(self, paid: Array) -> Array:
        """The same, from what is paid on each grid, leg and sample."""
        xp, (price, bias) = self._xp, self._extrapolated([paid])
        sums = xp.empty((self._blocks, ENTRIES[0], SCRAMBLES))
        sums[:, ONE, None] = self._summed(price)
        sums[:, 1:_SQUARE] = self._summed(self._controls * price)
        sums[:, _SQUARE, None], sums[:, _BIAS, None] = self._summed(price * price), bias
        sums[:, _SIZE, None] = self._summed(xp.abs(price))
        sums[:, _UNDERFLOWS, None] = self._underflows
        return sums

    def _extrapolated(self, terms: Sequence[Array]) -> tuple[Array, Array]:
        """The price's extrapolant, of shape (terms, samples) and in float64; and the bias's,
        summed."""
        xp, (grids, _, samples) = self._xp, terms[0].shape
        pairs = xp.empty((grids, len(terms), samples))
        for place, values in enumerate(terms):
            xp.add(values[:, 0], values[:, 1], out=pairs[:, place], dtype=np.float64)
        bias = sum(
            w * self._summed(grid) for w, grid in zip(self._weights[BIAS], pairs, strict=True)
        )
        finest, second = pairs[:2]  # the price has no weight on a third grid
        finest *= self._weights[PRICE][0]
        second *= self._weights[PRICE][1]
        finest += second
        return finest, bias

    def _summed(self, values: Array) -> Array:
        """From (terms, samples) to (blocks, terms, scrambles)."""
        return values.reshape(len(values), self._blocks, -1, SCRAMBLES).sum(axis=2).swapaxes(0, 1)


def estimate(
    summary: Summary, option_scenario: Integers, products: Sequence[Exotic]
) -> ExoticEstimates:
    """The controls are always used, so that the price of a sum is the sum of the prices."""
    moments = Moments.of(summary, _LAYOUT, option_scenario)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        means, errors, replicates = scrambles.controlled(summary)
        # It takes the size of what is paid, as a swap's gains and losses may cancel.
        sample_size = moments.effective_sample_size(summary.options[:, _SIZE])
        is_resolved = sample_size >= scrambles.LEAST_SAMPLE_SIZE
        widening = scrambles.widening(sample_size, moments.samples)
        errors *= np.where(is_resolved, widening, 1)[:, None]
    # To a bounded payoff a spot of 0 is as good as a tiny one, unless most have come to that.
    most_lost = moments.samples * [not (p.grows_with or p.takes_returns) for p in products]
    is_heavy = summary.options[:, _UNDERFLOWS] > most_lost
    for name, term in ("spot", FORWARD), ("variance", _VARIANCE):
        is_exposed = np.array([each.grows_with == name for each in products])
        is_heavy |= is_exposed & moments.falls_short(term)[option_scenario]
    status = np.full(len(means), Status.OK.value, STATUS_DTYPE)
    distrust(status, is_resolved, is_heavy)
    price, bias = means.T.copy()
    return ExoticEstimates(
        price, errors[:, PRICE].copy(), bias, errors[:, BIAS].copy(), status, replicates
    )
