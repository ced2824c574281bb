"""Controls that no strike changes. Each has mean 0, which by cells is exact only for I and A.

They need nothing of a path but its integrals, so a whole smile shares them. All have light tails:
a control whose mean rests on paths too rare to be drawn shifts the price while it seems to
shrink the error.
"""

from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.backends.compiled import Quantity, Recipe
from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.estimators.formulas import LOG_PARALLEL_SPOT, is_in_range

FORWARD = (LOG_PARALLEL_SPOT,)
"""S¹ − 1. Every estimator sums it, as it shows whether the paths are a fair sample."""

# M and the variance rise together, so with λ < 0 a large value needs a small variance, which bounds
# it. With λ > 0 it would not. So a model whose vol falls with W¹ has the other sign, and one that
# does both has none of these.
_MARTINGALES = [Recipe(Quantity.LOG_MARTINGALE, deviations=each) for each in (-0.25, -0.5, -1, -2)]

# An integral of a lognormal is used while the variance of that lognormal's logarithm is from 0.001
# to 5. Above that the tails are too heavy, and below it only rounding is left. ln √V has a quarter
# of the variance of ln V.
_INTEGRALS = [
    Recipe(Quantity.CENTRED_VARIANCE, least_log_variance=1e-3, most_log_variance=5.0),
    Recipe(Quantity.CENTRED_VOL, least_log_variance=4e-3, most_log_variance=20.0),
]
_FADE = 0.2  # of each bound: the stretch within it over which the control comes into use

# Without this tiny λ the forward would be no control at ρ = 0 alone, and prices would jump there.
EVERY = (LOG_PARALLEL_SPOT._replace(deviations=-1e-12), *_MARTINGALES, *_INTEGRALS)
COMMON_SUMMANDS = 2 + len(EVERY)
"""How many the sums have, with `EVERY` control."""

_BOUNDS = np.array([(r.least_log_variance, r.most_log_variance) for r in _INTEGRALS]).T[..., None]
_SURE = np.array([_BOUNDS[0].max() * (1 + 2 * _FADE), _BOUNDS[1].min() * (1 - 1.01 * _FADE)])
"""In between, no control fades."""


def are_exponential(recipes: Sequence[Recipe]) -> list[bool]:
    return [recipe.quantity == Quantity.LOG_MARTINGALE for recipe in recipes]


def are_reliable(log_variance: Floats) -> Flags:
    """Whether I is, and whether A is, in a new first axis."""
    return np.array([is_in_range(recipe, log_variance) for recipe in _INTEGRALS])


def trust(log_variance: Floats) -> Floats:
    """`CrossFit.trust` for `EVERY` control. It falls to 0 at the ends of a control's range, so
    that no price jumps there."""
    trust = np.ones((len(log_variance), COMMON_SUMMANDS))
    if np.count_nonzero(_SURE.searchsorted(log_variance) != 1):
        room = np.minimum(log_variance / _BOUNDS[0] - 1, 1 - log_variance / _BOUNDS[1])
        trust[:, -len(_INTEGRALS) :] = (room.T / _FADE).clip(0, 1)
    return trust
