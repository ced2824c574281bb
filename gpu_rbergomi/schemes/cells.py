"""The scheme for continuous time. Each step is a *cell*, and takes its vol from the average of Y
over the cell, as far as the grid's normals show it. docs/method.md derives what is done here."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.schemes.hidden import hidden_part


class Tie(NamedTuple):
    """How the price is tied to cells. `Coupling` documents the first three."""

    rho: Floats
    own_slope: Floats
    correction: Floats | None
    damping: Floats
    """The mean of √V over a cell, as a share of what the grid takes for it."""
    typical: Floats
    """In a first axis, the two numbers that tell how fast the cells' error falls."""


def price_tie(hurst: Floats, scales: Floats, rho: Floats, steps: Sequence[int]) -> Tie:
    """`scales` and `rho` have a row for each Hurst exponent, and a column for each grid."""
    hidden, squared = hidden_part(hurst), scales * scales
    slope = scales * hidden.own_weight
    stretch = np.hypot(1, slope)
    # The part of √V that a cell hides drives the price independently of the grid's normals,
    # which is the same as a smaller ρ.
    damping = np.exp(-0.5 * squared * hidden.variance)
    seen = rho * np.minimum(damping * stretch, 1)

    # What the grid lacks of E[M A] and of E[M I], for each unit of E[I] and of E[B]; and what
    # it has too much of in E[M³].
    with_vol, with_variance = (2 * scales * each for each in hidden.shortfalls(squared / 2))
    damped = rho * damping
    lean = damped * slope
    surplus, on_leverage = 2 / 3 * lean * lean * lean, damped * damped * with_vol
    skew = damped * (with_variance - on_leverage * (1 + 2 * slope * slope)) - surplus

    fading = _fading(on_leverage, skew, 1 - seen * seen, steps)
    correction = (np.array([-surplus, on_leverage, skew]) * fading).transpose(1, 2, 0)
    return Tie(seen, slope / stretch, correction, damping, np.array([squared, damping]))


def girsanov_rest(
    exponent: Floats, own_slope: Floats, is_shaped: bool = False
) -> tuple[Floats, Floats]:
    """c₄ and c₅ of the `Formula` that gives exp(λ M − λ² I / 2) a mean of 1.

    Girsanov's density for a shift that sees its own normal has the factor Π (1 + y), with
    y = −λ · own_slope · √(V dt). M and I hold the first two terms of Σ ln(1 + y). This is Padé's
    form of the rest, y³ / (3 + 9y / 4), which cannot outgrow them.

    With a `Shape` the slopes are inside B, and B / I is less than a typical one. So the rest is
    held back the more.
    """
    rate = -exponent * own_slope
    return rate * rate * rate / 3, (3 if is_shaped else 0.75) * np.abs(rate)


def _fading(on_leverage: Floats, skew: Floats, left: Floats, steps: Sequence[int]) -> Floats:
    """The correction is the first term of a series. Where it is not small beside the share of the
    variance that is `left` to Black's formula, it would add only noise: at ρ = ±1 near H = ½."""
    left = np.maximum(left, 1e-12)
    squared_size = (on_leverage * on_leverage + skew * skew / left) / (left * left * steps)
    return np.asarray(1 / (1 + squared_size * squared_size))
