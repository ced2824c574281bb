"""A model just after a small jump of W¹, which is what a hedge must answer for.

A jump of 1 moves X(u) by K(u). That scales the curve by the slope of E[g²] in X, which is all that
it does to a lognormal. It also moves another map along its own shape. A map cannot change with the
time, so it is moved by a mean of K, in which each time counts by its part in the skew.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.models.forward_variance import scaled
from gpu_rbergomi.models.kernels import Kernel
from gpu_rbergomi.models.volatilities import Volatility
from gpu_rbergomi.models.volterra import Model, VolterraModel, plain, with_parts

_SEGMENTS_AN_OCTAVE = 8
_PEAK = 5  # the most that a step may move the vol at the start, as a multiple of its mean move


class Response(NamedTuple):
    """To a jump of `size`, which moves the vol by about as much as itself, to first order."""

    size: float
    times: Floats
    of_vol: Floats
    """As a share of the vol, up to each of the times."""
    of_volterra: float


@lru_cache(maxsize=4096)
def response(kernel: Kernel, volatility: Volatility, first: float, last: float) -> Response:
    """For products whose dates run from the first to about the last. K is averaged over segments
    that are even in the logarithm of the time, as it may be infinite at 0."""
    octaves = np.log2(last / min(first / 8, last / 256))
    times = last * 2 ** np.arange(-np.ceil(octaves), 1, 1 / _SEGMENTS_AN_OCTAVE)
    lengths = np.diff(times, prepend=0)
    integrals = kernel.own_weights(times)[1] * np.sqrt(times)
    means = np.diff(integrals, prepend=0) / lengths
    variance = kernel.variance(times - lengths / 2)
    nudge = 1e-5 * np.sqrt(variance)
    lengths = np.where(times <= last, lengths, 0)
    up, down = (volatility.expected_square(x, 0 * x, variance) for x in (nudge, -nudge))
    slopes = (up - down) / (4 * nudge)
    usual = np.sqrt(max(volatility.log_kurtosis(variance[-1]), 1e-12) / variance[-1]) / 2
    rates = np.abs(means) * np.maximum(np.abs(slopes), usual)
    size = 1 / max(np.average(rates, weights=lengths), rates.max() / _PEAK)
    in_skew = lengths * np.abs(integrals - means * lengths / 2)
    return Response(size, times, size * slopes * means, size * np.average(means, weights=in_skew))


def after_jump(model: Model, share: float, first: float, last: float) -> Model:
    """Of this share of the size of its `response`."""
    _, times, of_vol, of_volterra = response(model.kernel, model.volatility, first, last)
    xi = scaled(model.xi, times, (1 + share * of_vol) ** 2)
    if isinstance(plain(model), VolterraModel):
        return with_parts(model, volatility=model.volatility.translated(share * of_volterra), xi=xi)
    return with_parts(model, xi=xi)


def per_standard_return(model: Model, first: float, last: float) -> float:
    """The share of that jump that is expected to come with a return of 1, over the vol."""
    size = response(model.kernel, model.volatility, first, last).size
    return float(model.rho / model.volatility.sign_at_zero / size)
