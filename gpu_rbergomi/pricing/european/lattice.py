"""A book's many strikes in one smile, as a few that replicate them.

The price of a call, or of a put, is smooth in x = asinh(k / √(ξT)) under every move. So it is a
weighted sum of those at the nearest six nodes of a lattice that is even in x. That is linear in the
prices, and so carries their errors.
"""

from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers, spans
from gpu_rbergomi.pricing.european.interpolation import POINTS, Stencil

_SPACING = 0.1  # in x


class Lattice(NamedTuple):
    log_strike: Floats
    smile: Integers
    """These two are of the nodes."""
    places: Integers
    weights: Floats
    """Of each wanted option's nodes, which are in a first axis."""

    def spread(self, sizes: Floats, group: Integers, groups: int) -> Floats:
        """What each group of the wanted options holds of each node."""
        keys = self.places + len(self.smile) * group
        count = groups * len(self.smile)
        held = np.bincount(keys.ravel(), (self.weights * sizes).ravel(), count)
        return np.asarray(held, float).reshape(groups, -1)


def lattice(log_strike: Floats, smile: Integers, deviation: Floats) -> Lattice:
    """`deviation` is each smile's √(ξT). A smile with few strikes has those for its nodes."""
    x = np.arcsinh(log_strike / deviation[smile])
    low, high = np.full(len(deviation), np.inf), np.full(len(deviation), -np.inf)
    np.minimum.at(low, smile, x)
    np.maximum.at(high, smile, x)
    high = np.maximum(high, low + 1e-3)
    counts = np.maximum(np.ceil((high - low) / _SPACING).astype(np.int64) + 1, POINTS)
    step = (high - low) / (counts - 1)
    counts[np.bincount(smile) <= counts] = 0
    of_nodes = np.arange(len(counts)).repeat(counts)
    nodes = deviation[of_nodes] * np.sinh(
        low[of_nodes] + step[of_nodes] * spans(0 * counts, counts)
    )

    places, weights = np.zeros((POINTS, len(x)), np.int64), np.zeros((POINTS, len(x)))
    (few,) = (counts[smile] == 0).nonzero()
    (many,) = counts[smile].nonzero()
    places[:, few] = len(nodes) + np.arange(len(few))
    weights[0, few] = 1
    smile_of = smile[many]
    place = (x[many] - low[smile_of]) / step[smile_of]
    firsts = counts.cumsum() - counts
    stencil = Stencil(place, firsts[smile_of], counts[smile_of])
    places[:, many] = stencil.start + np.arange(POINTS)[:, None]
    weights[:, many] = stencil.weights()
    return Lattice(
        np.append(nodes, log_strike[few]), np.append(of_nodes, smile[few]), places, weights
    )
