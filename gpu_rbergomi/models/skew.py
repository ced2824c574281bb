"""How much skew a model's curve and kernel give each maturity, to first order in the vol of vol."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.kernels import Kernel
from gpu_rbergomi.models.table import NONE, ModelTable

_MOST_SEGMENTS = 128  # a curve with more is averaged
_LEAST_ETA = 1e-3  # keeps the skew above 0
_LOG_LAGS = np.linspace(np.log(1e-7), np.log(1e3), 93)


def first_order_skew(models: ModelTable, maturity: Floats) -> tuple[Floats, Floats]:
    """For each model and each of these rising maturities, w = ∫ξ and

        s = ∫∫ √ξ(t) ξ(u) η K(u − t) du dt / w^(3/2),  over t < u.

    Where the vol is not lognormal, η is that of one which spreads as far by the last maturity.
    """
    variance, skew = np.empty((2, len(models), len(maturity)))
    rows = zip(models.hurst.tolist(), models.eta.tolist(), models.pair.tolist(), strict=True)
    flat = []
    for row, (hurst, eta, pair) in enumerate(rows):
        if pair != NONE:
            kernel = models.pairs[pair][0]
            variance[row], skew[row] = _of_curve(models[row].curve, kernel, maturity)
            spread = models.log_kurtosis(np.array([row]), maturity[-1:])
            skew[row] *= np.sqrt(np.maximum(spread / kernel.variance(maturity[-1:]), _LEAST_ETA**2))
        elif (curve := models.curve[row]) != NONE:
            variance[row], skew[row] = _of_curve(models.curves[curve], hurst, maturity)
            skew[row] *= max(eta, _LEAST_ETA) * _power_factor(hurst)
        else:
            flat.append(row)
    if flat:
        hursts = models.hurst[flat, None]
        etas = np.maximum(models.eta[flat, None], _LEAST_ETA)
        variance[flat] = models.level[flat, None] * maturity
        skew[flat] = etas * _power_factor(hursts) * np.exp(hursts * np.log(maturity))
    return variance, skew


def _of_curve(
    curve: ForwardVariance, kernel: Kernel | float, maturity: Floats
) -> tuple[Floats, Floats]:
    """With η = 1. A number stands for the power kernel with that H, less its `_power_factor`. √ξ is
    a sum of steps, and each step adds the kernel's second integral."""
    times, values = curve.times, curve.values
    count = int(times[:-1].searchsorted(maturity[-1])) + 1
    if count > _MOST_SEGMENTS:
        times = np.geomspace(maturity[0] / 8, maturity[-1], _MOST_SEGMENTS)
        values = curve.averages(np.append(0, times))
        count = _MOST_SEGMENTS
    log_lags, segment, lengths, places = _lags(times[: count - 1].tobytes(), maturity.tobytes())
    if isinstance(kernel, float):
        twice = np.exp((kernel + 1.5) * log_lags)
    else:
        twice = np.exp(np.interp(log_lags, _LOG_LAGS, _log_second_integral(kernel), left=-99))
    steps = np.sqrt(values[:count])
    steps[1:] -= steps[:-1].copy()
    driven = twice @ steps
    levels = values.take(segment)
    whole = np.add.accumulate((driven[1:] - driven[:-1]) * levels).take(places)
    variance = np.add.accumulate(lengths * levels).take(places)
    return variance, np.maximum(whole / (variance * np.sqrt(variance)), 1e-9)


@lru_cache(maxsize=16)  # for the curves that have the same times
def _lags(knots: bytes, maturities: bytes) -> tuple[Floats, Integers, Floats, Integers]:
    """The knots and the maturities cut the time into stretches. This gives the logarithm of the lag
    from each segment's start to each edge; each stretch's segment and length; and the stretch that
    ends at each maturity."""
    starts = np.append(0, np.frombuffer(knots))
    maturity = np.frombuffer(maturities)
    edges = np.union1d(starts, maturity)
    log_lags = np.log(np.maximum(edges[:, None] - starts, 1e-30))
    return (
        log_lags,
        starts.searchsorted(edges[1:]) - 1,
        np.diff(edges),
        edges.searchsorted(maturity) - 1,
    )


def _power_factor(hurst: Any) -> Any:
    """Of a number, or of an array."""
    return (2 * hurst) ** 0.5 / ((hurst + 0.5) * (hurst + 1.5))


@lru_cache(maxsize=64)
def _log_second_integral(kernel: Kernel) -> Floats:
    """At each of the lags. It takes the sizes of a kernel's terms, so that it is never 0."""
    rates, masses = kernel.mixture(1e-4, 1e9, 1.0)
    lags = np.exp(_LOG_LAGS)[:, None]
    decays = np.maximum(rates * lags, 1e-5)
    return np.asarray(np.log((lags / decays) ** 2 * (decays + np.expm1(-decays)) @ np.abs(masses)))
