"""The mean of X on Sobol points, with its error from their independent scrambles.

Means and errors are arrays of shape (options, blends). moments.py names the terms.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from gpu_rbergomi.arrays import Floats, slices
from gpu_rbergomi.backends.types import SCRAMBLES
from gpu_rbergomi.estimators.moments import CONTROLS, ONE, PRICE, Moments, X
from gpu_rbergomi.estimators.regression import is_usable

# Added to the controls' correlation matrix, which is singular where two of them coincide.
_RIDGE = 1e-8

# An error measured from a few scrambles is itself uncertain. Widened by this, 1.96 of it make a
# 95% interval, as for any other estimator.
_STUDENT = float(stdtrit(SCRAMBLES - 1, 0.975) / ndtri(0.975))

# Controls are dropped if they make the error this many times as large. With a bare comparison,
# they would be dropped whenever a sample happened to lack its rare large values.
_HARM = 1.5

LEAST_SAMPLE_SIZE = 50.0
"""The least effective sample size for a standard error to be believed. Sobol points with their
controls leave an error that rests on rare paths. benchmarks/coverage.py tests the value."""

# Even above that, such an error is too small, as the scrambles' means are far from normal. So it is
# widened: twice at this sample size, and by a twentieth at eight times as many. The likelihood
# ratios of aimed paths have heavier tails, and are widened at any sample size.
_DOUBLING_SAMPLE_SIZE, _AIMED_DOUBLING_SAMPLE_SIZE, _AIMED_WIDENING = 80.0, 200.0, 1.15

_SCENARIOS_AT_ONCE = 16  # whose regressions fit in a core's cache

_FITTED, _PLAIN = range(2)


class Means(NamedTuple):
    means: Floats
    errors: Floats
    replicates: Floats
    """Of shape (options, scrambles): the price with each scramble left out."""


def uncontrolled(moments: Moments) -> Means:
    return _summary(_by_scramble(moments))


def controlled(moments: Moments) -> Means:
    """Each scramble is corrected with slopes fitted on all the others, which adds no bias.

    The controls are the plain terms. The price's replicates leave a scramble out of the slopes too.
    The other blend takes the price's slopes, and so sees any error that the grid leaves in the
    controls' means as the price has it.
    """
    corrections, replicates = _cross_fit(moments)
    return _summary(_by_scramble(moments) - corrections, replicates)


def controlled_if_better(moments: Moments) -> Means:
    """Far out, the slopes are fitted to a few paths, and their noise can dwarf the price."""
    (corrections, replicates), plain = _cross_fit(moments), _by_scramble(moments)
    both = _summary(np.array([plain - corrections, plain]), replicates, of=_FITTED)
    price, error = both.means[..., PRICE], both.errors[..., PRICE]
    helps = (error[_FITTED] < _HARM * error[_PLAIN]) & (price[_FITTED] > 0)
    return Means._make(np.where(helps[:, None], *pair) for pair in both)


def jackknife_error(replicates: Floats) -> Floats:
    spread = replicates - replicates.sum(axis=-1, keepdims=True) / SCRAMBLES
    return np.asarray(np.sqrt((spread * spread).sum(axis=-1) * (_STUDENT**2 * (1 - 1 / SCRAMBLES))))


def widening(sample_size: Floats, is_aimed: bool = False) -> Floats:
    ratio = (_AIMED_DOUBLING_SAMPLE_SIZE if is_aimed else _DOUBLING_SAMPLE_SIZE) / sample_size
    return np.asarray((_AIMED_WIDENING if is_aimed else 1) + ratio * np.sqrt(ratio))


def spread_to(replicates: Floats, stderr: Floats) -> Floats:
    """Spread as widely as their price's own error, which allows for rare paths."""
    centre, error = replicates.mean(axis=1, keepdims=True), jackknife_error(replicates)
    factor = np.divide(stderr, error, out=np.ones(len(error)), where=error > 0)
    return np.asarray(centre + (replicates - centre) * factor[:, None])


def _by_scramble(moments: Moments) -> Floats:
    return np.asarray(moments.black_by_plain[:, :, X, ONE] / moments.counts)


def _summary(
    by_scramble: Floats, refitted: Floats | None = None, of: int | slice = slice(None)
) -> Means:
    """`refitted` are the replicates of the price, for the part `of` the first axis."""
    total = by_scramble.sum(axis=-1, keepdims=True)
    replicates = (total - by_scramble) / (SCRAMBLES - 1)
    if refitted is not None:
        replicates[of, ..., PRICE, :] = refitted
    return Means(total[..., 0] / SCRAMBLES, jackknife_error(replicates), replicates[..., PRICE, :])


def _cross_fit(moments: Moments) -> tuple[Floats, Floats]:
    """Each scramble's correction to each blend, and its replicate of the price."""
    scenarios, blends = moments.plain_by_plain.shape[:2]
    fitted = np.empty((len(moments.option_scenario), blends + 1, SCRAMBLES))
    for some in slices(scenarios, _SCENARIOS_AT_ONCE):
        options = slice(*moments.option_scenario.searchsorted([some.start, some.stop]))
        weights = _regression_weights(moments.plain_by_plain[some]).transpose(2, 0, 1, 3)
        own = moments.black_by_plain[options, PRICE, X]
        others = own.sum(axis=-1, keepdims=True) - own
        by_option = weights.take(moments.option_scenario[options] - some.start, axis=0)
        np.einsum("owts,ots->ows", by_option, others, out=fitted[options])
    return fitted[:, :-1], fitted[:, -1]


def _regression_weights(plain_by_plain: Floats) -> Floats:
    """What turns the other scrambles' Σ p X into a scramble's corrections, and into its replicate.

    With p the plain terms and G the others' Σ p pᵀ, the regression of X on p has the coefficients
    G⁻¹ Σ p X. A blend's correction is their sum with the scramble's own means of the controls, and
    the replicate is the intercept alone. Solving for those sums first serves every strike.
    The shape is (blends + 1, plain terms, scenarios, scrambles).
    """
    scenarios, blends, terms, *_ = plain_by_plain.shape
    whole = plain_by_plain[:, PRICE].sum(axis=-1, keepdims=True)
    scale = _equilibration(whole[..., 0]).T[:, :, None]
    columns = np.zeros((terms + blends + 1, terms, scenarios, SCRAMBLES))
    others, for_corrections, for_replicate = columns[:terms], columns[terms:-1], columns[-1]
    np.subtract(whole, plain_by_plain[:, PRICE], out=others.transpose(2, 0, 1, 3))
    totals = plain_by_plain[:, :, ONE].transpose(1, 2, 0, 3)
    for_corrections[:, CONTROLS], for_replicate[ONE] = totals[:, CONTROLS] / totals[PRICE, ONE], 1

    columns *= scale
    others *= scale[:, None]
    others += _ridge(terms)
    return scale * _solved(columns)


def _solved(columns: Floats) -> Floats:
    """Gauss and Jordan's elimination of many small, positive definite systems at once, which LAPACK
    would take one by one. The first axis has the matrices' columns, then the right-hand sides."""
    size, flat = columns.shape[1], columns.reshape(*columns.shape[:2], -1)
    for i in range(size):
        pivots, rest = flat[i], flat[i + 1 :]
        row = rest[:, i] / pivots[i]
        rest -= row[:, None] * pivots
        rest[:, i] = row
    return columns[size:]


def _equilibration(products: Floats) -> Floats:
    """What brings each plain term to a size of 1. It is 0 for a control that cannot be used."""
    count, totals = products[..., ONE, ONE, None], products[..., ONE, :]
    means, squares = totals / count, products.diagonal(0, -2, -1)
    scatter = squares - totals * means
    scale = np.where(is_usable(means, scatter, squares, count), scatter**-0.5, 0.0)
    scale[..., ONE, None] = count**-0.5
    return scale


@cache
def _ridge(size: int) -> Floats:
    """On the controls, and not on the constant."""
    return np.diag([0] + [_RIDGE] * (size - 1))[:, :, None, None]
