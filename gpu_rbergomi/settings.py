"""How a book is priced: the options of `price`, checked and with their defaults filled in."""

from dataclasses import dataclass
from typing import Self, cast

import numpy as np
from numpy.typing import DTypeLike

from cpu_fallback.inputs import SCRAMBLES, Convolution, Precision
from cpu_fallback.machine import usable_cores
from gpu_rbergomi.backends import Backend, Devices, select_backend
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.extrapolation import FEWEST_STEPS
from gpu_rbergomi.rules import checked_choice, checked_count, checked_number

DEFAULT_TOL = 1e-3
DEFAULT_SEED = 0
DEFAULT_MAX_PATHS = 2**24
DEFAULT_MAX_STEPS = 2**12
MOST_PATHS = 10**11  # a scramble has 2^32 points
MOST_STEPS = 2**16


@dataclass(frozen=True)
class Settings:
    """Exactly one of `paths` and `tol` is set. Counts of paths are whole numbers of samples."""

    paths: int | None
    tol: float | None
    max_paths: int
    continuous: bool
    """Whether to extrapolate to continuous time, or price the hybrid scheme on one grid."""
    first_steps: int
    max_steps: int
    estimator: str
    backend: Backend
    convolution: Convolution
    dtype: Precision
    seed: int
    threads: int
    keeps_replicates: bool = False

    @classmethod
    def build(
        cls,
        *,
        paths: float | None = None,
        tol: float | None = None,
        max_paths: float | None = None,
        steps: int | None = None,
        max_steps: int | None = None,
        estimator: str = "auto",
        backend: str | Backend = "auto",
        convolution: str = "auto",
        dtype: DTypeLike | None = None,
        seed: int = DEFAULT_SEED,
        threads: int | None = None,
        devices: Devices = None,
    ) -> Self:
        if paths is not None:
            for name, value in ("tol", tol), ("max_paths", max_paths):
                if value is not None:
                    raise InputError(
                        f"paths ({paths}) and {name} ({value}) were both given, but only one "
                        "may be: paths fixes the work, and tol chooses it, up to max_paths."
                    )
        elif tol is None:
            tol = DEFAULT_TOL
        if steps is not None and max_steps is not None:
            raise InputError(
                f"steps ({steps}) and max_steps ({max_steps}) were both given, but only one may "
                "be: steps fixes the grid, and without it the grid is refined up to max_steps."
            )
        chosen_estimator = ESTIMATORS[checked_choice("estimator", estimator, ESTIMATORS)]
        unit = chosen_estimator.legs * (SCRAMBLES if chosen_estimator.quasi_random else 1)
        paths = None if paths is None else checked_count("paths", paths, 2, MOST_PATHS)
        cap = _count_or(DEFAULT_MAX_PATHS, "max_paths", max_paths, unit, MOST_PATHS)
        if steps is None:
            finest = _count_or(DEFAULT_MAX_STEPS, "max_steps", max_steps, FEWEST_STEPS, MOST_STEPS)
            finest = 1 << finest.bit_length() - 1
            # With `paths`, the grid is refined about as fast as the noise falls.
            coarsest = min(max(1 << (paths or 0).bit_length() // 2, FEWEST_STEPS), finest)
        else:
            finest = coarsest = checked_count("steps", steps, 1, MOST_STEPS)
        convolution = checked_choice("convolution", convolution, ["auto", "fft", "recursive"])
        chosen = select_backend(backend, devices)
        return cls(
            paths=None if paths is None else paths + -paths % unit,
            tol=None if tol is None else checked_number("tol", tol),
            max_paths=cap - cap % unit,
            continuous=steps is None,
            first_steps=coarsest,
            max_steps=finest,
            estimator=estimator,
            backend=chosen,
            convolution=(
                chosen.default_convolution
                if convolution == "auto"
                else cast(Convolution, convolution)
            ),
            dtype=_precision(dtype),
            seed=checked_count("seed", seed, 0, 2**64 - 1),
            threads=_count_or(usable_cores(), "threads", threads, 1, 1024),
        )


def _count_or(default: int, name: str, value: float | None, low: int, high: int) -> int:
    return default if value is None else checked_count(name, value, low, high)


def _precision(dtype: DTypeLike | None) -> Precision:
    if dtype is None or (isinstance(dtype, str) and dtype == "auto"):
        return "float32"
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return cast(Precision, checked_choice("dtype", name, ["float32", "float64"]))
