"""The forward variance curve ξ(t) = E[V(t)]."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import (
    MOST_CURVE_SEGMENTS,
    RULES,
    SAME_DATE,
    as_floats,
    checked,
    checked_number,
)
from gpu_rbergomi.models.misfit import Misfit

# A tabulated function is cut until it changes by less than this share within a segment.
_SEGMENT_CHANGE = 1e-3
_MAX_SEGMENTS = 200_000


class ForwardVariance:
    """A piecewise-constant curve: `values[i]` holds up to `times[i]`, and the last for ever.

    >>> curve = ForwardVariance(times=[0.5, 1.0], values=[0.04, 0.09])
    >>> curve([0.25, 0.75, 3.0])
    array([0.04, 0.09, 0.09])
    >>> curve.variance_swap([0.5, 1.0])
    array([0.04 , 0.065])
    """

    misfit: Misfit | None = None
    """What a calibration found, if it made this curve. It plays no part in a price."""

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self._set(*_term_structure("times", times, "values", values))

    def _set(self, times: Floats, values: Floats) -> None:
        self._times, self._values = times, values
        self._starts = np.concatenate([[0.0], self._times[:-1]])
        self._integrals = self._up_to_starts(self._values)
        self._key = (self._times.tobytes(), self._values.tobytes())

    @classmethod
    def from_variance_swaps(cls, maturities: ArrayLike, rates: ArrayLike) -> Self:
        """The curve that reprices variance swaps. A rate is an annualised variance, like 0.04."""
        times, swap_rates = _term_structure("maturities", maturities, "rates", rates)
        totals = times * swap_rates
        values = np.diff(totals, prepend=0.0) / np.diff(times, prepend=0.0)
        if (values <= 0).any():
            i = np.argmax(values <= 0)
            raise InputError(
                f"Total variance (rate times maturity) goes from {totals[i - 1]:.6g} at "
                f"{times[i - 1]:g} to {totals[i]:.6g} at {times[i]:g}, but must rise: these "
                "rates hold a calendar arbitrage."
            )
        return cls(times, values)

    @classmethod
    def from_function(cls, function: Callable[[float], float], horizon: float) -> Self:
        """Tabulate ξ(t) up to `horizon` years. Beyond that the curve is flat.

        Each segment holds the function's average, and is halved until the function changes by
        less than 0.1% within it. So a jump is found, but a spike shorter than about a
        two-thousandth of the horizon may not be.
        """
        horizon = checked_number("horizon", horizon, "maturity")
        edges = np.linspace(0, horizon, 1025)
        starts, ends = edges[:-1], edges[1:]
        times: list[float] = []
        values: list[float] = []
        while len(starts):
            if len(times) + len(starts) > _MAX_SEGMENTS:
                raise InputError(
                    f"The function needs more than {_MAX_SEGMENTS:,} segments. Shorten the "
                    "horizon, or give the segments to ForwardVariance yourself."
                )
            averages, spreads = _survey(function, starts, ends)
            done = (spreads <= _SEGMENT_CHANGE * averages) | (ends - starts < 1e-10)
            times += ends[done].tolist()
            values += averages[done].tolist()
            starts, ends = starts[~done], ends[~done]
            middles = (starts + ends) / 2
            starts, ends = np.concatenate([starts, middles]), np.concatenate([middles, ends])
        knots, levels = np.array([times, values])[:, np.argsort(times)]
        changes = np.append(levels[:-1] != levels[1:], True)
        return cls(knots[changes], levels[changes])

    @property
    def times(self) -> Floats:
        """Where each segment ends, in years."""
        return self._times.copy()

    @property
    def values(self) -> Floats:
        return self._values.copy()

    def __call__(self, time: ArrayLike) -> Floats:
        return self._values[self._times[:-1].searchsorted(as_floats("time", time))]

    def variance_swap(self, maturity: ArrayLike) -> Floats:
        """The curve's average up to `maturity`: the annualised variance of a variance swap."""
        times = checked("maturity", maturity, "time")
        return Curves([self]).integrals(0, times) / times

    def step_averages(self, maturity: ArrayLike, steps: int, of_root: bool = False) -> Floats:
        """The average of the curve, or of its square root, over each of `steps` equal steps up to
        `maturity`. Several maturities give a row each."""
        return self.averages(np.multiply.outer(maturity, np.arange(steps + 1) / steps), of_root)

    def averages(self, edges: Floats, of_root: bool = False) -> Floats:
        """The same between any times that rise along the last axis."""
        return Curves([self]).averages(0, edges, of_root)

    def rolled(self, years: float) -> "ForwardVariance":
        """The curve as it will stand that much later, if nothing else changes: ξ(t + years)."""
        years = checked_number("years", years, "date_in_years")
        first = int(self._times[:-1].searchsorted(years + SAME_DATE))
        times = self._times[first:] - years
        return _unchecked(times if times[-1] > SAME_DATE else np.ones(1), self._values[first:])

    @property
    def range_ratio(self) -> float:
        """Its highest value over its lowest."""
        return float(np.maximum.reduce(self._values) / np.minimum.reduce(self._values))

    def segments(self) -> Floats:
        """A row for each segment: its start, its ξ, and the integrals of ξ and √ξ up to there."""
        return np.array([self._starts, self._values, self._integrals, self._root_integrals]).T

    @cached_property
    def _root_integrals(self) -> Floats:
        return self._up_to_starts(np.sqrt(self._values))

    def _up_to_starts(self, values: Floats) -> Floats:
        integrals = np.zeros(len(values))
        np.add.accumulate((values * (self._times - self._starts))[:-1], out=integrals[1:])
        return integrals

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ForwardVariance) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        times, values = (
            np.array2string(array, separator=", ", threshold=10, max_line_width=200)
            for array in (self._times, self._values)
        )
        return f"ForwardVariance(times={times}, values={values})"


class Curves:
    """Several curves, with their segments end to end. A method takes the place of a curve for each
    time, or for each row of times."""

    def __init__(self, curves: Sequence[ForwardVariance]) -> None:
        self._curves = curves
        self._values, self._integrals = self._joined("_values"), self._joined("_integrals")
        # Complex numbers are sorted by their real part, which here is the curve.
        self._keys: NDArray[Any] = self._joined("_starts")
        self._starts: NDArray[Any] = self._keys
        if len(curves) > 1:
            self._keys = self._keys * 1j
            self._keys.real = np.cumsum(self._starts == 0) - 1
            self._starts = self._keys.imag

    def integrals(self, curve: Integers | int, times: Floats) -> Floats:
        """Of ξ, from 0."""
        segment = self._segment(curve, times)
        within = self._values[segment] * (times - self._starts[segment])
        return np.asarray(self._integrals[segment] + within)

    def averages(self, curve: Integers | int, edges: Floats, of_root: bool = False) -> Floats:
        """Of ξ, or of √ξ, between times that rise along the last axis."""
        segment = self._segment(curve, edges)
        values = np.sqrt(self._values[segment]) if of_root else self._values[segment]
        up_to_starts = self._root_integrals if of_root else self._integrals
        integrals = up_to_starts[segment] + values * (edges - self._starts[segment])
        averages = np.maximum(np.diff(integrals) / np.diff(edges), RULES["xi"].low)
        # Within one segment the value is known exactly, where the difference above is rounded.
        return np.where(segment[..., :-1] == segment[..., 1:], values[..., 1:], averages)

    @cached_property
    def _root_integrals(self) -> Floats:
        return self._joined("_root_integrals")

    def _joined(self, name: str) -> Floats:
        arrays = [getattr(curve, name) for curve in self._curves]
        return np.asarray(arrays[0] if len(arrays) == 1 else np.concatenate(arrays))

    def _segment(self, curve: Integers | int, times: Floats) -> Integers:
        times = np.maximum(times, np.finfo(float).tiny)  # so that 0 lies in the first segment
        keys = curve + 1j * times if len(self._curves) > 1 else times
        return np.asarray(self._keys.searchsorted(keys) - 1)


def checked_xi(xi: object) -> float | ForwardVariance:
    if isinstance(xi, ForwardVariance):
        return xi
    if callable(xi):
        raise InputError(
            "xi is a function. Pass ForwardVariance.from_function(xi, horizon) instead."
        )
    return checked_number("xi", xi)


def as_curve(xi: float | ForwardVariance) -> ForwardVariance:
    """Of a model's ξ, which has been checked."""
    return xi if isinstance(xi, ForwardVariance) else _unchecked(np.ones(1), np.array([xi]))


def _unchecked(times: Floats, values: Floats) -> ForwardVariance:
    curve = object.__new__(ForwardVariance)
    curve._set(times, values)
    return curve


def rolled(xi: float | ForwardVariance, years: float) -> float | ForwardVariance:
    curve = as_curve(xi).rolled(years)
    return xi if isinstance(xi, float) else curve


def shifted(
    xi: float | ForwardVariance, shift: float, until: float = np.inf
) -> float | ForwardVariance:
    """With √ξ moved in parallel, up to a time. No segment of it falls below a tenth of what it was.
    It may leave the range that an input must be in, so that a model at the end of that can be moved
    too."""
    curve = as_curve(xi)
    times = np.union1d(curve.times, [until, 2 * until]) if until < np.inf else curve.times
    values = curve(times)
    vols = np.sqrt(values)
    values = np.where(times <= until, np.maximum(vols + shift, vols / 10) ** 2, values)
    return _unchecked(times, values) if until < np.inf else with_values(xi, values)


def with_values(xi: float | ForwardVariance, values: Floats) -> float | ForwardVariance:
    """With these for its segments. They are not checked, for the reason that `shifted` gives."""
    if isinstance(xi, float) and RULES["xi"].holds(values.item()):
        return float(values[0])
    return _unchecked(as_curve(xi)._times, values)


def scaled(xi: float | ForwardVariance, times: Floats, factors: Floats) -> ForwardVariance:
    """Likewise, times a factor up to each of these times, and the last factor for ever."""
    ends = times[times < np.inf]
    every = ends if isinstance(xi, float) else np.union1d(xi._times, ends)
    return _unchecked(every, as_curve(xi)(every) * factors[times[:-1].searchsorted(every)])


def _term_structure(
    times_name: str, times: ArrayLike, values_name: str, values: ArrayLike
) -> tuple[Floats, Floats]:
    knots = np.atleast_1d(checked(times_name, times, "time"))
    levels = np.atleast_1d(checked(values_name, values, "xi"))
    if knots.ndim != 1 or knots.shape != levels.shape or not knots.size:
        raise InputError(
            f"{times_name} has shape {knots.shape} and {values_name} {levels.shape}, but they "
            "must be two lists of one length, and not empty."
        )
    if len(knots) > MOST_CURVE_SEGMENTS:
        raise InputError(
            f"A curve has {len(knots):,} segments, but may have {MOST_CURVE_SEGMENTS:,}."
        )
    if (np.diff(knots) <= 0).any():
        i = np.argmax(np.diff(knots) <= 0) + 1
        raise InputError(
            f"{times_name}[{i}] is {knots[i]:g}, but must be later than the {knots[i - 1]:g} "
            "before it."
        )
    return knots, levels


def _survey(
    function: Callable[[float], float], starts: Floats, ends: Floats
) -> tuple[Floats, Floats]:
    """The function's average and range on each segment, by Simpson's rule."""
    # The outer points lie just inside, so that it does not matter which side owns a jump.
    points = starts[:, None] + (ends - starts)[:, None] * np.array([1e-9, 0.5, 1 - 1e-9])
    values = as_floats("xi(t)", [function(t) for t in points.ravel().tolist()])
    if values.size != points.size:
        raise InputError("The function must return one number for each time.")
    values = values.reshape(points.shape)
    broken = ~RULES["xi"].holds(values)
    if broken.any():
        raise InputError(RULES["xi"].complaint(f"xi({points[broken][0]:.6g})", values[broken][0]))
    left, middle, right = values.T
    return middle + (left + right - 2 * middle) / 6, np.ptp(values, axis=1)
