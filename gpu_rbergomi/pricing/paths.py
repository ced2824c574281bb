"""Whole paths, for exotics and hedging studies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpu_rbergomi.arrays import Array, Floats, Precision, ranges
from gpu_rbergomi.backends import Backend, translated
from gpu_rbergomi.backends.array_paths import Volterra, vol_factors
from gpu_rbergomi.backends.types import ORTHOGONAL_STREAM, PATH_STREAM
from gpu_rbergomi.engine.hardware import Machine
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.models.rough_bergomi import RoughBergomi, checked_model
from gpu_rbergomi.pricing.settings import (
    DEFAULT_SEED,
    MOST_PATHS,
    MOST_STEPS,
    checked_dtype,
    checked_seed,
    open_machine,
)
from gpu_rbergomi.rules import checked_count, checked_number
from gpu_rbergomi.schemes.base import Scenario
from gpu_rbergomi.schemes.discretisation import discretise_path
from gpu_rbergomi.schemes.hybrid import HYBRID

_MOST_POINTS = 2**29  # in each of the three arrays


class Paths(NamedTuple):
    """Independent paths, a row each. All but `time` are the back end's own arrays."""

    time: Floats
    """The steps + 1 points of the grid."""
    volterra: Array
    variance: Array
    price: Array
    """The forward to the maturity, which starts at 1."""

    @translated()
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
    seed, precision = checked_seed(seed), checked_dtype(dtype)
    machine, scenario = open_machine(backend, None, threads), Scenario(model, maturity)
    if min(count, size) * steps > _MOST_POINTS:
        raise InputError(
            f"{min(count, size):,} paths of {steps:,} steps are more than {_MOST_POINTS:,} points "
            "at once. Use simulate_batches with a smaller batch."
        )
    batches = ranges(0, count, size)
    return (_simulate(scenario, steps, samples, seed, precision, machine) for samples in batches)


@translated()
def _simulate(
    scenario: Scenario, steps: int, samples: range, seed: int, dtype: Precision, machine: Machine
) -> Paths:
    """The normals, Y and √(V dt) are those that a price is made from."""
    (model, maturity, _), backend, xp = scenario, machine.backend, machine.backend.xp
    process, grid = discretise_path(scenario, HYBRID, steps)
    convolve, dt = Volterra(process, grid.steps, dtype, xp), maturity / steps
    time = np.linspace(0, maturity, grid.steps)
    found = Paths(time, *(xp.empty((len(samples), grid.steps), dtype) for _ in range(3)))

    def fill(tile: slice) -> None:
        z, u = backend.normals(seed, PATH_STREAM, samples[tile], grid.steps, dtype)
        on_unit_steps = convolve(z, u)
        levels, vol = vol_factors(grid, 0, on_unit_steps, xp)
        vol *= levels
        xp.multiply(on_unit_steps, dt**model.hurst, out=found.volterra[tile])
        xp.multiply(vol, vol / dt, out=found.variance[tile])

        orthogonal, _ = backend.normals(seed, ORTHOGONAL_STREAM, samples[tile], steps, dtype)
        noise = model.rho * z[:, :steps] + (1 - model.rho**2) ** 0.5 * orthogonal
        vol, price = vol[:, :steps], found.price[tile]
        price[:, 0], price[:, 1:] = 1, xp.exp(xp.cumsum(vol * (noise - vol / 2), axis=1))

    backend.in_tiles(fill, len(samples), convolve.size, machine.threads)
    return found
