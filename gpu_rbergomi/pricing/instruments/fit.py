"""An underlying's forward and smile on one date, as functions of the state.

A state's *terms* are the logarithm of its forward over the rough value, and then the Chebyshev
coefficients of its smile. They are nearly polynomials in two numbers of the state's curve: the
root of its variance, and its skew. docs/method.md has more.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import accumulate, pairwise
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.forecasts import Outlook
from gpu_rbergomi.common.arrays import Array, Floats, Integers
from gpu_rbergomi.estimators.black import prices_of
from gpu_rbergomi.pricing.instruments.underlyings import Nested, Restart, Underlying
from gpu_rbergomi.products.black import density
from gpu_rbergomi.schemes.forecast import States

_PILOT, _WIDER = 4096, 1.3  # states that show where paths go, and how much further out they are put
_CHECKED = 12  # states that the fit does not see
_SLACK = 1e-3  # around the pilot's range, which is a single point today or with no vol of vol
_SPACING, _EVEN_SEGMENTS = 0.1, 8  # of a nested model's curve: in ln lag, and over the lags of w
_PROBES = np.linspace(-3.6, 3.6, 25)  # in arcsinh of the deviations from the money
_LEAST_PRICE = 2e-4  # over the deviation. Where an option is worth less, the smile is flat.
_LEAST_WEIGHT = 0.02  # of a strike in the smile's fit, beside 1 at the money


class Resolution(NamedTuple):
    degree: int
    """Of the polynomial in the state's two numbers."""
    paths: int
    """For the states that check the fit, and for one that corrects it."""

    @property
    def states(self) -> int:
        return 2 * (self.degree + 1) * (self.degree + 2)

    @property
    def smile_terms(self) -> int:
        return 6 * self.degree - 2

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
        places = self._places(variance, skew, np)
        slack = (_SLACK, _SLACK * np.abs(skew).mean())
        self._limits = [
            (float(place.min() - more), float(place.max() + more))
            for place, more in zip(places, slack, strict=True)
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
        chosen = [0]
        gaps = np.full(self._scaled.shape[1], np.inf)
        while len(chosen) < count:
            gaps = np.minimum(gaps, np.hypot(*(self._scaled - self._scaled[:, chosen[-1:]])))
            chosen.append(int(gaps.argmax()))
        return chosen

    def powers(self, variance: Array, skew: Array, degree: int, xp: ModuleType) -> Array:
        """A row for each product of the two numbers' powers."""
        pairs = zip((xp.sqrt(variance), skew), self._scales, strict=True)
        x, y = ((each - mean) / deviation for each, (mean, deviation) in pairs)
        powers = newest = [0 * x + 1]
        for _ in range(degree):
            newest = [*(each * x for each in newest), newest[-1] * y]
            powers = powers + newest
        return xp.stack(powers)

    def _places(self, variance: Array, skew: Array, xp: ModuleType) -> tuple[Array, Array]:
        logs = xp.log(variance) - self._middle
        square, slope, level = self._trend
        return logs, skew - ((square * logs + slope) * logs + level)


class StateFit:
    """Of one date. `fit_all` takes several through these steps together, so that each step's nested
    prices come from one run of the engine."""

    error: float
    """A 95% bound in vol, from states that the fit has not seen."""

    def __init__(
        self, underlying: Underlying, states: States, outlook: Outlook, column: int
    ) -> None:
        """The outlook is of every column, from 0 on."""
        self._underlying, self._states, self._outlook = underlying, states, outlook
        self._column = column
        self._now = float(states.time[column])
        self._left = underlying.maturity - self._now
        self._nodes, self._from_nodes = np.empty(0), np.empty((0, 0))
        first, last = underlying.lags(self._now)
        self._edges = np.union1d(
            states.lags(column, last, _SPACING), np.linspace(first, last, _EVEN_SEGMENTS + 1)
        )

        sizes, directions = np.linalg.eigh(states.covariances[column])
        self._root = directions * np.sqrt(sizes.clip(0)) @ directions.T
        self._range = _Range(*self._variance_and_skew(self._pilot(np.arange(_PILOT))))

    @property
    def middle_state(self) -> Floats:
        return np.zeros((len(self._root), 1))

    @property
    def unseen_states(self) -> Floats:
        """Each date is checked on other normals."""
        normals = np.random.default_rng(1 + self._column).normal(size=(len(self._root), _CHECKED))
        return np.asarray(self._root @ normals)

    @property
    def unseen_nodes(self) -> Floats:
        return (self._nodes[1:] + self._nodes[:-1]) / 2

    def is_outside(self, variance: Array, skew: Array, xp: ModuleType) -> Array:
        """Whether a state lies beyond those that were fitted."""
        return self._range.is_outside(variance, skew, xp)

    def terms(self, variance: Array, skew: Array, backend: Backend) -> Array:
        """In a column for each state."""
        powers = self._range.powers(variance, skew, self._degree, backend.xp)
        terms = backend.matmul(self._coefficients.astype(powers.dtype)[None], powers[None])[0]
        return terms.astype(powers.dtype, copy=False)

    def smile(self, variance: Array, terms: Array, log_strike: Array, xp: ModuleType) -> "Smile":
        """At a log-strike over the rough value."""
        return Smile(self._rough_deviation(variance), terms[1:], self._ends, log_strike, xp)

    def restart(self, factors: Floats, nodes: Floats | None = None) -> Restart:
        """At the smile's own nodes, unless it is given others."""
        models = self._states.models(self._column, factors, self._edges)
        variance = self._underlying.variances(models, self._now)
        deviations = np.sinh(self._nodes if nodes is None else nodes)
        log_strikes = np.outer(self._rough_deviation(variance), deviations)
        return Restart(self._now, models, variance, log_strikes)

    def nested_terms(self, restart: Restart, nested: Nested) -> Floats:
        ratios = nested.vol * self._left**0.5 / self._rough_deviation(restart.variance)[:, None]
        for row in np.flatnonzero(~(ratios > 0).all(axis=1)):
            # A far strike that no path reaches takes its neighbour's vol.
            has_vol = ratios[row] > 0
            known = (self._nodes[has_vol], ratios[row, has_vol]) if has_vol.any() else ([0], [1])
            ratios[row] = np.interp(self._nodes, *known)
        return np.vstack([nested.log_ratio, self._from_nodes @ np.log(ratios).T])

    def _pilot(self, places: Integers) -> Floats:
        return np.asarray(_WIDER * self._root @ _pilot_normals(len(self._root))[:, places])

    def _variance_and_skew(self, factors: Floats) -> tuple[Floats, Floats]:
        variance, skew = self._outlook.expected(self._column, factors)
        assert skew is not None
        return variance, skew

    def _rough_deviation(self, variance: Array) -> Array:
        return self._underlying.deviation(variance, self._states.model, self._now)

    def choose_strikes(self, probed: Restart, nested: Nested, terms: int) -> None:
        """They reach as far as an option has a price that matters, in the middle state."""
        prices, shares = self._prices_and_shares(nested, probed.log_strikes)
        matters = _PROBES[prices[0] > _LEAST_PRICE * self._rough_deviation(probed.variance)]
        step = _PROBES[1] - _PROBES[0]
        low, high = float(matters.min(initial=0) - step), float(matters.max(initial=0) + step)
        places = np.linspace(-1, 1, 3 * terms // 2)
        self._ends = (low, high)
        self._nodes = low + (high - low) * (places + 1) / 2
        weights = np.interp(self._nodes, _PROBES, shares[0]) + _LEAST_WEIGHT
        design = chebyshev.chebvander(places, terms - 1) * weights[:, None]
        self._from_nodes = np.linalg.pinv(design) * weights

    def chosen_states(self, count: int) -> Floats:
        """Half of them are spread out, starting with the middle one, and half are typical."""
        return self._pilot(np.append(self._range.spread_out(count // 2), range(1, count // 2 + 1)))

    def fit(self, factors: Floats, terms: Floats, middle_terms: Floats, degree: int) -> None:
        """The middle state's terms are from more paths. They take the common noise away."""
        powers = self._range.powers(*self._variance_and_skew(factors), degree, np)
        weights = 1 / (1 + (powers[1:3] ** 2).sum(axis=0))  # as few paths go far out
        fitted = np.linalg.lstsq((powers * weights).T, (terms * weights).T, 1e-6)[0]
        self._degree = degree
        self._coefficients = fitted.T.copy()
        self._coefficients[:, :1] += middle_terms - terms[:, :1]

    def _prices_and_shares(self, nested: Nested, log_strikes: Floats) -> tuple[Floats, Floats]:
        """Out of the money; and each vega as a share of that at the money."""
        k = log_strikes - nested.log_ratio[:, None]
        vol = np.fmax(nested.vol, 1e-8)
        prices, vegas = prices_of(vol.ravel(), np.full(k.size, self._left), k.ravel())
        at_money = density(np.zeros(1)) * self._left**0.5
        return prices.reshape(k.shape), np.nan_to_num(vegas / at_money).reshape(k.shape)

    def check(self, unseen: Restart, nested: Nested) -> None:
        variance, skew = self._variance_and_skew(self.unseen_states)
        terms = self._coefficients @ self._range.powers(variance, skew, self._degree, np)
        is_outside = self.is_outside(variance, skew, np)
        terms[:, is_outside] = 0  # as such a state is priced afresh, with no gap
        to_vol = self._underlying.vol_by_log_ratio(unseen.variance, self._now)[:, None]
        gaps = np.abs(terms[0] - nested.log_ratio)[:, None] * to_vol
        errors = nested.log_ratio_error[:, None] * to_vol
        if self._underlying.has_smile:
            smile = self.smile(variance[:, None], terms[..., None], unseen.log_strikes, np)
            vols = smile.deviation / self._left**0.5
            shares = self._prices_and_shares(nested, unseen.log_strikes)[1]
            gaps = np.hstack([gaps, np.nan_to_num(np.abs(vols - nested.vol)) * shares])
            errors = np.hstack([errors, np.nan_to_num(nested.vol_error) * shares])
        gaps[is_outside] = 0
        gap, error = (np.sqrt(np.mean(each**2, axis=0)) for each in (gaps, errors))
        self.error = float(np.hypot(2 * gap, error).max())


class Nester(NamedTuple):
    """Prices the states of many dates in one run. `how` has keywords of `price`."""

    underlying: Underlying
    how: Mapping[str, Any]

    def __call__(self, restarts: Sequence[Restart], paths: int) -> list[tuple[Restart, Nested]]:
        every = self.underlying.nested(restarts, {**self.how, "paths": paths})
        edges = accumulate((len(restart.models) for restart in restarts), initial=0)
        return [
            (restart, Nested._make(array[start:stop] for array in every))
            for restart, (start, stop) in zip(restarts, pairwise(edges), strict=True)
        ]


def fit_all(fits: Sequence[StateFit], resolution: Resolution, nest: Nester) -> None:
    if nest.underlying.has_smile:
        probes = [fit.restart(fit.middle_state, _PROBES) for fit in fits]
        for fit, probed in zip(fits, nest(probes, resolution.rough_paths), strict=True):
            fit.choose_strikes(*probed, resolution.smile_terms)

    chosen = [fit.chosen_states(resolution.states) for fit in fits]
    rough = nest(list(map(StateFit.restart, fits, chosen)), resolution.rough_paths)
    fine = nest([fit.restart(fit.middle_state) for fit in fits], resolution.paths)
    for fit, factors, of_chosen, of_middle in zip(fits, chosen, rough, fine, strict=True):
        terms, middle_terms = fit.nested_terms(*of_chosen), fit.nested_terms(*of_middle)
        fit.fit(factors, terms, middle_terms, resolution.degree)

    unseen = [fit.restart(fit.unseen_states, fit.unseen_nodes) for fit in fits]
    for fit, checked in zip(fits, nest(unseen, resolution.paths), strict=True):
        fit.check(*checked)


class Smile:
    """A Chebyshev series for ln(vol √time / rough), in arcsinh of the log-strike over `rough`.
    It is flat beyond its ends."""

    def __init__(
        self,
        rough: Array,
        series: Array,
        ends: tuple[float, float],
        log_strike: Array,
        xp: ModuleType,
    ) -> None:
        self._rough, self._series, self._xp = rough, series, xp
        self._moneyness = log_strike / rough
        self._scale = 2 / (ends[1] - ends[0])
        place = (xp.arcsinh(self._moneyness) - ends[0]) * self._scale - 1
        self.is_within = xp.abs(place) <= 1
        """Whether the strike lies among those that were priced."""
        self._twice = 2 * xp.clip(place, -1, 1)
        last, before = self._clenshaw(series[1:])
        self.deviation = rough * xp.exp(series[0] + self._twice / 2 * last - before)
        """The vol times √time."""

    def slope(self) -> Array:
        """Of the deviation, in the log-strike."""
        # The slope of T(n) is n U(n − 1), and the U have the same recurrence.
        by_place, _ = self._clenshaw([n * term for n, term in enumerate(self._series)][1:])
        by_strike = self._scale / (self._rough * self._xp.sqrt(1 + self._moneyness**2))
        return self.deviation * by_place * self.is_within * by_strike

    def _clenshaw(self, terms: Sequence[Array]) -> tuple[Array, Array]:
        last = terms[-1]
        before = 0.0
        for term in terms[-2::-1]:
            last, before = term + self._twice * last - before, last
        return last, before


@cache
def _pilot_normals(factors: int) -> Floats:
    """The first column gives the middle state."""
    normals = np.random.default_rng(0).standard_normal((factors, _PILOT))
    normals[:, 0] = 0
    return normals
