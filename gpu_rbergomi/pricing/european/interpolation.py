"""The one interpolator, in strike and in maturity. Prices, books' lattices and fits all use it.

In strike the nodes are even, and a place takes the polynomial through the nearest six. In maturity
they are few and uneven. There a polynomial gives the trend, and what it leaves at the nodes
is joined by straight lines, so a node that is added at an event disturbs only its neighbours.
"""

from typing import NamedTuple, Self

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers

POINTS = 6
_ORDERS = np.arange(POINTS, dtype=float)[:, None]
# Across maturities, a trend is a polynomial of at most this degree in this power of the time.
_MOST_DEGREE, _TIME_POWER = 4, 0.15


def differences(values: Floats) -> Floats:
    """A row for each order from 0 to `POINTS`: the forward differences from each node. Several
    smiles may lie end to end, as a stencil takes none that spans two."""
    table = np.zeros((POINTS + 1, len(values)))
    table[0] = values
    for order in range(POINTS):
        np.subtract(table[order, 1:], table[order, :-1], out=table[order + 1, :-1])
    return table


class Places(NamedTuple):
    """Where some strikes lie among even nodes."""

    place: Floats
    """In nodes, from the first of its smile."""
    first: Integers
    size: Integers
    """That first node, and how many its smile has."""


class Stencil:
    """The nodes that each of some places takes."""

    def __init__(self, place: Floats, first: Integers, count: Integers | int) -> None:
        below = np.minimum(np.maximum(place.astype(np.int64), 0), count - 2)
        start = np.minimum(np.maximum(below - (POINTS // 2 - 1), 0), count - POINTS)
        self.left, self.share = first + below, place - below
        """The node before each place, and how far that lies towards the next."""
        self.start = first + start
        self._is_at_end = start == count - POINTS
        self._offset = place - start

    def values(self, table: Floats) -> Floats:
        """By Newton's form, from a table of `differences`."""
        return self._horner(table[:POINTS].take(self.start, axis=1))

    def left_out(self, table: Floats) -> Floats:
        """The size of the term that a seventh node would add."""
        return np.asarray(np.abs(self._factors().prod(axis=0) * table[POINTS].take(self.seventh)))

    @property
    def seventh(self) -> Integers:
        """The first of the seven nodes that `left_out` takes."""
        return np.asarray(np.where(self._is_at_end, self.start - 1, self.start))

    def weights(self) -> Floats:
        """Of the six nodes from `start`, in a first axis."""
        alone = np.array([differences(unit)[:POINTS, :1] for unit in np.eye(POINTS)])
        return self._horner(alone.swapaxes(0, 1))

    def straight(self, values: Floats) -> Floats:
        """On the line between two nodes, which is all that an error needs. The nodes are in the
        last axis."""
        left = values.take(self.left, axis=-1)
        return np.asarray(
            left + self.share.clip(0, 1) * (values.take(self.left + 1, axis=-1) - left)
        )

    @property
    def nearest(self) -> Integers:
        return np.where(self.share > 0.5, self.left + 1, self.left)

    def _factors(self) -> Floats:
        return np.asarray((self._offset - _ORDERS) * (1 / (_ORDERS + 1)))

    def _horner(self, by_order: Floats) -> Floats:
        factors = self._factors()
        total = by_order[-1] * factors[-2]
        for order in range(POINTS - 2, 0, -1):
            total += by_order[order]
            total *= factors[order - 1]
        return np.asarray(total + by_order[0])


def time_axis(maturity: Floats) -> Floats:
    """A smile changes as T^H and as √T, so in a small power of T it is nearly a polynomial."""
    return np.asarray(maturity**_TIME_POWER)


class InMaturity(NamedTuple):
    """Weights on the nodes, with a row for each maturity."""

    smooth: Floats
    last_term: Floats
    """What the trend's highest power adds to those."""
    straight: Floats

    @classmethod
    def of(cls, maturity: Floats, nodes: Integers) -> Self:
        """The nodes are the places of at least three of the maturities. Both rise. Beyond the
        nodes, a maturity takes the nearest."""
        axis = time_axis(maturity)
        place = np.interp(axis, axis[nodes[[0, -1]]], [-1, 1])
        degree = min(len(nodes) - 1, _MOST_DEGREE)
        smooth, lower, straight = (_weights(place, nodes, each) for each in (degree, degree - 1, 0))
        return cls(smooth, smooth - lower, straight)


def _weights(place: Floats, nodes: Integers, degree: int) -> Floats:
    """Those of a trend of this degree, plus a sum of the distances to the nodes."""
    count = len(nodes)
    basis = np.abs(place[:, None] - place[nodes])
    basis = np.hstack([basis, np.vander(place, degree + 1)])
    system = np.zeros((basis.shape[1],) * 2)
    system[:count] = basis[nodes]
    system[count:, :count] = basis[nodes, count:].T
    weights = basis @ np.linalg.inv(system)[:, :count]
    weights[nodes] = np.eye(count)
    return np.asarray(weights)
