"""The coefficients of the `Formula`s that estimators and controls are made of."""

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.schemes.cells import girsanov_rest
from gpu_rbergomi.schemes.discretisation import Coupling

ON_MARTINGALE, ON_VARIANCE, ON_VOL, CONSTANT, ON_CUBES, SATURATION = range(_COEFFICIENTS := 6)
ON_HIDDEN = ON_VOL


def blank(*shape: int) -> Floats:
    return np.zeros((*shape, _COEFFICIENTS))


def share_of_variance(share: Floats) -> Floats:
    """share · I."""
    coefficients = blank(*share.shape)
    coefficients[..., ON_VARIANCE] = share
    return coefficients


def left_variance(coupling: Coupling) -> Floats:
    """That of ln S, given W¹."""
    coefficients = share_of_variance(1 - coupling.rho * coupling.rho)
    if coupling.has_vol_map:
        coefficients[..., ON_HIDDEN] = 1
    return coefficients


def log_martingale(exponent: Floats, coupling: Coupling) -> Floats:
    """λ M − λ² I / 2, whose exponential has mean 1. With λ = ρ it is ln S¹.

    By cells that takes one more term.
    """
    coefficients = share_of_variance(-0.5 * exponent * exponent)
    coefficients[..., ON_MARTINGALE] = exponent
    if coupling.own_slope is not None:
        rest = girsanov_rest(exponent, coupling.own_slope, coupling.has_vol_map)
        coefficients[..., ON_CUBES], coefficients[..., SATURATION] = rest
    return coefficients
