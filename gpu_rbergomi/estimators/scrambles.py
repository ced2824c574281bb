"""The mean of X on Sobol points, with its error from their independent scrambles.

Means and errors are arrays of shape (options, combinations). The back end has done the regression.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from gpu_rbergomi.backends.sums import FITTED, SCRAMBLES, UNFITTED, Summary
from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.estimators.moments import PRICE

# An error measured from a few scrambles is itself uncertain. Widened by this, 1.96 of it make a
# 95% interval, as for any other estimator.
_STUDENT = float(stdtrit(SCRAMBLES - 1, 0.975) / ndtri(0.975))
_JACKKNIFE = _STUDENT**2 * (1 - 1 / SCRAMBLES)

# Controls are dropped if they make the error this many times as large. With a bare comparison,
# they would be dropped whenever a sample happened to lack its rare large values.
_HARM = 1.5

LEAST_SAMPLE_SIZE = 50.0
"""The least effective sample size for a standard error to be believed. Sobol points with their
controls leave an error that rests on rare paths. benchmarks/coverage.py tests the value."""

# Even above that, such an error is too small, as the scrambles' means are far from normal. So it is
# widened: twice at this sample size, and by a twentieth at eight times as many. The likelihood
# ratios of importance-sampled paths have heavier tails, and are widened at any sample size.
_DOUBLING_SAMPLE_SIZE, _DRIFT_DOUBLING_SAMPLE_SIZE, _DRIFT_WIDENING = 80.0, 200.0, 1.15
# In a run of fewer samples than this, so many are not rare, and less widening is needed.
_SMALL_RUN = 2048


class Means(NamedTuple):
    means: Floats
    errors: Floats
    replicates: Floats
    """Of shape (options, scrambles): the price with each scramble left out, if they are kept."""


def controlled(summary: Summary) -> Means:
    """Each scramble is corrected with slopes fitted on all the others, which adds no bias.

    The controls are the common summands. The bias takes the price's slopes, and so sees any error
    that the grid leaves in the controls' means as the price has it.
    """
    return means_of(summary, FITTED)


def controlled_if_better(summary: Summary) -> Means:
    """Far out, the slopes are fitted to a few paths, and their noise can dwarf the price."""
    price, spread = summary.means[..., PRICE], summary.spreads[..., PRICE]
    helps = (spread[:, FITTED] < _HARM**2 * spread[:, UNFITTED]) & (price[:, FITTED] > 0)
    corrected = controlled(summary)
    rest = (~helps).nonzero()[0]
    if len(rest):
        for column, values in zip(corrected, means_of(summary, UNFITTED, rest), strict=True):
            column[rest] = values
    return corrected


def means_of(summary: Summary, kind: int, options: Integers | slice = slice(None)) -> Means:
    means = summary.means[options, kind]
    errors = np.sqrt(summary.spreads[options, kind] * _JACKKNIFE)
    return Means(means.copy("K"), errors, summary.replicates[options, kind].copy())


def jackknife_error(replicates: Floats) -> Floats:
    spread = replicates - replicates.sum(axis=-1, keepdims=True) / SCRAMBLES
    return np.asarray(np.sqrt((spread * spread).sum(axis=-1) * _JACKKNIFE))


def widening(sample_size: Floats, samples: Floats, has_drift: bool = False) -> Floats:
    ratio = (_DRIFT_DOUBLING_SAMPLE_SIZE if has_drift else _DOUBLING_SAMPLE_SIZE) / sample_size
    if has_drift:
        return np.asarray(_DRIFT_WIDENING + ratio * np.sqrt(ratio))
    return np.asarray(1 + ratio * np.sqrt(ratio) * np.minimum(samples / _SMALL_RUN, 1) ** 2)
