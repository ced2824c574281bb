"""The options of a call, checked and sorted into three: what accuracy is wanted, by what method,
and on what hardware."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import DTypeLike

from gpu_rbergomi.arrays import Precision
from gpu_rbergomi.backends import Backend, Devices, select_backend
from gpu_rbergomi.backends.machine import usable_cores
from gpu_rbergomi.backends.types import Convolution
from gpu_rbergomi.engine.accuracy import Accuracy, Request
from gpu_rbergomi.engine.cluster import Cluster
from gpu_rbergomi.engine.hardware import Hardware, Machine
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.estimators import ESTIMATORS
from gpu_rbergomi.rules import checked_choice, checked_count, checked_number
from gpu_rbergomi.schemes.extrapolation import FEWEST_STEPS
from gpu_rbergomi.wording import named

DEFAULT_TOL = 1e-3
DEFAULT_SEED = 0
DEFAULT_MAX_PATHS = 2**24
DEFAULT_MAX_STEPS = 2**12
MOST_PATHS = 10**11  # a scramble has 2^32 points
MOST_STEPS = 2**16

FIRST_SOBOL_EFFORT = {4e-3: (32, 2**10), 2e-3: (64, 2**10), 1e-3: (64, 2**11), 0: (64, 2**12)}
"""For each `tol` and above, the cells and the paths that the default estimator starts on."""
_QUIET = 350  # times `tol`. Most smiles with more `unrest` would not finish on those paths.
_MOST_CURVE_TOL = 1e-3


@dataclass(frozen=True)
class Method:
    """How paths are simulated, and turned into a price."""

    estimator: str
    continuous: bool
    """Whether to extrapolate to continuous time, or price the hybrid scheme on one grid."""
    convolution: Convolution
    dtype: Precision
    seed: int

    def reseeded(self, offset: int) -> Self:
        """The same method on other random numbers."""
        return replace(self, seed=(self.seed + offset) % 2**64)


class Settings(NamedTuple):
    accuracy: Accuracy
    method: Method
    hardware: Hardware


def checked_settings(
    *,
    paths: float | None = None,
    tol: float | None = None,
    price_tol: float | None = None,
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
    executor: Any = None,
) -> Settings:
    """From the keywords of `price`."""
    terms = ESTIMATORS[checked_choice("estimator", estimator, ESTIMATORS)]
    unit = terms.path_unit
    request = checked_request(paths, tol, max_paths, steps, max_steps, price_tol, path_unit=unit)
    convolution = checked_choice("convolution", convolution, ["auto", "fft", "recursive"])
    dtype, seed = checked_dtype(dtype), checked_seed(seed)
    hardware = open_hardware(backend, devices, threads, executor)
    chosen = hardware.default_convolution if convolution == "auto" else convolution
    method = Method(estimator, steps is None, cast(Convolution, chosen), dtype, seed)
    first_steps, finest = _steps_for(request)
    # With `steps`, the paper's estimators give the same vols for a seed in every release.
    more: dict[str, Any] = {"options_finish_alone": terms.quasi_random or method.continuous}
    if request.tol:
        more["curve_tol"] = min(request.tol / 4, _MOST_CURVE_TOL)
    if request.tol and terms.quasi_random:
        cells, more["first_paths"] = next(
            v for k, v in FIRST_SOBOL_EFFORT.items() if request.tol >= k
        )
        first_steps, more["quiet_up_to"] = request.steps or cells, _QUIET * request.tol
    accuracy = accuracy_for(request, unit, first_steps, finest, **more)
    return Settings(accuracy, method, hardware)


def checked_request(
    paths: float | None,
    tol: float | None,
    max_paths: float | None,
    steps: int | None = None,
    max_steps: int | None = None,
    price_tol: float | None = None,
    *,
    path_unit: int,
) -> Request:
    if paths is not None:
        for name, value in ("tol", tol), ("price_tol", price_tol), ("max_paths", max_paths):
            if value is not None:
                raise InputError(
                    f"{named('paths')} ({paths}) and {named(name)} ({value}) were both given, but "
                    f"only one may be: {named('paths')} fixes the work, and {named('tol')} chooses "
                    f"it, up to {named('max_paths')}."
                )
    elif tol is None:
        tol = DEFAULT_TOL
    if steps is not None and max_steps is not None:
        raise InputError(
            f"{named('steps')} ({steps}) and {named('max_steps')} ({max_steps}) were both given, "
            "but only one may be: the first fixes the grid, and the second caps its refinement."
        )
    return Request(
        paths=None if paths is None else checked_count(named("paths"), paths, 2, MOST_PATHS),
        tol=None if tol is None else checked_number(named("tol"), tol, "tol"),
        max_paths=_count_or(DEFAULT_MAX_PATHS, "max_paths", max_paths, path_unit, MOST_PATHS),
        steps=None if steps is None else checked_count(named("steps"), steps, 1, MOST_STEPS),
        max_steps=_count_or(
            DEFAULT_MAX_STEPS, "max_steps", max_steps, 2 * FEWEST_STEPS, MOST_STEPS
        ),
        price_tol=None
        if price_tol is None
        else checked_number(named("price_tol"), price_tol, "price_tol"),
    )


def accuracy_for(
    request: Request, path_unit: int, first_steps: int, max_steps: int, **more: Any
) -> Accuracy:
    """Paths are rounded up to a multiple of `path_unit`, and their cap down."""
    return Accuracy(
        paths=None if request.paths is None else request.paths + -request.paths % path_unit,
        tol=request.tol,
        max_paths=request.max_paths - request.max_paths % path_unit,
        first_steps=first_steps,
        max_steps=max_steps,
        request=request,
        **more,
    )


def _steps_for(request: Request) -> tuple[int, int]:
    """Of the first grid, and of the finest that is allowed."""
    if request.steps is not None:
        return request.steps, request.steps
    finest = 1 << request.max_steps.bit_length() - 1
    # With `paths`, the grid is refined about as fast as the noise falls.
    near_root_of_paths = 1 << (request.paths or 0).bit_length() // 2
    return min(max(near_root_of_paths // 2, FEWEST_STEPS), finest), finest


def open_hardware(
    backend: str | Backend, devices: Devices, threads: int | None, executor: Any
) -> Hardware:
    if executor is None:
        return open_machine(backend, devices, threads)
    return Cluster(executor, backend, devices, _threads_or(1, threads))


def open_machine(backend: str | Backend, devices: Devices, threads: int | None) -> Machine:
    return Machine(select_backend(backend, devices), _threads_or(usable_cores(), threads))


def checked_seed(seed: int) -> int:
    return checked_count("seed", seed, 0, 2**64 - 1)


def checked_dtype(dtype: DTypeLike | None) -> Precision:
    if dtype is None or (isinstance(dtype, str) and dtype == "auto"):
        return "float32"
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return cast(Precision, checked_choice("dtype", name, ["float32", "float64"]))


def _threads_or(default: int, threads: int | None) -> int:
    return _count_or(default, "threads", threads, 1, 1024)


def _count_or(default: int, name: str, value: float | None, low: int, high: int) -> int:
    return default if value is None else checked_count(named(name), value, low, high)
