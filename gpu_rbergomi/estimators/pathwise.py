"""The slopes of a smile's prices by every cell's level, in one pass back through the paths.

A price on a path is a function of its integrals, and each integral is a sum over the cells of a
power of the cell's level. So its slope by ln level is that power times the cell's own summand, and
one product of matrices gives every option and cell. The controls are taken back in the same way.
Their means are 0 whatever the levels, so their slopes are controls for the prices' slopes.

It differentiates whatever formulas the estimator gave, in array code that every back end runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends import Kernels
from gpu_rbergomi.backends.simulation import Integral
from gpu_rbergomi.backends.sums import SCRAMBLES
from gpu_rbergomi.common.arrays import Array, Floats
from gpu_rbergomi.estimators import formulas
from gpu_rbergomi.estimators.moments import BIAS, PRICE
from gpu_rbergomi.estimators.scrambles import jackknife_error

# Abramowitz and Stegun's 26.2.17, for N(−z) / n(z). It puts N out by less than 1e-7.
_MILLS_SCALE, _MILLS = 0.2316419, (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.31938153)
# These keep Black's formula finite on any path, in float32 too.
_FARTHEST, _LEAST_VARIANCE, _LARGEST_EXPONENT = 12.0, 1e-12, 40.0
_RIDGE = 1e-6  # the controls are collinear where two of them coincide
_LOG_SPOT, _VARIANCE, _CONTROLS = 0, 1, slice(2, None)  # among a grid's formulas


class GridFormulas(NamedTuple):
    """Of one scenario on one grid."""

    log_spot: Floats
    variance: Floats
    correction: Floats
    """These three are those of the `BlackSummand`. The last is 0 if it has none."""
    controls: Floats
    """A row for each."""


class GridPaths(NamedTuple):
    """The last two axes of each array are the scrambles, and the paths of each."""

    summands: Sequence[Array]
    """For each integral, with the cells in a first axis."""
    powers: Sequence[int]
    """Of the level, in each of those."""
    likelihood: Array


def level_slopes(
    backend: Kernels,
    paths: GridPaths,
    formulas: GridFormulas,
    by_rho: GridFormulas,
    exponential: Sequence[bool],
    log_strikes: Floats,
) -> Array:
    """Sums of the shape (scrambles, options and then controls, cells and then one more). That last
    column is the slope by ln ρ, and `by_rho` has the slopes of the formulas by it. A control that
    is linear still has its mean in its slopes."""
    xp = backend.xp
    integrals = [summand.sum(axis=0) for summand in paths.summands]
    dtype = integrals[0].dtype
    weight = paths.likelihood
    options = len(log_strikes)
    every = np.array(
        [np.vstack([each.log_spot, each.variance, each.controls]) for each in (formulas, by_rho)]
    )
    sent = xp.asarray(every.swapaxes(1, 2)[..., None, None], dtype)
    values, slopes, changes = _formulas(sent[0], sent[1], integrals)

    on_cubes, on_leverage, skew = formulas.correction.tolist()
    moved = by_rho.correction.tolist()
    cubes, leverage = integrals[Integral.CUBES], integrals[Integral.LEVERAGE]
    added = on_cubes * cubes + on_leverage * leverage
    k = xp.asarray(log_strikes[:, None, None], dtype)
    by_spot, by_variance, by_added, by_skew = _black_slopes(
        values[_LOG_SPOT], values[_VARIANCE], added, skew * cubes, k, weight
    )
    is_exponential = xp.asarray(np.array(exponential)[:, None, None], dtype)
    by_control = np.exp(np.minimum(values[_CONTROLS] * is_exponential, _LARGEST_EXPONENT)) * weight

    # For each option and control, its slope on each path by each integral, and then by ln ρ.
    back = xp.empty((Integral.LEVERAGE + 2, options + len(exponential), *weight.shape), dtype)
    for out, slope in zip((*back[: Integral.LEVERAGE], back[-1]), (*slopes, changes), strict=True):
        np.multiply(by_spot, slope[_LOG_SPOT], out=out[:options])
        np.multiply(by_control, slope[_CONTROLS], out=out[options:])
    for row, slope in (
        (Integral.VARIANCE, slopes[Integral.VARIANCE]),
        (Integral.VOL, slopes[Integral.VOL]),
        (-1, changes),
    ):
        back[row, :options] += by_variance * slope[_VARIANCE]
    back[Integral.CUBES, :options] += on_cubes * by_added + skew * by_skew
    back[Integral.LEVERAGE, :options] = on_leverage * by_added
    back[Integral.LEVERAGE, options:] = 0
    back[-1, :options] += by_added * (moved[0] * cubes + moved[1] * leverage)
    back[-1, :options] += by_skew * (moved[2] * cubes)

    cells = sum(
        power * backend.matmul(slope.swapaxes(0, 1), summand.transpose(1, 2, 0))
        for power, slope, summand in zip(paths.powers, back[:-1], paths.summands, strict=True)
    )
    return xp.concatenate([cells, back[-1].sum(axis=-1).T[..., None]], axis=2)


def _formulas(
    c: Array, change: Array, integrals: Sequence[Array]
) -> tuple[Array, list[Array], Array]:
    """Some formulas' values, their slopes by the first four integrals, and how they change as their
    coefficients do. The formulas are in a first axis."""
    martingale, variance, vol, cubes = integrals[: Integral.CUBES + 1]
    inverse = 1 / np.maximum(variance, 1e-30)
    typical_vol = np.abs(cubes) * inverse
    held = 1 / (1 + c[formulas.SATURATION] * typical_vol)
    by_cubes = c[formulas.ON_CUBES] * held * held
    rest = held * cubes
    by_saturation = by_cubes * (-cubes * typical_vol)
    by_variance = c[formulas.ON_VARIANCE] - by_saturation * c[formulas.SATURATION] * inverse
    value, moved = (
        coefficients[0] * martingale
        + coefficients[1] * variance
        + coefficients[2] * vol
        + coefficients[3]
        + coefficients[4] * rest
        for coefficients in (c, change)
    )
    slopes = [c[formulas.ON_MARTINGALE], by_variance, c[formulas.ON_VOL], by_cubes]
    return value, slopes, moved + by_saturation * change[formulas.SATURATION]


def _black_slopes(
    log_spot: Array, variance: Array, added: Array, skew: Array, k: Array, weight: Array
) -> tuple[Array, Array, Array, Array]:
    """Of weight · (BS + added · g + skew · ∂g/∂x) by its first four arguments, where x is the
    log-spot and g = ∂BS/∂variance. They all follow from g, as ∂g/∂variance = (g'' − g') / 2."""
    deviation = np.sqrt(np.maximum(variance, _LEAST_VARIANCE))
    inverse = 1 / deviation
    spot = weight * np.exp(np.minimum(log_spot, _LARGEST_EXPONENT))
    d = (log_spot - k) * inverse - deviation / 2
    d_plus = d + deviation
    d = np.minimum(np.maximum(d, -_FARTHEST), _FARTHEST)
    density = np.exp(k - 0.5 * d * d) * (weight * (2 * np.pi) ** -0.5)

    t = 1 / (1 + _MILLS_SCALE * np.abs(d_plus))
    tail = _MILLS[0] * t
    for coefficient in _MILLS[1:]:
        tail += coefficient
        tail *= t
    is_above = (d_plus > 0).astype(d.dtype)
    delta = spot * (is_above - (k <= 0).astype(d.dtype)) + density * tail * (1 - 2 * is_above)

    g = density * (inverse / 2)
    u = d * inverse
    precision = inverse * inverse
    first = -u * g
    second = (u * u - precision) * g
    third = -u * second - 2 * precision * first
    by_spot = added * first + skew * second
    return delta + by_spot, g + (added * second + skew * third - by_spot) / 2, g, first


def means_and_errors(slopes: Floats, controls: Floats | None) -> tuple[Floats, Floats, Floats]:
    """Each option's and segment's slope, its standard error, and the size of its bias. What is
    given has the shape (options or controls, combinations, segments, scrambles).

    An option has one regression on the controls for all its segments, which leaves it many numbers
    to fit on. Each segment counts in it by its own noise.
    """
    means = slopes.sum(axis=-1) / SCRAMBLES
    scatter = slopes[:, PRICE] - means[:, PRICE, :, None]
    freedom = np.ones(1)
    if controls is not None:
        control_means = controls.sum(axis=-1) / SCRAMBLES
        theirs = controls[:, PRICE] - control_means[:, PRICE, :, None]
        fitted, numbers = _regression(scatter, theirs)
        means -= (fitted @ control_means.reshape(len(controls), -1)).reshape(means.shape)
        scatter -= (fitted @ theirs.reshape(len(controls), -1)).reshape(scatter.shape)
        # What a fit leaves is less than the noise, by the share of the numbers that it used up.
        freedom = 1 - len(controls) / numbers[:, None]
    stderr = jackknife_error(scatter) / ((SCRAMBLES - 1) * freedom)
    return means[:, PRICE], stderr, np.abs(means[:, BIAS])


def _regression(ours: Floats, theirs: Floats) -> tuple[Floats, Floats]:
    """Each option's coefficients, and how many free numbers they were fitted on."""
    count = len(theirs)
    noise = (ours * ours).sum(axis=-1)
    weights = np.divide(1, noise, out=np.zeros(noise.shape), where=noise > 1e-200)
    by_segment = (theirs.swapaxes(0, 1) @ theirs.transpose(1, 2, 0)).reshape(-1, count * count)
    squares = (weights @ by_segment).reshape(-1, count, count)
    products = (ours * weights[..., None]).reshape(len(ours), -1) @ theirs.reshape(count, -1).T
    sizes = np.sqrt(squares.diagonal(0, 1, 2)) + 1e-150
    matrix = squares / sizes[:, None] / sizes[..., None] + _RIDGE * np.eye(count)
    fitted = np.linalg.solve(matrix, (products / sizes)[..., None])[..., 0] / sizes
    return fitted, (SCRAMBLES - 1) * np.maximum((weights > 0).sum(axis=1), 1.0)
