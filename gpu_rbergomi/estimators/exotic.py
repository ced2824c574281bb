"""From the sums of exotics' payoffs to prices with errors, by the Europeans' cross-fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.backends.programs import (
    PAYOFF_ENTRIES,
    PAYOFF_SIZE,
    PAYOFF_SUMMANDS,
    UNDERFLOWS,
    GridConstants,
)
from gpu_rbergomi.backends.sums import SCRAMBLES, CrossFit, SumLayout, Summary
from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.estimators import controls, scrambles
from gpu_rbergomi.estimators.moments import BIAS, FORWARD, PRICE, Moments
from gpu_rbergomi.products.paths import UNDERFLOW, Exotic
from gpu_rbergomi.products.status import STATUS_DTYPE, Status, distrust
from gpu_rbergomi.schemes import dated
from gpu_rbergomi.schemes.dated import DatedCells
from gpu_rbergomi.schemes.extrapolation import leveraged_richardson_weights

LEGS = 2
_VARIANCE = 1  # the place of I among the summands
_LAYOUT = SumLayout(black=1, common=PAYOFF_SUMMANDS, paired=1, single=1)
ENTRIES = PAYOFF_ENTRIES, _LAYOUT.entries[1]
CROSS_FIT = CrossFit(PAYOFF_SUMMANDS, has_single=True, keeps_replicates=True)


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


def grid_constants(cells: Sequence[DatedCells], spot: float) -> Floats:
    """`GridConstants` for each grid of one asset."""
    forwards = cells[0].grid.coefficients.forward
    weights = (
        dated.richardson_weights(cells) if len(cells) > 1 else np.array([[1.0], [0.0]])
    ) / LEGS
    on_variance, on_vol = controls.are_reliable(cells[0].volatility.log_variance).ravel().tolist()
    on_vol &= not np.isnan(cells[0].mean_vol)
    shared = on_variance, on_vol, 1, forwards[-1], forwards.sum(), UNDERFLOW * spot
    rows = [
        GridConstants._make(
            [*its_weights, cell.mean_variance, cell.mean_vol if on_vol else 1, *shared]
        )
        for cell, its_weights in zip(cells, weights.T.tolist(), strict=True)
    ]
    return np.array(rows)


def under_a_leverage(constants: Floats) -> Floats:
    """There the vol depends on the spot, so only the controls on the spot have known means."""
    unknown = [name in ("on_variance", "on_vol", "on_surprise") for name in GridConstants._fields]
    known = np.where(unknown, 0, constants)
    if len(known) > 1:
        known[:, :2] = leveraged_richardson_weights(len(known)).T / LEGS
    return known


def extrapolated_alike(constants: Floats) -> Floats:
    """From `grid_constants` by scenario and asset. A scenario's assets all take the weights of the
    one whose error falls most slowly, which are the largest."""
    slowest = constants[:, :, 0, 0].argmax(axis=1)
    constants[..., :2] = constants[np.arange(len(constants)), slowest, None, :, :2]
    return constants


def estimate(
    summary: Summary, option_scenario: Integers, products: Sequence[Exotic], product_of: Integers
) -> ExoticEstimates:
    """The controls are always used, so that the price of a sum is the sum of the prices."""
    moments = Moments.of(summary, _LAYOUT, option_scenario)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        means, errors, replicates = scrambles.controlled(summary)
        # It takes the size of what is paid, as a swap's gains and losses may cancel.
        sample_size = moments.effective_sample_size(summary.options[:, PAYOFF_SIZE])
        is_resolved = sample_size >= scrambles.LEAST_SAMPLE_SIZE
        widening = scrambles.widening(sample_size, moments.samples)
        errors *= np.where(is_resolved, widening, 1)[:, None]
    # To a bounded payoff a spot of 0 is as good as a tiny one, unless most have come to that.
    grows_with = np.array([product.grows_with or "" for product in products])[product_of]
    takes_returns = np.array([product.takes_returns for product in products])[product_of]
    most_lost = moments.samples * ((grows_with == "") & ~takes_returns)
    is_heavy = summary.options[:, UNDERFLOWS] > most_lost
    for name, summand in ("spot", FORWARD), ("variance", _VARIANCE):
        is_heavy |= (grows_with == name) & moments.falls_short(summand)[option_scenario]
    status = np.full(len(means), Status.OK.value, STATUS_DTYPE)
    distrust(status, is_resolved, is_heavy)
    price, bias = means.T.copy()
    return ExoticEstimates(
        price, errors[:, PRICE].copy(), bias, errors[:, BIAS].copy(), status, replicates
    )
