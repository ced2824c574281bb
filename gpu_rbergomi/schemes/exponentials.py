"""A power kernel's weights as a short sum of exponentials, which makes the convolution a recursion.

One set of decays serves every H, so the models of a batch share their factors and differ only in
their loadings. The decays are those of the leading subspace of the weights' Hankel matrices, for
many H side by side (Ho and Kalman's realisation).
"""

from collections.abc import Iterator

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers, Precision
from gpu_rbergomi.schemes.weights import NODES, kernel_weights

TOLERANCE = {"float32": 2e-6, "float64": 1e-10}
"""The error allowed in the Volterra process, as a share of its standard deviation."""

# Of the Hankel matrices. With more columns than float32 has, BLAS wakes its threads.
_ROWS, _COLUMNS, _EXPONENTS = 110, {"float32": 13, "float64": 26}, [6, 12, 18]
# Decays that miss by no more than this ratio are worth polishing, which often saves a factor.
_WITHIN_REACH, _ATTEMPTS = 2.0, 5


def fit_exponentials(steps: int, by_cells: bool, dtype: Precision) -> tuple[Floats, Floats]:
    """The fewest decays, and a row of loadings for each of the `NODES`, that give

    weights[1 + j] ≈ Σ loadings · decays**j.
    """
    if steps == 1:
        return np.empty(0), np.empty((len(NODES), 0))
    # The process has the variance steps^(2H), and its error has the variance Σ misfit².
    deviations = np.exp(NODES * np.log(steps))
    shifts = _sample(max(steps // 4, min(steps, _COLUMNS[dtype])), _COLUMNS[dtype])
    weights = kernel_weights(NODES, steps + shifts[-1] + 1, by_cells)[:, 1:] / deviations
    # Distant weights vary slowly, so a few of them can each stand for their neighbours.
    lags = _sample(steps - 1, _ROWS)
    emphasis = np.sqrt(np.gradient(lags)) if len(lags) > 1 else np.ones(1)
    wanted = (emphasis * weights[:, lags]).T
    for decays in _decays(weights[_EXPONENTS], lags[:, None] + shifts, emphasis):
        for attempt in range(_ATTEMPTS):
            # The loadings are fitted after the decays are rounded, and so make up for the rounding.
            rounded = np.unique(decays.clip(1e-9, 1).astype(dtype)).astype(np.float64)
            exponents = np.outer(lags.astype(float), np.log(rounded))
            powers = emphasis[:, None] * np.exp(exponents)
            loadings = np.linalg.lstsq(powers, wanted, rcond=1e-14)[0]
            misfits = wanted - powers @ loadings
            error = np.linalg.norm(misfits, axis=0).max() / TOLERANCE[dtype]
            if error <= 1:
                return rounded, loadings.T * deviations
            if error > _WITHIN_REACH and not attempt:
                break
            decays = rounded ** np.exp(_better_rates(powers, exponents, loadings, misfits))
    raise ArithmeticError(f"no sum of exponentials fits {steps} steps: use convolution='fft'")


def _better_rates(powers: Floats, exponents: Floats, loadings: Floats, misfits: Floats) -> Floats:
    """A step of Gauss and Newton in the logarithms of the rates, with the loadings projected out
    (Kaufman's form). Each H weighs as much as its misfit, as the worst of them is what counts."""
    slopes = powers * exponents
    slopes -= powers @ np.linalg.lstsq(powers, slopes, rcond=1e-14)[0]
    weighted = loadings * np.linalg.norm(misfits, axis=0)
    curvature = (slopes.T @ slopes) * (weighted @ loadings.T)
    gradient = (slopes.T @ misfits * weighted).sum(axis=1)
    return np.asarray(np.linalg.lstsq(curvature, gradient, rcond=1e-13)[0].clip(-0.5, 0.5))


def _sample(count: int, most: int) -> Integers:
    """Of the whole numbers below `count`: all the first, and then ever fewer."""
    return np.unique(np.geomspace(1, count, most).round().astype(np.int64)) - 1


def _decays(weights: Floats, lags: Integers, emphasis: Floats) -> Iterator[Floats]:
    """The best one, the best two, and so on. They are found as what a step takes off, which keeps
    the digits of the slowest."""
    hankel, later = (np.hstack(list(weights[:, at] * emphasis[:, None])) for at in (lags, lags + 1))
    left, strengths, right = np.linalg.svd(hankel, full_matrices=False)
    most = int(np.count_nonzero(strengths))
    losses = left[:, :most].T @ (hankel - later) @ right[:most].T / strengths[:most]
    for count in range(1, most + 1):
        yield 1 - np.linalg.eigvals(losses[:count, :count]).real
