"""A call's options as a `Job`: what accuracy is wanted, by what method, and what is to run it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import DTypeLike

from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.backends.selection import Devices, select_backend
from gpu_rbergomi.backends.threads import usable_cores
from gpu_rbergomi.backends.workload import Convolution
from gpu_rbergomi.common.arrays import Precision
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import MOST_PATHS, checked_option, checked_options
from gpu_rbergomi.common.rules import checked_choice, checked_count
from gpu_rbergomi.common.wording import named
from gpu_rbergomi.engine.cluster import Cluster
from gpu_rbergomi.engine.hardware import Hardware, Machine
from gpu_rbergomi.engine.pricer import Accuracy
from gpu_rbergomi.engine.run import Engine, Progress
from gpu_rbergomi.engine.saved_work import Folder, checkpoint_in
from gpu_rbergomi.estimators.table import ESTIMATORS
from gpu_rbergomi.schemes.extrapolation import FEWEST_STEPS

DEFAULT_TOL, DEFAULT_SEED = 1e-3, 0
DEFAULT_MAX_PATHS, DEFAULT_MAX_STEPS = 2**24, 2**12
SOBOL_STARTS = {4e-3: (32, 2**10), 2e-3: (64, 2**10), 1e-3: (64, 2**11), 0: (64, 2**12)}
"""For each `tol` and above, the cells and the paths that the default estimator starts on."""
_EASY = 350  # times `tol`. Most smiles with more `difficulty` would not finish on those paths.
_MOST_CURVE_TOL = 1e-3
_CONFLICTS = {
    ("paths", "tol"): "the first fixes the work, and the second chooses it",
    ("paths", "price_tol"): "the first fixes the work, and the second chooses it",
    ("paths", "max_paths"): "the first fixes the work, and the second caps what a tolerance takes",
    ("steps", "max_steps"): "the first fixes the grid, and the second caps its refinement",
}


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


class Job(NamedTuple):
    accuracy: Accuracy
    method: Method
    engine: Engine

    @property
    def origin(self) -> tuple[str, int]:
        """The back end and the seed."""
        return self.engine.hardware.backend_name, self.method.seed


def open_job(
    progress: Progress | None = None,
    path_unit: int | None = None,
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
    checkpoint: Folder = None,
) -> Job:
    """From the keywords of `price`. `path_unit` is for a product with an estimator of its own."""
    chosen = ESTIMATORS[checked_choice(named("estimator"), estimator, ESTIMATORS)]
    unit = path_unit or chosen.path_unit
    given = checked_options(paths=paths, tol=tol, price_tol=price_tol, max_paths=max_paths)
    asked = _asked(given | checked_options(steps=steps, max_steps=max_steps))
    checked_count(named("max_paths"), asked["max_paths"], unit, MOST_PATHS)
    given = {"dtype": checked_dtype(dtype), "seed": checked_option("seed", seed)}
    convolution = checked_option("convolution", convolution)
    cores = checked_threads(threads)
    hardware: Hardware
    if executor is None:
        hardware = Machine(select_backend(backend, devices), cores)
    else:
        hardware = Cluster(executor, backend, devices, 1 if threads is None else cores)
    given["convolution"] = hardware.default_convolution if convolution == "auto" else convolution
    first, finest = _first_and_finest_steps(asked)
    # With `steps`, the paper's estimators give the same vols for a seed in every release.
    more: dict[str, Any] = {"options_finish_alone": chosen.quasi_random or steps is None}
    if tol := asked["tol"]:
        more["curve_tol"] = min(tol / 4, _MOST_CURVE_TOL)
    if tol and chosen.quasi_random:
        cells, more["first_paths"] = next(v for k, v in SOBOL_STARTS.items() if tol >= k)
        first = asked["steps"] or cells
        more["easy_up_to"] = _EASY * tol
    accuracy = Accuracy.of(asked, unit, first, finest, **more)
    engine = Engine(hardware, progress, checkpoint_in(checkpoint))
    return Job(accuracy, Method(estimator, steps is None, **given), engine)


def _asked(given: dict[str, Any]) -> dict[str, Any]:
    """With the defaults."""
    for pair, why in _CONFLICTS.items():
        if given.keys() >= set(pair):
            both = " and ".join(f"{named(name)} ({given[name]:.10g})" for name in pair)
            raise InputError(f"{both} were both given, but only one may be: {why}.")
    defaults = {"max_paths": DEFAULT_MAX_PATHS, "max_steps": DEFAULT_MAX_STEPS}
    tol = None if "paths" in given else DEFAULT_TOL
    return {"paths": None, "tol": tol, "price_tol": None, "steps": None} | defaults | given


def _first_and_finest_steps(asked: dict[str, Any]) -> tuple[int, int]:
    if asked["steps"]:
        return asked["steps"], asked["steps"]
    finest = 1 << asked["max_steps"].bit_length() - 1
    # With `paths`, the grid is refined about as fast as the noise falls.
    near_root_of_paths = 1 << (asked["paths"] or 0).bit_length() // 2
    return min(max(near_root_of_paths // 2, FEWEST_STEPS), finest), finest


def checked_threads(threads: int | None) -> int:
    return usable_cores() if threads is None else int(checked_option("threads", threads))


def checked_dtype(dtype: DTypeLike | None) -> Precision:
    if dtype is None or (isinstance(dtype, str) and dtype == "auto"):
        return "float32"
    with suppress(TypeError):
        dtype = np.dtype(dtype).name
    return cast(Precision, checked_option("dtype", str(dtype)))
