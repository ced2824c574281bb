"""Whole paths, for exotics and hedging studies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.fft import next_fast_len

from cpu_fallback.inputs import ORTHOGONAL_STREAM, PATH_STREAM, Array, Floats
from cpu_fallback.threads import ranges
from gpu_rbergomi.backends import Backend
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.model import RoughBergomi, checked_model
from gpu_rbergomi.rules import checked_count, checked_number
from gpu_rbergomi.settings import DEFAULT_SEED, MOST_PATHS, MOST_STEPS, Settings
from gpu_rbergomi.weights import residual_weight, weights

_MOST_POINTS = 2**29  # in each of the three arrays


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
    threads: int | None = None,
) -> Paths:
    """Paths of the paper's hybrid scheme. On a GPU they are CuPy arrays, and stay there.

    >>> simulate(RoughBergomi(0.07, 1.9, -0.9, 0.04), maturity=1, steps=12, paths=5).price.shape
    (5, 13)
    """
    options: dict[str, Any] = {"backend": backend, "dtype": dtype, "threads": threads}
    return next(
        simulate_batches(
            model, maturity, paths=paths, batch=paths, steps=steps, seed=seed, **options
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
    threads: int | None = None,
) -> Iterator[Paths]:
    """The paths of `simulate`, `batch` at a time."""
    model, maturity = checked_model(model), checked_number("maturity", maturity)
    count, size = (
        checked_count(name, n, 1, MOST_PATHS) for name, n in (("paths", paths), ("batch", batch))
    )
    steps = checked_count("steps", steps, 1, MOST_STEPS)
    settings = Settings.build(steps=steps, seed=seed, backend=backend, dtype=dtype, threads=threads)
    if min(count, size) * steps > _MOST_POINTS:
        raise InputError(
            f"{min(count, size):,} paths of {steps:,} steps are more than {_MOST_POINTS:,} points "
            "at once. Use simulate_batches with a smaller batch."
        )
    return (_simulate(model, maturity, samples, settings) for samples in ranges(0, count, size))


def _simulate(model: RoughBergomi, maturity: float, samples: range, settings: Settings) -> Paths:
    backend, steps, dtype = settings.backend, settings.first_steps, settings.dtype
    xp, time, dt = backend.xp, np.linspace(0, maturity, steps + 1), maturity / steps
    size = next_fast_len(2 * steps, real=True)  # any shorter than twice, and the path would wrap
    scale, curve = dt**model.hurst, model.curve
    spectrum = np.fft.rfft(scale * weights(model.hurst, steps), size)
    spectrum = xp.asarray(spectrum.astype(np.result_type(np.dtype(dtype), 1j)))
    levels = np.append(curve.step_averages(maturity, steps), curve(maturity))
    drift = xp.asarray(np.log(levels) - model.eta**2 / 2 * time ** (2 * model.hurst), dtype)
    found = Paths(time, *(xp.empty((len(samples), steps + 1), dtype) for _ in range(3)))

    def fill(tile: slice) -> None:
        volterra, variance, price = (array[tile] for array in found[1:])
        z, u = backend.normals(settings.seed, PATH_STREAM, samples[tile], steps, dtype)
        # NumPy is slow if it has to pad, and works in float64 unless it has to normalise.
        padded = xp.zeros((len(z), size), dtype)
        padded[:, :steps] = z
        transformed = xp.fft.rfft(padded, norm="ortho") * spectrum
        convolved = xp.fft.irfft(transformed, size, norm="ortho")[:, :steps]
        volterra[:, 0], volterra[:, 1:] = 0, convolved + scale * residual_weight(model.hurst) * u
        xp.exp(model.eta * volterra + drift, out=variance)

        other = backend.normals(settings.seed, ORTHOGONAL_STREAM, samples[tile], steps, dtype)[0]
        noise = model.rho * z + (1 - model.rho**2) ** 0.5 * other
        vol = xp.sqrt(variance[:, :-1] * dt)
        price[:, 0], price[:, 1:] = 1, xp.exp(xp.cumsum(vol * (noise - vol / 2), axis=1))

    backend.in_tiles(fill, len(samples), size, settings.threads)
    return found
