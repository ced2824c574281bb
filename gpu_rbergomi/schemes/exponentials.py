"""The scheme's weights as a short sum of exponentials, which makes the convolution a recursion.

The kernel's own mixture has about a hundred terms that are exact to rounding. Balanced
truncation then keeps the few combinations that matter over the length of the grid. It gives what
the SVD of the weights' Hankel matrix gives, at a cost that does not grow with the grid, and its
decays always lie in (0, 1].
"""

from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers, Precision
from gpu_rbergomi.backends.types import Exponentials
from gpu_rbergomi.models.kernels import PowerKernel
from gpu_rbergomi.schemes.weights import cell_weights, kernel_weights

# The error allowed in the Volterra process, as a share of its standard deviation.
TOLERANCE = {"float32": 2e-6, "float64": 1e-10}
_HURST_CELLS, _MOST_FACTORS = 200, 40
_SPACING = 0.35  # of the nodes in ln x


class _Kernel(NamedTuple):
    hurst: float
    steps: int
    by_cells: bool


def fit_exponentials(
    hurst: float, steps: int, dtype: Precision, by_cells: bool = False
) -> Exponentials:
    """The fewest exponentials that reproduce the weights after the first to `TOLERANCE`."""
    hursts = np.array([hurst], np.float64)
    return fit_each(hursts, kernel_weights(hursts[:, None], steps, by_cells), dtype, by_cells)[0]


def fit_each(
    hursts: Floats, weights: Floats, dtype: Precision, by_cells: bool
) -> list[Exponentials]:
    """The same for each row of the weights. No fit depends on the others, to the last bit."""
    if (steps := weights.shape[1]) == 1:
        return [Exponentials(np.empty(0), np.empty(0))] * len(hursts)
    # The process has variance steps^(2H), and its error has the variance Σ misfit².
    allowed = TOLERANCE[dtype] * np.exp(hursts * np.log(steps))
    lags, emphasis = _sampled_lags(steps)
    wanted = emphasis * weights.take(1 + lags, axis=1)
    # The best decays hardly move with H, so a sweep of many models shares a few sets of them.
    # Float64 is so exacting that the small difference would cost it factors.
    middles = (np.floor(hursts * _HURST_CELLS) + 0.5) / _HURST_CELLS
    nearby = np.where(hursts < 0.5, middles, hursts) if dtype == "float32" else hursts
    fits: list[Exponentials] = []
    for hurst, neighbours in groupby(nearby.tolist()):
        rows = slice(len(fits), len(fits) + len(list(neighbours)))
        fits += _fit_loadings(_Kernel(hurst, steps, by_cells), dtype, wanted[rows], allowed[rows])
    return fits


def _fit_loadings(
    kernel: _Kernel, dtype: Precision, wanted: Floats, allowed: Floats
) -> list[Exponentials]:
    """The products are stacks of single rows, which BLAS takes one by one."""
    fits: dict[int, Exponentials] = {}
    for count in range(_fewest(kernel, dtype), _MOST_FACTORS):
        decays, powers, basis, inverse = _decays(kernel, dtype, count)
        # The loadings are fitted after the decays are rounded, and so make up for the rounding.
        loadings = (wanted[:, None] @ basis @ inverse.T).astype(dtype).astype(np.float64)
        misfits = (loadings @ powers.T)[:, 0] - wanted
        for row in ((misfits * misfits).sum(axis=1) <= allowed * allowed).nonzero()[0].tolist():
            if row not in fits:
                fits[row] = Exponentials(decays, loadings[row, 0])
        if len(fits) == len(wanted):
            return [fits[row] for row in range(len(fits))]
    raise ArithmeticError(
        f"no sum of exponentials fits hurst {kernel.hurst:g} on {kernel.steps} steps: "
        "use convolution='fft'"
    )


@lru_cache(maxsize=64)
def _sampled_lags(steps: int) -> tuple[Integers, Floats]:
    """Distant weights vary slowly, so a few of them can each stand for their neighbours."""
    lags = np.unique(np.geomspace(1, steps - 1, 150).round().astype(np.int64)) - 1
    return lags, np.sqrt(np.gradient(lags)) if len(lags) > 1 else np.ones(1)


@lru_cache(maxsize=512)
def _fewest(kernel: _Kernel, dtype: Precision) -> int:
    """A count that is never too many."""
    strengths = _balance(kernel)[1]
    hurst, steps, _ = kernel
    return max(int((strengths > 3 * TOLERANCE[dtype] * steps ** (hurst + 0.5)).sum()), 1)


@lru_cache(maxsize=2048)
def _decays(kernel: _Kernel, dtype: Precision, count: int) -> tuple[Floats, ...]:
    """The best `count` decays, their powers at the lags, and the two factors of a pseudoinverse.

    The factors are kept apart, as their product would lose the digits that float64 needs.
    """
    rates, _, directions = _balance(kernel)
    kept = directions[:, :count]
    losses = np.linalg.eigvalsh(kept.T @ (-np.expm1(-rates)[:, None] * kept))
    decays = np.unique(np.clip(1 - losses, 1e-9, 1).astype(dtype)).astype(np.float64)
    lags, emphasis = _sampled_lags(kernel.steps)
    powers = emphasis[:, None] * np.exp(lags[:, None] * np.log(decays))
    left, singular, right = np.linalg.svd(powers, full_matrices=False)
    strong = singular > 1e-14 * singular[0]
    return decays, powers, left[:, strong], right[strong].T / singular[strong]


@lru_cache(maxsize=512)
def _balance(kernel: _Kernel) -> tuple[Floats, Floats, Floats]:
    """The mixture's rates, and the leading eigenvalues and vectors of its Gramian on the grid."""
    from scipy.linalg.lapack import dpstrf  # slow to import, and the FFT has no need of it

    rates, masses = _mixture(*kernel)
    amplitudes, total_rates = np.sqrt(masses), rates[:, None] + rates
    over_grid = np.expm1(-(kernel.steps - 1) * total_rates) / np.expm1(-total_rates)
    # Its rank is low, so the SVD of a pivoted Cholesky factor is the quick way. It also leaves
    # OpenBLAS's threads asleep: after `eigh` they spin for 0.1 s on the cores that simulate.
    triangle, pivots, rank, _ = dpstrf(np.outer(amplitudes, amplitudes) * over_grid, lower=1)
    factor = np.tril(triangle)[np.argsort(pivots), :rank]
    directions, roots, _ = np.linalg.svd(factor, full_matrices=False)
    return rates, roots * roots, directions


def _mixture(hurst: float, steps: int, by_cells: bool) -> tuple[Floats, Floats]:
    """Rates and masses with weights[1 + j] = Σ masses · exp(−rates · j)."""
    rates, masses = PowerKernel(hurst).mixture(1e-6 / steps, 35.0, _SPACING)
    if not by_cells:  # each exponential is averaged over [1, 2], the step of weights[1]
        return rates, masses * np.exp(-rates) * -np.expm1(-rates) / rates
    # By cells the average reaches back to lag 0. So the rates beyond the last node count too, but
    # only in weights[1], and that node takes them.
    masses *= (np.expm1(-rates) / rates) ** 2
    masses[-1] += max(cell_weights(hurst, 2)[1] - masses.sum(), 0)
    return rates, masses
