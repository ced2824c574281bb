"""The Volterra kernel as a sum of exponentials in real time, which serves steps of any lengths.

t^(−a) = ∫ e^(−xt) x^(a − 1) dx / Γ(a), and the trapezoid rule in ln x makes that a sum.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import rgamma

from gpu_rbergomi.arrays import Floats


class Mixture(NamedTuple):
    """K(t) = Σ masses · exp(−rates · t), but for what is over within the shortest step."""

    rates: Floats
    masses: Floats


def slow_mixture(hurst: float, slowest: float, fastest: float, spacing: float) -> Mixture:
    """Nodes from one rate to the other, and a first one that stands for all the slower ones.

    The rule's error is about exp(−π² / spacing).
    """
    a = 0.5 - hurst
    rates = np.exp(np.arange(np.log(slowest), np.log(fastest), spacing))
    masses = spacing * rgamma(a) * rates**a
    # The nodes below the first barely decay on the grid. They are geometric series, and become
    # one node with their mass and mean rate. At H = ½ it is the only one with any mass.
    ratio = spacing * a / np.expm1(spacing * a) if a > 0 else 1.0
    slow_mass = rgamma(1 + a) * rates[0] ** a * ratio
    slow_rate = masses[0] * rates[0] / np.expm1(spacing * (1 + a)) / slow_mass
    rates, masses = np.append(max(slow_rate, 1e-100), rates), np.append(slow_mass, masses)
    return Mixture(rates, masses * np.sqrt(2 * hurst))


_SPACING = 0.9
_SLOWEST, _FASTEST = 0.1, 12.0  # over the horizon, and over the shortest step


def cell_mixture(hurst: float, shortest_step: float, horizon: float) -> Mixture:
    """Good to about 1e-4 in the weight of one cell on another, with errors of either sign.

    The fastest nodes reach no further than from a cell to the next, with a weight of mass / rate²
    times what all share. They too are a geometric series, which the last node takes.
    """
    fastest = _FASTEST * np.exp(_SPACING) / shortest_step
    rates, masses = slow_mixture(hurst, _SLOWEST / horizon, fastest, _SPACING)
    masses[-1] /= -np.expm1(-_SPACING * (1.5 + hurst))
    return Mixture(rates, masses)
