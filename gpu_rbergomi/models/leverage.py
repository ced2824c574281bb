"""The local factor on a model's vol."""

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import as_floats, checked, checked_number

_MOST_VALUES = 10**6


class Leverage:
    """L(t, x), where x is ln(S / forward). It is linear between its times and between its
    log-moneynesses, and flat beyond both.

    Args:
        times: In years, rising.
        log_moneyness: Rising.
        values: With a row for each of `times`, and a column for each of `log_moneyness`.

    >>> Leverage([0, 1], [-0.5, 0.5], [[1.2, 0.8], [1, 1]])(0.5, [-1, 0.25]).round(2)
    array([1.1 , 0.95])
    """

    def __init__(self, times: ArrayLike, log_moneyness: ArrayLike, values: ArrayLike) -> None:
        axes = _axis("times", times, "leverage_time"), _axis("log_moneyness", log_moneyness)
        table = checked("values", values, "leverage")
        shape = (len(axes[0]), len(axes[1]))
        if table.shape != shape and not (
            table.ndim < 2 and table.size == max(shape) == np.prod(shape)
        ):
            raise InputError(
                f"values has the shape {table.shape}, but must have a row for each of the "
                f"{shape[0]:,} times and a column for each of the {shape[1]:,} log-moneynesses."
            )
        if table.size > _MOST_VALUES:
            raise InputError(f"values has {table.size:,} numbers, but may have {_MOST_VALUES:,}.")
        self._arrays = tuple(np.array(each) for each in (*axes, table.reshape(shape)))
        self._key = tuple(array.tobytes() for array in self._arrays)

    @property
    def times(self) -> Floats:
        return self._arrays[0].copy()

    @property
    def log_moneyness(self) -> Floats:
        return self._arrays[1].copy()

    @property
    def values(self) -> Floats:
        return self._arrays[2].copy()

    def __call__(self, time: ArrayLike, log_moneyness: ArrayLike) -> Floats:
        """The two broadcast together."""
        times, nodes, values = self._arrays
        earlier, later, in_time = _between(times, as_floats("time", time))
        lower, upper, in_spot = _between(nodes, as_floats("log_moneyness", log_moneyness))
        first, second = (
            values[row, lower] + in_spot * (values[row, upper] - values[row, lower])
            for row in (earlier, later)
        )
        return np.asarray(first + in_time * (second - first))

    def averages(self, edges: Floats) -> Floats:
        """Its mean between each two of these times, at each of its own log-moneynesses."""
        times, _, values = self._arrays
        every = np.union1d(edges, times[(times > edges[0]) & (times < edges[-1])])
        earlier, later, share = _between(times, (every[1:] + every[:-1]) / 2)
        middles = values[earlier] + share[:, None] * (values[later] - values[earlier])
        areas = np.add.reduceat(middles * np.diff(every)[:, None], every.searchsorted(edges[:-1]))
        return np.asarray(areas / np.diff(edges)[:, None])

    def rolled(self, years: float) -> "Leverage":
        """As it will stand that much later: L(t + years, x)."""
        years = checked_number("years", years, "date_in_years")
        times, nodes, _ = self._arrays
        kept = np.append(years, times[times > years])
        return Leverage(kept - years, nodes, self(kept[:, None], nodes))

    def after_return(self, log_return: float) -> "Leverage":
        """As it is seen from a spot that has moved by this much: L(t, x + log_return)."""
        times, nodes, values = self._arrays
        return Leverage(times, nodes - log_return, values)

    @property
    def is_one(self) -> bool:
        return bool((self._arrays[2] == 1).all())

    def content(self) -> dict[str, list[float]]:
        """Its arguments, as JSON holds them."""
        return {n: getattr(self, n).tolist() for n in ("times", "log_moneyness", "values")}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Leverage) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        times, nodes, values = self._arrays
        return (
            f"<Leverage: from {values.min():.3g} to {values.max():.3g}, at {len(times):,} times "
            f"and {len(nodes):,} log-moneynesses>"
        )


def _axis(name: str, given: ArrayLike, rule: str = "log_moneyness") -> Floats:
    knots = np.atleast_1d(checked(name, given, rule))
    if knots.ndim != 1 or not knots.size or (np.diff(knots) <= 0).any():
        raise InputError(f"{name} must be a list of numbers that rise, and not empty.")
    return knots


def _between(knots: Floats, at: Floats) -> tuple[Integers, Integers, Floats]:
    """The places of the knots on each side, and the share of the way from the first."""
    place = np.interp(at, knots, np.arange(len(knots)))
    first = np.nan_to_num(place).astype(np.int64)
    return first, np.minimum(first + 1, len(knots) - 1), place - first


ONE = Leverage(0, 0, 1)
