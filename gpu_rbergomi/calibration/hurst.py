"""H from a history of daily variances, as Gatheral, Jaisson and Rosenbaum (2018) estimate it.

The mean squared change of the log variance over a lag grows as the lag to the power 2H. Those means
are of the same days, so their errors go together, and the regression's own error is far too small.
The error here is worked out from their covariance under a fractional Brownian motion.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.common.arrays import Flags, Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.results import Tabular
from gpu_rbergomi.common.rules import as_floats, checked_count

FEWEST_DAYS = 50
_LONGEST_LAG, _LAGS, _FEWEST_PAIRS = 20, 10, 20
_LONGEST_HOLIDAY = 5  # days from one close to the next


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


def estimate_hurst(variances: ArrayLike, *, max_lag: int | None = None) -> HurstEstimate:
    """Estimate H from a variance for each day. Vols give the same answer.

    Noise in the measured variances biases it down, and averaging over each day biases it up.
    `stderr` includes neither.

    Args:
        variances: In order of date. NaN is a day with no value, and the changes that would need it
            are left out. A gap of over five days in a Series' dates counts as such days.
        max_lag: In days. The default is 20, or a tenth of the series if that is less.

    >>> walk = np.random.default_rng(0).normal(0, 0.1, 2000).cumsum()
    >>> round(estimate_hurst(0.04 * np.exp(walk)).hurst, 1)
    0.5
    """
    logs = np.log(_daily(variances))
    if (days := int(np.isfinite(logs).sum())) < FEWEST_DAYS:
        raise InputError(f"variances has {days} values, but must have at least {FEWEST_DAYS}.")
    longest = min(_LONGEST_LAG, days // 10) if max_lag is None else max_lag
    lags = np.geomspace(1, checked_count("max_lag", longest, 2, days // 2), _LAGS)
    lags = np.unique(lags.round().astype(np.int64))
    changes = np.array([np.append(logs[lag:] - logs[:-lag], [np.nan] * lag) for lag in lags])
    has_enough = (is_known := ~np.isnan(changes)).sum(axis=1) >= _FEWEST_PAIRS
    if has_enough.sum() < 2:
        raise InputError(
            f"variances has too many gaps: two lags must each have {_FEWEST_PAIRS} pairs of days."
        )
    lags, mean_squares = lags[has_enough], np.nanmean(changes[has_enough] ** 2, axis=1)
    if not mean_squares.all():
        raise InputError(f"variances do not change over a lag of {lags[mean_squares.argmin()]}.")

    centred = np.log(lags) - np.log(lags).mean()
    weights = centred / (2 * centred @ centred)
    hurst = weights @ np.log(mean_squares)
    covariance = _covariance(np.clip(hurst, 0.001, 0.9), lags, is_known[has_enough])
    # The logarithm of a mean falls short by half its relative variance.
    hurst += weights @ covariance.diagonal() / 2
    stderr = float(np.sqrt(weights @ covariance @ weights))
    return HurstEstimate(
        hurst=float(hurst), stderr=stderr, days=days, lags=lags, mean_squares=mean_squares
    )


def _covariance(hurst: float, lags: Integers, is_known: Flags) -> Floats:
    """Of the mean squares, each over its own expectation. Two squared normals have twice the square
    of their correlation, and the pairs at each distance are counted by a convolution."""
    size, counts = 2 << is_known.shape[1].bit_length(), is_known.sum(axis=1)
    spectra = np.fft.rfft(is_known.astype(float), size)
    apart = np.fft.fftfreq(size, 1 / size).round().astype(np.int64)
    powers = np.arange(size + lags[-1]) ** (2.0 * hurst)
    found = np.empty((len(lags), len(lags)))
    for (i, one), (j, other) in combinations_with_replacement(enumerate(lags.tolist()), 2):
        a, b, c, d = (powers[np.abs(apart + each)] for each in (one, -other, 0, one - other))
        squares = (a + b - c - d) ** 2 / (4 * powers[one] * powers[other])
        pairs = np.fft.irfft(spectra[i] * spectra[j].conj(), size)
        found[i, j] = found[j, i] = 2 * pairs @ squares / (counts[i] * counts[j])
    return found


def _daily(variances: Any) -> Floats:
    """With NaN for each day that is missing."""
    is_pandas = hasattr(variances, "iloc")
    given = variances.where(variances.notna(), np.nan) if is_pandas else variances
    values = as_floats("variances", np.ma.filled(given, np.nan) if np.ma.isMA(given) else given)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        raise InputError(f"variances has the shape {values.shape}, but must be one series.")
    if len(bad := np.flatnonzero((values <= 0) | np.isinf(values))):
        raise InputError(
            f"variances[{bad[0]}] is {values[bad[0]]:g}, but must be positive and finite, as its "
            "logarithm is taken. For a day with no value, give NaN."
        )
    if not is_pandas or "date" not in variances.index.inferred_type or len(values) < 2:
        return values
    dates = np.array([str(each)[:10] for each in variances.index], "datetime64[D]")
    order = np.argsort(dates)
    gaps = np.diff(dates := dates[order]).astype(float)
    if not (gaps > 0).all():
        raise InputError(
            f"variances has two values for {dates[gaps.argmin()]}, or one with no date."
        )
    is_long = gaps > max(_LONGEST_HOLIDAY, 1.5 * np.median(gaps))
    steps = np.where(is_long, np.round(gaps / gaps[~is_long].mean()), 1).astype(np.int64)
    found = np.full(steps.sum() + 1, np.nan)
    found[np.append(0, steps.cumsum())] = values[order]
    return found
