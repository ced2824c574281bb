"""The Volterra kernel, averaged over steps of length 1."""

import numpy as np

from gpu_rbergomi.arrays import Floats


def weights(hurst: float, steps: int) -> Floats:
    """The average of the kernel √(2H) t^(H − ½) over [j, j + 1], for each j below `steps`.

    These are the paper's b_k^α, in a form that does not divide by α, which is 0 at H = ½.
    """
    power, j = hurst + 0.5, np.arange(1.0, steps)
    differences = j**power * np.expm1(power * np.log1p(1 / j))  # (j + 1)^power − j^power
    return np.asarray(np.sqrt(2 * hurst) / power * np.concatenate([[1.0], differences]))


def cell_weights(hurst: float | Floats, steps: int) -> Floats:
    """The average of `weights` as time runs through a step: the second differences of the kernel's
    second integral. A column of Hurst exponents gives a row for each."""
    power, j = hurst + 1.5, np.arange(1.0, steps)
    with np.errstate(divide="ignore"):
        up, down = np.expm1(power * np.log1p(1 / j)), np.expm1(power * np.log1p(-1 / j))
    differences = np.insert(j**power * (up + down), 0, 1.0, axis=-1)
    return np.asarray(np.sqrt(2 * hurst) / (power * (power - 1)) * differences)


def residual_weight(hurst: float) -> float:
    """√(1 − weights[0]²): what the nearest step adds beyond its Brownian increment."""
    return (0.5 - hurst) / (0.5 + hurst)
