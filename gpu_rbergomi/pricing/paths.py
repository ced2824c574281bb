"""Whole paths, for hedging studies and for training."""

from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpu_rbergomi.backends import Backend, translated
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.backends.dated import DatedPaths, DatedSimulation
from gpu_rbergomi.backends.selection import select_backend
from gpu_rbergomi.backends.threads import in_order
from gpu_rbergomi.backends.types import Poll
from gpu_rbergomi.common.arrays import Array, Floats, aligned_empty, ranges, slices, to_host
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import MOST_PATHS, checked_option
from gpu_rbergomi.common.rules import (
    SAME_DATE,
    checked_choice,
    checked_count,
    checked_dates,
    checked_number,
)
from gpu_rbergomi.common.wording import named
from gpu_rbergomi.engine.hardware import Machine
from gpu_rbergomi.models.volterra import Model, checked_model
from gpu_rbergomi.pricing.job import DEFAULT_SEED, checked_dtype, checked_threads
from gpu_rbergomi.products.market import Market, checked_market
from gpu_rbergomi.schemes import dated
from gpu_rbergomi.schemes.forecast import Forecaster

LEVELS = ("volterra", "variance", "price")
# Each array's name here, and in `DatedPaths`.
ARRAYS = {name: name for name in LEVELS} | {"dw1": "first", "dw2": "second"}
EXPECTED = "expected_variance"
KEPT = (*ARRAYS, EXPECTED)

_MOST_POINTS = 2**29  # in each array
_FEWEST_CELLS = 4  # between two dates


class _Levels(NamedTuple):
    time: Floats
    """0, and then the end of each step, or each date."""
    volterra: Array
    variance: Array
    price: Array
    """The spot if there is a market. If not, the forward to the last time, which starts at 1."""


class Paths(_Levels):
    """Paths, a row each. All but `time` are the back end's own arrays, or None if not kept.

    It unpacks as `time, volterra, variance, price`.
    """

    dw1: Array = None
    dw2: Array = None
    """The increments of the two independent Brownian motions, from each time to the next. W¹ drives
    the variance, and ρ W¹ + √(1 − ρ²) W² the price."""
    expected_variance: Array = None
    """E[∫ V du] from each time to the last, given the path so far."""

    @classmethod
    def of(cls, time: Floats, arrays: dict[str, Array]) -> Self:
        """From the arrays that there are, by name."""
        paths = cls(time, *map(arrays.get, LEVELS))
        vars(paths).update({name: each for name, each in arrays.items() if name not in LEVELS})
        return paths

    def arrays(self) -> dict[str, Array]:
        """Those that were kept, by name."""
        return {name: getattr(self, name) for name in KEPT if getattr(self, name) is not None}

    @translated()
    def on_host(self, count: int | None = None) -> "Paths":
        """The first `count` paths, or all, in NumPy."""
        return Paths.of(self.time, {n: to_host(a[:count]) for n, a in self.arrays().items()})


def simulate(
    model: Model,
    maturity: float | None = None,
    *,
    paths: float,
    steps: int = 312,
    dates: ArrayLike | None = None,
    market: Market | None = None,
    keep: Collection[str] | str = LEVELS,
    antithetic: bool = False,
    seed: int = DEFAULT_SEED,
    backend: str | Backend = "auto",
    dtype: DTypeLike | None = None,
    threads: int | None = None,
) -> Paths:
    """Paths of the model. On a GPU they are CuPy arrays, and stay there.

    Args:
        maturity: Gives the paper's hybrid scheme, seen at the end of each of `steps` equal steps.
        dates: In years. In place of `maturity`, they give the continuous-time model, seen on these
            dates alone. It is simulated on at least `steps` cells, and 4 between two dates.
        market: Makes `price` the spot, which grows at the rate less the dividend.
        keep: The arrays to make, of "volterra", "variance", "price", "dw1", "dw2" and
            "expected_variance".
        antithetic: Makes each odd row the mirror image of the row before it.

    >>> from gpu_rbergomi import RoughBergomi
    >>> model = RoughBergomi(0.07, 1.9, -0.9, 0.04)
    >>> simulate(model, maturity=1, steps=12, paths=5).price.shape
    (5, 13)
    >>> simulate(model, dates=[0.1, 0.5], paths=5, keep=["price", "dw1"]).dw1.shape
    (5, 2)
    """
    what: dict[str, Any] = {"dates": dates, "market": market, "keep": keep, "steps": steps}
    how: dict[str, Any] = {"seed": seed, "backend": backend, "dtype": dtype, "threads": threads}
    batches = simulate_batches(
        model, maturity, paths=paths, batch=paths, antithetic=antithetic, **what, **how
    )
    return next(batches)


@one_blas_thread
def simulate_batches(
    model: Model,
    maturity: float | None = None,
    *,
    paths: float,
    batch: float = 2**13,
    steps: int = 312,
    dates: ArrayLike | None = None,
    market: Market | None = None,
    keep: Collection[str] | str = LEVELS,
    antithetic: bool = False,
    seed: int = DEFAULT_SEED,
    backend: str | Backend = "auto",
    dtype: DTypeLike | None = None,
    threads: int | None = None,
) -> Iterator[Paths]:
    """The paths of `simulate`, `batch` at a time."""
    model, legs = checked_model(model), 2 if antithetic else 1
    count, size = (_checked_rows(n, rows, legs) for n, rows in (("paths", paths), ("batch", batch)))
    steps = checked_option("steps", steps)
    seed, precision, kept = checked_option("seed", seed), checked_dtype(dtype), _checked_names(keep)
    if maturity is None and dates is None:
        raise InputError(f"Give either {named('maturity')} or {named('dates')}.")
    if dates is None:
        time = np.linspace(0, checked_number("maturity", maturity), steps + 1)
    else:
        time = _checked_times(dates, maturity)
    spot = 1.0 if market is None else checked_market(market).spot
    forwards = 1.0 if market is None else market.forward(time[1:])
    if dates is None:
        simulation, variance = dated.by_steps(
            model, float(time[-1]), steps, seed, precision, forwards
        )
    else:
        counts = dated.cell_counts(time[1:], steps, _FEWEST_CELLS)
        ((cells,),) = dated.cells([model], time[1:], [counts], precision, forwards)
        simulation = dated.by_cells([[cells.grid]], seed, precision, quasi_random=False)
        variance = dated.Variance(model.curve(time), model.kernel.variance(time))
    if (rows := min(count, size)) * simulation.dates > _MOST_POINTS:
        raise InputError(
            f"{rows:,} paths of {simulation.dates:,} steps are more than {_MOST_POINTS:,} points "
            "at once. Use simulate_batches with a smaller batch."
        )
    starts = dict(zip(LEVELS, (0.0, variance.forward[0], spot), strict=True))
    machine = Machine(select_backend(backend), checked_threads(threads))
    forecaster = None
    if EXPECTED in kept:
        forecaster = Forecaster(model, time[1:], simulation.grids[0].counts, dates is None)
        starts[EXPECTED] = float(model.curve.variance_swap(time[-1]) * time[-1])
    maker = _Maker(model, simulation, variance, time, kept, starts, legs, machine, forecaster)
    return map(maker.paths, ranges(0, count // legs, size // legs))


@dataclass(frozen=True)
class _Maker:
    model: Model
    simulation: DatedSimulation
    variance: dated.Variance
    time: Floats
    kept: Collection[str]
    starts: dict[str, float]
    """What is at time 0, for the arrays that have a column for it."""
    legs: int
    machine: Machine
    forecaster: Forecaster | None

    @one_blas_thread
    def paths(self, samples: range) -> Paths:
        with self.machine.backend.at_home():
            return self._paths(samples)

    def _paths(self, samples: range) -> Paths:
        simulation, backend, dates = self.simulation, self.machine.backend, self.simulation.dates
        is_held = self.forecaster and simulation.weights is not None  # over a step, as V then is
        names = {*self.kept, "variance"} if is_held else set(self.kept)
        # With a `VolMap` the back end gives no variance, so that is worked out here.
        if is_derived := "variance" in names and simulation.grids[0].vol_map is not None:
            names.add("volterra")
        shapes = {n: (len(samples), self.legs, dates + (n in self.starts)) for n in names}
        xp = backend.xp
        arrays = {n: aligned_empty(shape, simulation.dtype, xp) for n, shape in shapes.items()}
        views = {n: each.transpose(1, 2, 0)[None, None, :, -dates:] for n, each in arrays.items()}
        out = DatedPaths(**{ARRAYS[name]: views[name] for name in names - {EXPECTED}})
        out = out._replace(variance=None) if is_derived else out

        def fill(tile: slice) -> None:
            if names != {EXPECTED}:
                backend.dated_paths(simulation, samples[tile], out.of_samples(tile), lambda: None)
            for name in arrays.keys() & self.starts:
                arrays[name][tile, :, 0] = self.starts[name]

        backend.in_tiles(fill, len(samples), simulation.noise.steps[0], self.machine.threads)
        if is_derived:
            self._derive(arrays["variance"][..., 1:], arrays["volterra"][..., 1:])
        if self.forecaster:
            self._forecast(self.forecaster, samples, expected := arrays[EXPECTED])
            if is_held:
                expected[..., 1:-1] += arrays["variance"][..., 1:-1] * float(self.time[1])
        rows = {name: arrays[name].reshape(-1, shapes[name][-1]) for name in self.kept}
        return Paths.of(self.time.copy(), rows)

    def _forecast(self, forecaster: Forecaster, samples: range, out: Array) -> None:
        backend, (seed, (steps,), _, stream) = self.machine.backend, self.simulation.noise
        xp, out[..., -1] = backend.xp, 0

        def fill(tile: slice, _: Poll) -> None:
            drawn = backend.normals(seed, stream, samples[tile], steps, self.simulation.dtype)[0]
            normals = xp.ascontiguousarray(drawn.T, np.float64)
            for leg in range(self.legs):
                found = forecaster.by_date(-normals if leg else normals, backend)
                for date, values in enumerate(found, start=1):
                    out[tile, leg, date] = values

        self._in_tiles(fill, len(samples), max(steps // 4, 128))

    def _in_tiles(self, fill: Callable[[slice, Poll], None], rows: int, width: int) -> None:
        """For array code, which has less room than the back end's own."""
        backend = self.machine.backend
        tiles = slices(rows, backend.tile_size // width)
        deque(in_order(fill, tiles, self.machine.threads if backend.xp is np else 1), maxlen=0)

    def _derive(self, variance: Array, volterra: Array) -> None:
        backend, (forward, total) = self.machine.backend, (each[1:] for each in self.variance)
        xp, square = backend.xp, self.model.volatility.expected_square
        levels = xp.asarray(forward.astype(volterra.dtype))

        def fill(tile: slice, _: Poll) -> None:
            xp.multiply(square(volterra[tile], total, total, xp), levels, out=variance[tile])

        self._in_tiles(fill, len(variance), 8 * len(levels))


def _checked_times(dates: ArrayLike, maturity: float | None) -> Floats:
    """0 and the dates, which may have that already."""
    given = np.atleast_1d(np.asarray(dates, object))
    has_today = given.ndim == 1 and len(given) > 1 and given[0] == 0
    time = np.append(0, checked_dates(given[1:] if has_today else dates))
    if maturity is not None and abs(checked_number("maturity", maturity) - time[-1]) > SAME_DATE:
        raise InputError(
            f"{named('maturity')} is {maturity:g}, but the last of {named('dates')} is "
            f"{time[-1]:g}. With dates it can be left out."
        )
    return time


def _checked_rows(name: str, value: float, legs: int) -> int:
    if (rows := checked_count(name, value, 1, MOST_PATHS)) % legs:
        raise InputError(f"{name} is {rows}, but must be even for antithetic pairs.")
    return rows


def _checked_names(keep: Collection[str] | str) -> list[str]:
    names = [keep] if isinstance(keep, str) or not isinstance(keep, Collection) else list(keep)
    if not names:
        raise InputError(f"{named('keep')} is empty, but must name some of {', '.join(KEPT)}.")
    return [checked_choice(named("keep"), name, KEPT) for name in names]
