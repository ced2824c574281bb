"""The coefficients of the `Formula`s that estimators and controls are made of."""

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.schemes.base import Coupling

ON_MARTINGALE, ON_VARIANCE, ON_VOL, CONSTANT, ON_CUBES, SATURATION = range(_COEFFICIENTS := 6)


def blank(*shape: int) -> Floats:
    return np.zeros((*shape, _COEFFICIENTS))


def share_of_variance(share: Floats) -> Floats:
    """share · I."""
    coefficients = blank(*share.shape)
    coefficients[..., ON_VARIANCE] = share
    return coefficients


def log_martingale(exponent: Floats, coupling: Coupling) -> Floats:
    """λ M − λ² I / 2, whose exponential has mean 1. With λ = ρ it is ln S¹.

    By cells that takes one more term. Girsanov's density for a shift that sees its own normal has
    the factor Π (1 + y), with y = −λ · own_slope · √(V dt). M and I hold the first two terms of
    Σ ln(1 + y). This is Padé's form of the rest, y³ / (3 + 9y / 4), which cannot outgrow them.
    """
    coefficients = share_of_variance(-0.5 * exponent * exponent)
    coefficients[..., ON_MARTINGALE] = exponent
    if coupling.own_slope is not None:
        rate = -exponent * coupling.own_slope
        coefficients[..., ON_CUBES] = rate * rate * rate / 3
        coefficients[..., SATURATION] = 0.75 * np.abs(rate)
    return coefficients
