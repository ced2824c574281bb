"""Whole paths, for exotics and hedging studies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cpu_fallback.inputs import ORTHOGONAL_STREAM, PATH_STREAM, Array, Floats
from gpu_rbergomi.backends import Backend
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.model import RoughBergomi, checked_model
from gpu_rbergomi.rules import checked_count, checked_number
from gpu_rbergomi.settings import DEFAULT_SEED, MOST_PATHS, Settings
from gpu_rbergomi.weights import residual_weight, weights

_MOST_POINTS = 2**29  # in one array; making it takes about twenty times its size


class Paths(NamedTuple):
    """Independent paths, a row each. All but `time` are the back end's own arrays."""

    time: Floats
    """The steps + 1 points of the grid."""
    volterra: Array
    variance: Array
    price: Array
    """The forward to the maturity, which starts at 1."""

    def on_host(self, count: int | None = None) -> "Paths":
        """The first `count` paths, or all, in NumPy."""
        arrays = (array[:count] for array in self[1:])
        return Paths(self.time, *(a if isinstance(a, np.ndarray) else a.get() for a in arrays))


def simulate(
    model: RoughBergomi,
    maturity: float,
    *,
    paths: float,
    steps: int = 312,
    seed: int = DEFAULT_SEED,
    backend: str | Backend = "auto",
    dtype: DTypeLike | None = None,
) -> Paths:
    """Paths of the paper's hybrid scheme. On a GPU they are CuPy arrays, and stay there.

    >>> simulate(RoughBergomi(0.07, 1.9, -0.9, 0.04), maturity=1, steps=12, paths=5).price.shape
    (5, 13)
    """
    return next(
        simulate_batches(
            model,
            maturity,
            paths=paths,
            batch=paths,
            steps=steps,
            seed=seed,
            backend=backend,
            dtype=dtype,
        )
    )


def simulate_batches(
    model: RoughBergomi,
    maturity: float,
    *,
    paths: float,
    batch: float = 2**13,
    steps: int = 312,
    seed: int = DEFAULT_SEED,
    backend: str | Backend = "auto",
    dtype: DTypeLike | None = None,
) -> Iterator[Paths]:
    """The paths of `simulate`, `batch` at a time."""
    model, maturity = checked_model(model), checked_number("maturity", maturity)
    count, size = (
        checked_count(name, n, 1, MOST_PATHS) for name, n in (("paths", paths), ("batch", batch))
    )
    settings = Settings.build(
        steps=checked_count("steps", steps, 1, 2**16), seed=seed, backend=backend, dtype=dtype
    )
    if min(count, size) * settings.first_steps > _MOST_POINTS:
        raise InputError(
            f"{min(count, size):,} paths of {steps:,} steps are more than {_MOST_POINTS:,} points "
            "at once. Use simulate_batches with a smaller batch."
        )
    ranges = (range(first, min(first + size, count)) for first in range(0, count, size))
    return (_simulate(model, maturity, samples, settings) for samples in ranges)


def _simulate(model: RoughBergomi, maturity: float, samples: range, settings: Settings) -> Paths:
    backend, steps, dtype = settings.backend, settings.first_steps, settings.dtype
    xp, time, dt = backend.xp, np.linspace(0, maturity, steps + 1), maturity / steps
    z, u = backend.normals(settings.seed, PATH_STREAM, samples, steps, dtype)
    size = 1 << (2 * steps - 1).bit_length()  # any shorter than twice, and the path would wrap
    spectrum = np.fft.rfft(weights(model.hurst, steps), size).astype(
        np.result_type(np.dtype(dtype), 1j)
    )
    volterra = xp.zeros((len(samples), steps + 1), dtype)
    volterra[:, 1:] = xp.fft.irfft(xp.fft.rfft(z, size) * xp.asarray(spectrum), size)[:, :steps]
    volterra[:, 1:] += residual_weight(model.hurst) * u
    volterra *= dt**model.hurst

    curve = model.curve
    levels = np.append(curve.step_averages(maturity, steps), curve(maturity))
    drift = np.log(levels) - model.eta**2 / 2 * time ** (2 * model.hurst)
    variance = xp.exp(model.eta * volterra + xp.asarray(drift, dtype))

    orthogonal = backend.normals(settings.seed, ORTHOGONAL_STREAM, samples, steps, dtype)[0]
    noise = model.rho * z + (1 - model.rho**2) ** 0.5 * orthogonal
    step_variance = variance[:, :-1] * dt
    log_price = xp.zeros_like(volterra)
    log_price[:, 1:] = xp.cumsum(xp.sqrt(step_variance) * noise - step_variance / 2, axis=1)
    return Paths(time, volterra, variance, xp.exp(log_price))
