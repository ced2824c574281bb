"""An underlying's forward and smile on one date, as functions of the state.

A state's *terms* are the logarithm of its forward over the rough value, and then the Chebyshev
coefficients of its smile. They are nearly polynomials in two numbers of the state's curve: the
root of its variance, and its skew. docs/method.md has more.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.common.arrays import Array, Floats, slices, to_host
from gpu_rbergomi.estimators.black import prices_of
from gpu_rbergomi.pricing.instruments.underlyings import Nested, Underlying
from gpu_rbergomi.products.black import density
from gpu_rbergomi.schemes.forecast import Outlook, States, product

_PILOT, _WIDER = 4096, 1.3  # states that show where paths go, and how much further out they are put
_CHECKED = 12  # states that the fit does not see
_SLACK = 1e-3  # around the pilot's range, which is a single point today or with no vol of vol
_SPACING, _EVEN_PIECES = 0.1, 8  # of a nested model's curve: in ln lag, and over the lags of w
_SMILE_TERMS, _STRIKES = 10, 15
_PROBES = np.linspace(-3.6, 3.6, 25)  # in arcsinh of the deviations from the money
_LEAST_PRICE = (
    2e-4  # as a share of the deviation. Where an option is worth less, the smile is flat.
)
_LEAST_WEIGHT = 0.02  # of a strike in the smile's fit, beside 1 at the money
_AFRESH_AT_ONCE = 256


class Effort(NamedTuple):
    degree: int
    """Of the polynomial in the state's two numbers."""
    paths: int
    """For the states that check the fit, and for one that corrects it."""

    @property
    def states(self) -> int:
        return 2 * (self.degree + 1) * (self.degree + 2)

    @property
    def rough_paths(self) -> int:
        """For those that it is fitted on, whose common noise is taken away."""
        return max(self.paths // 8, 1024)


class _Range:
    """Of some states' two numbers: their variance, and what that leaves of their skew."""

    def __init__(self, variance: Floats, skew: Floats) -> None:
        logs = np.log(variance)
        self._middle = float(logs.mean())
        powers = np.vander(logs - self._middle, 3)
        self._trend: list[float] = np.linalg.lstsq(powers, skew, 1e-8)[0].tolist()
        places, slack = self._places(variance, skew, np), (_SLACK, _SLACK * np.abs(skew).mean())
        self._limits = [
            (float(each.min() - more), float(each.max() + more))
            for each, more in zip(places, slack, strict=True)
        ]
        self._scaled = np.array(places) / np.ptp(self._limits, axis=1, keepdims=True)
        self._scales = [
            (float(each.mean()), float(each.std() + _SLACK * np.abs(each).mean()))
            for each in (np.sqrt(variance), skew)
        ]

    def is_outside(self, variance: Array, skew: Array, xp: ModuleType) -> Array:
        pairs = zip(self._places(variance, skew, xp), self._limits, strict=True)
        first, second = ((each < low) | (each > high) for each, (low, high) in pairs)
        return first | second

    def spread_out(self, count: int) -> list[int]:
        """The first of its states, and then each time the one that is furthest from those."""
        chosen, gaps = [0], np.full(self._scaled.shape[1], np.inf)
        while len(chosen) < count:
            gaps = np.minimum(gaps, np.hypot(*(self._scaled - self._scaled[:, chosen[-1:]])))
            chosen.append(int(gaps.argmax()))
        return chosen

    def powers(self, variance: Array, skew: Array, degree: int, xp: ModuleType) -> Array:
        """A row for each product of the two numbers' powers."""
        pairs = zip((xp.sqrt(variance), skew), self._scales, strict=True)
        x, y = ((each - mean) / deviation for each, (mean, deviation) in pairs)
        found = newest = [0 * x + 1]
        for _ in range(degree):
            newest = [*(each * x for each in newest), newest[-1] * y]
            found = found + newest
        return xp.stack(found)

    def _places(self, variance: Array, skew: Array, xp: ModuleType) -> tuple[Array, Array]:
        logs, (square, slope, level) = xp.log(variance) - self._middle, self._trend
        return logs, skew - ((square * logs + slope) * logs + level)


class StateFit:
    """`error` is a 95% bound in vol, from states that the fit has not seen."""

    def __init__(
        self,
        underlying: Underlying,
        states: States,
        column: int,
        effort: Effort,
        how: Mapping[str, Any],
        host: Backend,
    ) -> None:
        """`how` has keywords of `price`, and `host` is a back end for NumPy's arrays."""
        self._underlying, self._states, self._column = underlying, states, column
        self._effort, self._how, self._now = effort, how, float(states.time[column])
        self._left = underlying.maturity - self._now
        self._outlook = Outlook(states, column, *underlying.lags(self._now))
        self._choose_strikes()

        sizes, directions = np.linalg.eigh(states.covariances[column])
        normals = np.random.default_rng(column).standard_normal((len(sizes), _PILOT + _CHECKED))
        drawn = directions * np.sqrt(sizes.clip(0)) @ directions.T @ normals
        pilot, unseen = _WIDER * drawn[:, :_PILOT], drawn[:, _PILOT:]
        pilot[:, 0] = 0
        variance, skew = self._outlook.variance_and_skew(pilot, host)
        self._range = _Range(variance, skew)

        half = effort.states // 2
        chosen = [*self._range.spread_out(half), *range(1, half + 1)]
        powers = self._range.powers(variance[chosen], skew[chosen], effort.degree, np)
        terms = self._nested_terms(pilot[:, chosen], effort.rough_paths)
        weights = 1 / (1 + (powers[1:3] ** 2).sum(axis=0))  # as few paths go far out
        fitted = np.linalg.lstsq((powers * weights).T, (terms * weights).T, 1e-6)[0]
        self._coefficients = fitted.T.copy()
        self._coefficients[:, :1] += self._nested_terms(pilot[:, :1], effort.paths) - terms[:, :1]
        self.error = self._error_on(unseen, host)

    def terms(self, factors: Array, backend: Backend) -> tuple[Array, Array]:
        """Each state's variance, and its terms in a column. One that lies outside those which were
        fitted is priced afresh."""
        xp, (variance, skew) = backend.xp, self._outlook.variance_and_skew(factors, backend)
        powers = self._range.powers(variance, skew, self._effort.degree, xp)
        terms = product(self._coefficients, powers, backend)
        outside = to_host(self._range.is_outside(variance, skew, xp)).nonzero()[0]
        for some in slices(len(outside), _AFRESH_AT_ONCE):
            places = xp.asarray(outside[some])
            own = self._nested_terms(to_host(factors[:, places]).astype(float), self._effort.paths)
            terms[:, places] = xp.asarray(np.ascontiguousarray(own, terms.dtype))
        return variance, terms

    def smile(
        self, variance: Array, terms: Array, log_strike: Array, xp: ModuleType
    ) -> tuple[Array, Array, Array]:
        """At a log-strike over the rough value: the vol times √time, its slope in the log-strike,
        and whether the strike lies among those that were priced."""
        rough, (low, high) = self._rough_deviation(variance), self._ends
        deviations = log_strike / rough
        place = (xp.arcsinh(deviations) - low) * (2 / (high - low)) - 1
        is_within, twice = xp.abs(place) <= 1, 2 * xp.clip(place, -1, 1)
        # Clenshaw's recurrence, and its derivative.
        last, before, slope, slope_before = terms[-1], 0.0, 0.0, 0.0
        for term in terms[-2:1:-1]:
            slope, slope_before = 2 * last + twice * slope - slope_before, slope
            last, before = term + twice * last - before, last
        found = rough * xp.exp(terms[1] + twice / 2 * last - before)
        by_place = (last + twice / 2 * slope - slope_before) * is_within
        by_strike = 2 / (high - low) / (rough * xp.sqrt(1 + deviations * deviations))
        return found, found * by_place * by_strike, is_within

    def _rough_deviation(self, variance: Array) -> Array:
        return self._underlying.deviation(variance, self._states.model, self._now)

    def _choose_strikes(self) -> None:
        """They reach as far as an option has a price that matters, in the middle state."""
        self._nodes, self._from_nodes = np.empty(0), np.empty((0, 0))
        if not self._underlying.has_smile:
            return
        middle = np.zeros((len(self._states.rates), 1))
        variance, k, found = self._nested(middle, _PROBES, self._effort.rough_paths)
        prices, shares = self._prices_and_shares(found, k)
        matters = _PROBES[prices[0] > _LEAST_PRICE * self._rough_deviation(variance)]
        step = _PROBES[1] - _PROBES[0]
        self._ends = low, high = (
            float(matters.min(initial=0) - step),
            float(matters.max(initial=0) + step),
        )
        places = np.linspace(-1, 1, _STRIKES)
        self._nodes = low + (high - low) * (places + 1) / 2
        weights = np.interp(self._nodes, _PROBES, shares[0]) + _LEAST_WEIGHT
        design = chebyshev.chebvander(places, _SMILE_TERMS - 1) * weights[:, None]
        self._from_nodes = np.linalg.pinv(design) * weights

    def _nested(self, factors: Floats, nodes: Floats, paths: int) -> tuple[Floats, Floats, Nested]:
        """With each state's variance and log-strikes."""
        underlying, (first, last) = self._underlying, self._underlying.lags(self._now)
        edges = self._states.lags(self._column, last, _SPACING)
        edges = np.union1d(edges, np.linspace(first, last, _EVEN_PIECES + 1))
        models = self._states.models(self._column, factors, edges)
        variance = underlying.variances(models, self._now)
        k = np.outer(self._rough_deviation(variance), np.sinh(nodes))
        return variance, k, underlying.nested(models, self._now, k, {**self._how, "paths": paths})

    def _nested_terms(self, factors: Floats, paths: int) -> Floats:
        variance, _, found = self._nested(factors, self._nodes, paths)
        ratios = found.vol * self._left**0.5 / self._rough_deviation(variance)[:, None]
        for row in ratios:
            # A far strike that no path reaches takes its neighbour's vol.
            if not (has_vol := row > 0).all():
                known = (self._nodes[has_vol], row[has_vol]) if has_vol.any() else ([0], [1])
                row[:] = np.interp(self._nodes, *known)
        return np.vstack([found.log_ratio, self._from_nodes @ np.log(ratios).T])

    def _prices_and_shares(self, found: Nested, log_strikes: Floats) -> tuple[Floats, Floats]:
        """Out of the money; and each vega as a share of that at the money."""
        k, vol = log_strikes - found.log_ratio[:, None], np.fmax(found.vol, 1e-8)
        prices, vegas = prices_of(vol.ravel(), np.full(k.size, self._left), k.ravel())
        at_money = density(np.zeros(1)) * self._left**0.5
        return prices.reshape(k.shape), np.nan_to_num(vegas / at_money).reshape(k.shape)

    def _error_on(self, factors: Floats, host: Backend) -> float:
        """At strikes between those that were fitted."""
        between = (self._nodes[1:] + self._nodes[:-1]) / 2
        variance, k, found = self._nested(factors, between, self._effort.paths)
        own_variance, terms = self.terms(factors, host)
        to_vol = self._underlying.vol_by_log_ratio(variance, self._now)[:, None]
        gaps = np.abs(terms[0] - found.log_ratio)[:, None] * to_vol
        errors = found.log_ratio_error[:, None] * to_vol
        if self._underlying.has_smile:
            vols = self.smile(own_variance[:, None], terms[..., None], k, np)[0] / self._left**0.5
            shares = self._prices_and_shares(found, k)[1]
            gaps = np.hstack([gaps, np.nan_to_num(np.abs(vols - found.vol)) * shares])
            errors = np.hstack([errors, np.nan_to_num(found.vol_error) * shares])
        gap, error = (np.sqrt(np.mean(each**2, axis=0)) for each in (gaps, errors))
        return float(np.hypot(2 * gap, error).max())
