"""What `price_exotic` and a plan give back."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.results import WithGreeks
from gpu_rbergomi.pricing.estimate import SUFFIXES, Estimate
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.products.status import STATUS_DTYPE


@dataclass(frozen=True, kw_only=True, eq=False)
class ExoticResult(WithGreeks):
    """Every array has an entry for each product, or no axis if one product was given alone. Several
    models add an axis before that."""

    price: Floats
    """For a Bermudan it is a lower bound, and for a note that its issuer may call an upper one."""
    price_stderr: Floats
    price_bias: Floats
    """The estimated size of the grid's bias."""
    status: NDArray[np.str_]
    paths_by_product: Integers
    steps_by_product: Integers
    greeks: Mapping[str, Floats]
    """Empty unless asked for. Each is an attribute too: `delta`, `gamma`, `vega` and
    `hedge_delta`, and each with `_stderr` or `_bias` after it. On a basket these have a last axis
    for the `assets`, and there is `d_correlation` too."""
    bounds: Mapping[str, Floats]
    """Likewise `upper_bound`, which is NaN for all but Bermudans."""
    backend: str
    dtype: str
    seed: int
    seconds: float
    assets: tuple[str, ...] = ()
    """Those of the basket, if there is one."""

    @property
    def paths(self) -> int:
        """The most that any product used. Both halves of a pair count."""
        return int(self.paths_by_product.max(initial=0))

    @property
    def steps(self) -> int:
        """The most cells that any product used, on its finest grid."""
        return int(self.steps_by_product.max(initial=0))

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every array, flattened. Each asset's Greeks are columns such as `delta_SPX`."""
        columns = {n: getattr(self, n) for n in ("price", "price_stderr", "price_bias", "status")}
        columns |= {"paths": self.paths_by_product, "steps": self.steps_by_product}
        for name in (name for name in self.greeks if name + SUFFIXES[1] in self.greeks):
            by_suffix = {end: self.greeks[name + end] for end in SUFFIXES}
            if by_suffix[""].ndim == self.price.ndim:
                columns |= {name + end: values for end, values in by_suffix.items()}
                continue
            for place, asset in enumerate(self.assets):
                columns |= {
                    f"{name}_{asset}{end}": each[..., place] for end, each in by_suffix.items()
                }
        return {name: each.ravel() for name, each in {**columns, **self.bounds}.items()}


class Tally:
    """A result as it is filled in, with a row for each holding."""

    def __init__(self, count: int, assets: Sequence[str]) -> None:
        self.assets = tuple(assets)
        self._started = time.perf_counter()
        self.price, self.status = Estimate.zeros(count), np.zeros(count, STATUS_DTYPE)
        self.paths, self.steps = np.zeros((2, count), np.int64)
        self.greeks: dict[str, Estimate] = {}
        self.bounds: dict[str, Estimate] = {}

    def note(self, places: Integers, value: Estimate, status: Any, paths: int, steps: int) -> None:
        self.price.parts[places], self.status[places] = value.parts, status
        self.paths[places], self.steps[places] = paths, steps

    def result(self, shape: tuple[int, ...], job: Job) -> ExoticResult:
        def shaped(estimates: Mapping[str, Estimate]) -> dict[str, Any]:
            return {
                key: each.reshape(shape + each.shape[1:])
                for name, estimate in estimates.items()
                for key, each in estimate.named(name).items()
            }

        return ExoticResult(
            **shaped({"price": self.price}),
            status=self.status.reshape(shape),
            paths_by_product=self.paths.reshape(shape),
            steps_by_product=self.steps.reshape(shape),
            greeks=shaped(self.greeks),
            bounds=shaped(self.bounds),
            backend=job.engine.hardware.backend_name,
            dtype=job.method.dtype,
            seed=job.method.seed,
            seconds=time.perf_counter() - self._started,
            assets=self.assets,
        )
