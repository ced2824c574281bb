"""A kernel as a few exponentials in real time, which serve steps of any lengths."""

import numpy as np

from gpu_rbergomi.models.kernels import Kernel, Mixture

_SPACING = 0.9
_SLOWEST, _FASTEST = 0.1, 12.0  # over the horizon, and over the shortest step


def cell_mixture(kernel: Kernel, shortest_step: float, horizon: float) -> Mixture:
    """Good to about 1e-4 in the weight of one cell on another, with errors of either sign.

    The fastest terms reach no further than from a cell to the next, with a weight of mass / rate²
    times what all share. So one term stands for them all.
    """
    fastest = _FASTEST / shortest_step
    rates, masses = kernel.mixture(_SLOWEST / horizon, 1e4 * fastest, _SPACING)
    if not (is_fast := rates > fastest).any():
        return Mixture(rates, masses)
    rate = rates[is_fast].min()
    mass = masses[is_fast] @ (rate / rates[is_fast]) ** 2
    return Mixture(np.append(rates[~is_fast], rate), np.append(masses[~is_fast], mass))
