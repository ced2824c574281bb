"""The vol of a step for the models that are not rough Bergomi, in NumPy. The twin of shapes.h."""

import numpy as np

from cpu_fallback.volterra import exponential
from gpu_rbergomi.backends.types import MIXTURE, UNEVEN_LOGNORMAL, Shape
from gpu_rbergomi.common.arrays import Array


def step_terms(
    shape: Shape, constants: Array, levels: Array, variances: Array, volterra: Array, z: Array
) -> list[Array]:
    """What each step of one leg adds to each integral. `constants` has them in its first axis. All
    broadcast together, and have one dtype."""
    if shape.form == MIXTURE:
        mean, slope, hidden = _mixture(np.split(constants, shape.size), variances, volterra)
    elif shape.form == UNEVEN_LOGNORMAL:
        scale, damping, own, left = constants
        factor = np.exp(np.clip(scale * volterra, -40, 40))
        mean, slope, hidden = damping * factor, damping * own * factor, left * factor * factor
    else:
        parts = np.split(constants, [shape.size, 2 * shape.size - 1])
        mean, slope, hidden = (_horner(each, volterra) for each in parts)
    vol, slope, hidden = levels * mean, levels * slope, levels * (levels * np.maximum(hidden, 0))
    squared = slope * slope
    last = squared * (z - 2 * constants[2]) if shape.form == UNEVEN_LOGNORMAL else vol
    return [vol * z - slope, vol * vol + squared, hidden, squared * slope, last]


def _mixture(rows: list[Array], variances: Array, volterra: Array) -> tuple[Array, Array, Array]:
    terms = [(row, exponential(row[0] * volterra + (row[1] * variances + row[2]))) for row in rows]
    mean: Array = 0
    slope: Array = 0
    for node in range(4, len(rows[0])):
        root = np.sqrt(sum(row[node] * term for row, term in terms) + 1e-30)
        mean = mean + root
        slope = slope + sum(row[node] * row[3] * term for row, term in terms) / root
    return mean, slope, sum(term for _, term in terms) - mean * mean - slope * slope


def _horner(coefficients: Array, x: Array) -> Array:
    total = np.zeros_like(x)
    for coefficient in coefficients[::-1]:
        total *= x
        total += coefficient
    return total
