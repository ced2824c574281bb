"""The VIX future and its options by Monte Carlo, with the geometric mean as a control."""

from contextlib import closing
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.inputs import VIX_STREAM, Array, Floats, Poll, Sums
from cpu_fallback.threads import ranges
from gpu_rbergomi.black import black_price
from gpu_rbergomi.settings import Settings
from gpu_rbergomi.vix.law import VixLaw

_BLOCK_PAIRS = 2**13


def estimate(law: VixLaw, strikes: Floats, settings: Settings) -> tuple[Floats, NDArray[np.bool_]]:
    """Six rows with a column for each strike, and whether the option there is the call.

    The rows are the future and the option; the future's variance, their covariance and the
    option's variance; and the paths in the money. The control's slope is 1, so it adds no bias.
    """
    mean, loadings = law.geometric()
    deviation = float(np.linalg.norm(loadings))
    control_future = np.exp(mean + deviation**2 / 2)
    control_price = black_price(deviation, maturity=1, strike=strikes, forward=control_future)
    is_call, pairs = strikes > control_future, (settings.paths or 0) // 2
    blocks = ranges(0, pairs, _BLOCK_PAIRS)
    work = partial(_block_sums, law, strikes, is_call, settings)
    by_option, by_future = np.zeros((4, len(strikes))), np.zeros(2)
    with closing(settings.backend.run(work, blocks, settings.threads)) as outcomes:
        for _, sums in outcomes:
            by_option += sums.options
            by_future += sums.scenarios
    (f, ff), (o, of, oo, _) = by_future / pairs, by_option / pairs
    share = 1 / (pairs - 1) if pairs > 1 else np.nan
    covariances = max(ff - f * f, 0) * share, (of - o * f) * share, (oo - o * o) * share
    found = control_future + f, control_price + o, *covariances, by_option[3]
    return np.array(np.broadcast_arrays(*found)), is_call


def _block_sums(
    law: VixLaw,
    strikes: Floats,
    is_call: NDArray[np.bool_],
    settings: Settings,
    pairs: range,
    poll: Poll,
) -> Sums:
    """Of each pair's excess over the control: for the options, and for the future."""
    poll()
    xp, factors = settings.backend.xp, law.loadings.shape[1]
    drawn = settings.backend.normals(
        settings.seed, VIX_STREAM, pairs, (factors + 1) // 2, "float64"
    )
    mean, geometric_loadings = law.geometric()
    loadings = xp.asarray(np.vstack([law.loadings, geometric_loadings]))
    # A loop, as a matrix product would need cuBLAS.
    moves: Array = sum(loadings[:, i, None] * drawn[i % 2, :, i // 2] for i in range(factors))
    masses = xp.asarray(law.level * law.shares * np.exp(law.drifts))[:, None]
    side, strike = xp.asarray(np.where(is_call, 1.0, -1.0))[:, None], xp.asarray(strikes)[:, None]
    future = option = hits = xp.zeros(1)
    for move in moves, -moves:
        vix, control = (
            xp.sqrt((masses * xp.exp(move[:-1])).sum(axis=0)),
            xp.exp(float(mean) + move[-1]),
        )
        payoff = xp.maximum(side * (vix - strike), 0.0)
        future = future + (vix - control) / 2
        option = option + (payoff - xp.maximum(side * (control - strike), 0.0)) / 2
        hits = hits + xp.sign(payoff)
    by_option = xp.stack([option, option * future, option * option, hits]).sum(axis=2)
    return Sums(by_option, xp.stack([future, future * future]).sum(axis=1))
