"""H from a history of daily variances, as Gatheral, Jaisson and Rosenbaum (2018) estimate it.

The mean squared change of the log variance over a lag l grows as l^2H. Those means are of the same
days, so their errors go together, and the regression's own error is far too small. The error here
is worked out from their covariance under a fractional Brownian motion.

A realised variance is an average over its day, and is measured with noise. With p = 2H + 2, its
mean squares are a multiple of (l + 1)^p − 2 l^p + (l − 1)^p − 2, plus twice the noise's variance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.special import exprel

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.common.arrays import Flags, Floats, Integers
from gpu_rbergomi.common.errors import AssumptionWarning, InputError, warn
from gpu_rbergomi.common.results import Tabular
from gpu_rbergomi.common.rules import checked_count
from gpu_rbergomi.tables.variances import Variances, read_variances

FEWEST_DAYS = 50
_LONGEST_LAG, _LAGS, _FEWEST_PAIRS = 20, 10, 20
_LONGEST_LAG_IF_REALISED = 60
_LONGEST_HOLIDAY = 5  # days from one close to the next
_LONGEST_GAP = 250  # days, beyond which a gap's length changes nothing but the work
_HURSTS = np.linspace(-0.25, 0.9, 1151)

Variogram = Callable[[Floats], Floats]
"""The mean squared change over each lag, in any unit."""


@dataclass(frozen=True, kw_only=True, eq=False)
class HurstEstimate(Tabular):
    hurst: float
    """It is not held to (0, 0.5]: a value outside says that the model does not suit the series."""
    stderr: float
    days: int
    """How many had a variance."""
    lags: Integers
    mean_squares: Floats
    """Of the change in the log variance over each lag."""

    def __repr__(self) -> str:
        return f"<HurstEstimate: {self.hurst:.4f} ± {self.stderr:.4f}, from {self.days:,} days>"


@one_blas_thread
def estimate_hurst(
    variances: Any,
    *,
    max_lag: int | None = None,
    realised: bool = False,
    column: str | None = None,
    date_order: str | None = None,
) -> HurstEstimate:
    """Estimate H from a variance for each day. Vols give the same answer.

    Args:
        variances: An array in order of date; or in any order a Series, a DataFrame or a file that
            has dates. NaN is a day with no value, and so is each day of a gap of over five. A table
            of highs and lows gives each day's range, which counts as `realised`.
        max_lag: In days. The default is 20, or 60 if `realised`, or a tenth of the series if that
            is less.
        realised: Each is measured over its day, as a sum of squared five-minute returns is. That
            averaging biases H up, and the measure's noise biases it down. This allows for both.
        column: The header of the variances, in a table that has several columns of numbers.
        date_order: "dmy" or "mdy".

    >>> walk = np.random.default_rng(0).normal(0, 0.1, 2000).cumsum()
    >>> round(estimate_hurst(0.04 * np.exp(walk)).hurst, 1)
    0.5
    """
    given = read_variances(variances, column, date_order)
    realised = realised or given.are_ranges
    days = _checked_days(given.values)
    if days < FEWEST_DAYS:
        raise InputError(f"variances has {days} values, but must have at least {FEWEST_DAYS}.")
    usual = min(_LONGEST_LAG_IF_REALISED if realised else _LONGEST_LAG, days // 10)
    fewest = 3 if realised else 2  # lags, one for each unknown
    longest = checked_count("max_lag", usual if max_lag is None else max_lag, fewest, days // 2)
    logs = np.log(_day_by_day(given, max(longest + 1, _LONGEST_GAP)))
    lags = np.unique(np.geomspace(1, longest, _LAGS).round().astype(np.int64))
    changes = np.array([np.append(logs[lag:] - logs[:-lag], [np.nan] * lag) for lag in lags])
    is_known = ~np.isnan(changes)
    has_enough = is_known.sum(axis=1) >= _FEWEST_PAIRS
    if has_enough.sum() < fewest:
        raise InputError(
            f"variances has too many gaps: {'three' if realised else 'two'} lags must each have "
            f"{_FEWEST_PAIRS} pairs of days."
        )
    lags = lags[has_enough]
    mean_squares = np.nanmean(changes[has_enough] ** 2, axis=1)
    if not mean_squares.all():
        raise InputError(f"variances do not change over a lag of {lags[mean_squares.argmin()]}.")
    fit = _fit_averages if realised else _fit_instants
    hurst, stderr = fit(lags, mean_squares, is_known[has_enough])
    for line in filter(None, [given.warning, *_doubts(logs, hurst, realised)]):
        warn(line, AssumptionWarning)
    return HurstEstimate(
        hurst=hurst, stderr=stderr, days=days, lags=lags, mean_squares=mean_squares
    )


def _fit_instants(lags: Integers, mean_squares: Floats, is_known: Flags) -> tuple[float, float]:
    centred = np.log(lags) - np.log(lags).mean()
    weights = centred / (2 * centred @ centred)
    hurst = weights @ np.log(mean_squares)
    power = 2 * np.clip(hurst, 0.001, 0.9)
    covariance = _covariance(lambda lag: lag**power, lags, is_known)
    # The logarithm of a mean falls short by half its relative variance.
    hurst += weights @ covariance.diagonal() / 2
    return float(hurst), float(np.sqrt(weights @ covariance @ weights))


def _fit_averages(lags: Integers, mean_squares: Floats, is_known: Flags) -> tuple[float, float]:
    """By generalised least squares. At each H of a fine grid the fit is linear in the scale and the
    noise. The noise may come out below 0, as holding it there would bias H up."""
    spans = lags.astype(np.float64)
    shapes = _of_averages(_HURSTS[:, None], spans)
    whitener = np.diag(1 / mean_squares)
    designs = np.stack([shapes, np.ones_like(shapes)], axis=-1)
    for _ in range(3):
        whitened, target = whitener @ designs, whitener @ mean_squares
        solutions = np.linalg.pinv(whitened) @ target
        best = np.square(np.einsum("hlk,hk->hl", whitened, solutions) - target).sum(axis=1).argmin()
        hurst = float(_HURSTS[best])
        scale = solutions[best, 0]

        def variogram(lag: Floats, hurst: float = hurst, sizes: Floats = solutions[best]) -> Floats:
            covariance = max(sizes[0], 1e-9) * _of_averages(hurst, lag.clip(1)) + max(sizes[1], 0)
            return np.where(lag > 0, covariance, 0)

        expected = variogram(spans)
        covariance = _covariance(variogram, lags, is_known) * np.outer(expected, expected)
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    slope = scale * (_of_averages(hurst + 1e-5, spans) - shapes[best]) / 1e-5
    slopes = whitener @ np.column_stack([slope, designs[best]])
    return hurst, float(np.sqrt(np.linalg.pinv(slopes.T @ slopes)[0, 0]))


def _of_averages(hurst: float | Floats, lags: Floats) -> Floats:
    """The variogram of daily means, over 2H, so that it has a limit at H = 0."""

    def excess(x: Floats) -> Floats:  # (x^p − x²) / 2H
        logs = np.log(x.clip(1))
        return np.asarray(x * x * logs * exprel(2 * hurst * logs))

    return excess(lags + 1) - 2 * excess(lags) + excess(lags - 1)


def _covariance(variogram: Variogram, lags: Integers, is_known: Flags) -> Floats:
    """Of the mean squares, each over its own expectation. Two squared normals have twice the square
    of their correlation, and the pairs at each distance are counted by a convolution."""
    size = 2 << is_known.shape[1].bit_length()
    counts = is_known.sum(axis=1)
    spectra = np.fft.rfft(is_known.astype(float), size)
    apart = np.fft.fftfreq(size, 1 / size).round().astype(np.int64)
    powers = variogram(np.arange(size + lags[-1], dtype=float))
    covariance = np.empty((len(lags), len(lags)))
    for (i, one), (j, other) in combinations_with_replacement(enumerate(lags.tolist()), 2):
        a, b, c, d = (powers[np.abs(apart + each)] for each in (one, -other, 0, one - other))
        squares = (a + b - c - d) ** 2 / (4 * powers[one] * powers[other])
        pairs = np.fft.irfft(spectra[i] * spectra[j].conj(), size)
        covariance[i, j] = covariance[j, i] = 2 * pairs @ squares / (counts[i] * counts[j])
    return covariance


def _checked_days(values: Floats) -> int:
    bad = np.flatnonzero((values <= 0) | np.isinf(values))
    if len(bad):
        raise InputError(
            f"variances[{bad[0]}] is {values[bad[0]]:g}, but must be positive and finite, as its "
            "logarithm is taken. For a day with no value, give NaN."
        )
    return int(np.isfinite(values).sum())


def _day_by_day(given: Variances, longest_gap: int) -> Floats:
    """In order, with NaN for each day that is missing."""
    if given.dates is None:
        return given.values
    order = np.argsort(given.dates)
    dates = given.dates[order]
    gaps = np.diff(dates).astype(float)
    if not (gaps > 0).all():
        raise InputError(
            f"variances has two values for {dates[gaps.argmin()]}, or one with no date."
        )
    is_long = gaps > max(_LONGEST_HOLIDAY, 1.5 * np.median(gaps))
    steps = np.where(is_long, np.round(gaps / gaps[~is_long].mean()), 1).clip(1, longest_gap)
    places = np.append(0, steps.cumsum()).astype(np.int64)
    by_day = np.full(places[-1] + 1, np.nan)
    by_day[places] = given.values[order]
    return by_day


def _doubts(logs: Floats, hurst: float, realised: bool) -> Iterator[str]:
    """The signs of a series that is not each day's own variance."""
    changes = np.diff(logs)
    is_known = ~np.isnan(changes)
    count = is_known.sum()
    if count < _FEWEST_PAIRS:
        return
    changes, square = np.nan_to_num(changes), np.nanmean(changes**2)
    # What enters a rolling window leaves it again, so its changes have an echo at that lag.
    echoes = np.fft.irfft(np.abs(np.fft.rfft(changes, 2 * len(changes))) ** 2)[
        : min(count // 2, 300)
    ]
    echoes /= -max(echoes[0], 1e-300)
    window = int(echoes[2:].argmax()) + 2
    repeats = np.mean(changes[is_known] == 0)
    if repeats > 0.15:
        yield (
            f"{repeats:.0%} of the variances repeat the one before, as when weekends are filled "
            "in. Leave such days out."
        )
    elif echoes[window] > max(0.2, 5 / np.sqrt(count), echoes[1] + 0.2):
        yield (
            f"The variances look like those of a rolling window of {window} days. Windows that "
            "overlap make H far too high: give each day's own variance."
        )
    elif square < 0.04**2 and hurst > 0.35:
        yield (
            f"The series moves by only {np.sqrt(square):.1%} a day, and so looks like prices. Give "
            "each day's variance, or a table with its high and its low."
        )
    elif square > 5 and not realised:
        yield (
            "The variances are as noisy as single squared returns, which makes H far too low. "
            "realised=True allows for that."
        )
