"""Whole paths, for hedging studies and for training."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpu_rbergomi.backends import Backend, translated
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.backends.dated import DatedSimulation
from gpu_rbergomi.backends.selection import select_backend
from gpu_rbergomi.baskets.basket import Basket
from gpu_rbergomi.baskets.correlation import Law
from gpu_rbergomi.common.arrays import Array, Floats, Integers, Precision, ranges, to_host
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
from gpu_rbergomi.models.volterra import Model, leverage_of, plain
from gpu_rbergomi.pricing.exotic.arguments import AnyMarket, GivenModels
from gpu_rbergomi.pricing.instruments.checks import Instrument, checked_instruments, with_a_state
from gpu_rbergomi.pricing.instruments.prices import DELTAS, PRICES, STATE, VOLS, InstrumentPrices
from gpu_rbergomi.pricing.job import DEFAULT_SEED, DEFAULT_TOL, checked_dtype, checked_threads
from gpu_rbergomi.pricing.path_maker import ARRAYS, EXPECTED, PathMaker, Track
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.schemes import coupling, dated
from gpu_rbergomi.schemes.forecast import States

LEVELS = ("volterra", "variance", "price")
_OF_STATES = STATE, VOLS, DELTAS
KEPT = (*ARRAYS, EXPECTED, *_OF_STATES)

_MOST_POINTS = 2**29  # in each array
_FEWEST_CELLS = 4  # between two dates
_HORIZON, _SPACING = 30.0, 0.02  # of a state's curve: in years, and of its segments in ln time


class _Levels(NamedTuple):
    time: Floats
    """0, and then the end of each step, or each date."""
    volterra: Array
    variance: Array
    price: Array
    """The spot if there is a market. If not, the forward to the last time, which starts at 1."""


class Paths(_Levels):
    """Paths, a row each. All but `time` are the back end's own arrays, or None if not kept.

    It unpacks as `time, volterra, variance, price`. Several models add an axis before the paths,
    and a basket adds one for its assets after the times.
    """

    dw1: Array = None
    dw2: Array = None
    """The increments of the two independent Brownian motions, from each time to the next. W¹ drives
    the variance, and ρ W¹ + √(1 − ρ²) W² the price."""
    expected_variance: Array = None
    """E[∫ V du] from each time to the last, given the path so far."""
    state: Array = None
    """In a last axis, the factors that carry each path's past. `model_at` reads them."""
    instruments: Array = None
    """In a last axis, each one's price given the path so far, or what it has paid."""
    instrument_vols: Array = None
    instrument_deltas: Array = None
    instrument_error: Floats | None = None
    """By time and instrument: a 95% bound on the error of those prices, in the unit of `tol`."""
    has_models: bool = False
    _states: States | None = None

    @classmethod
    def of(cls, time: Floats, arrays: dict[str, Any], has_models: bool = False) -> Self:
        """From the members that there are, by name."""
        paths = cls(time, *map(arrays.get, LEVELS))
        vars(paths).update({name: array for name, array in arrays.items() if name not in LEVELS})
        if has_models:
            paths.has_models = True
        return paths

    def arrays(self) -> dict[str, Array]:
        """Those that were kept, by name."""
        every = {name: getattr(self, name) for name in (*KEPT, PRICES)}
        return {name: array for name, array in every.items() if array is not None}

    @translated()
    def model_at(self, path: int, column: int) -> Model:
        """The model as it is seen on that path at `time[column]`, which is its own time 0."""
        if self.state is None or self._states is None:
            raise InputError('model_at needs paths that were made with "state" in keep.')
        for name, place, count in (
            ("path", path, len(self.state)),
            ("column", column, len(self.time)),
        ):
            checked_count(name, place, -count, count - 1)
        factors = to_host(self.state[int(path), int(column)]).astype(float)[:, None]
        edges = self._states.lags(int(column), _HORIZON, _SPACING)
        return self._states.models(int(column), factors, edges)[0]

    @translated()
    def on_host(self, count: int | None = None) -> "Paths":
        """The first `count` paths, or all, in NumPy."""
        rows = np.s_[:, :count] if self.has_models else np.s_[:count]
        arrays = {name: to_host(array[rows]) for name, array in self.arrays().items()}
        return Paths.of(self.time, vars(self) | arrays, self.has_models)


def simulate(
    model: Model | Iterable[Model] | Basket,
    maturity: float | None = None,
    *,
    paths: float,
    steps: int = 312,
    dates: ArrayLike | None = None,
    market: AnyMarket = None,
    keep: Collection[str] | str = LEVELS,
    instruments: Instrument | Iterable[Instrument] = (),
    tol: float = DEFAULT_TOL,
    antithetic: bool = False,
    seed: int = DEFAULT_SEED,
    backend: str | Backend = "auto",
    dtype: DTypeLike | None = None,
    threads: int | None = None,
) -> Paths:
    """Paths of the model. On a GPU they are CuPy arrays, and stay there.

    Args:
        model: One; or several, as `Models` or a list, which share their random numbers; or a
            `Basket`, which has only a price, and is always simulated as with `dates`. So is a
            `Leveraged`, whose variance has its leverage in it.
        maturity: Gives the paper's hybrid scheme, seen at the end of each of `steps` equal steps.
        dates: In years. In place of `maturity`, they give the continuous-time model, seen on these
            dates alone. It is simulated on at least `steps` cells, and 4 between two dates.
        market: Makes `price` the spot, which grows at the rate less the dividend.
        keep: The arrays to make, of "volterra", "variance", "price", "dw1", "dw2",
            "expected_variance", "state", "instrument_vols" and "instrument_deltas".
        instruments: Each a `European`, a `VarianceSwap`, a `VixFuture` or a `VixOption`, to be
            priced on each of the `dates` of each path.
        tol: The 95% bound on the error of those prices, as a vol at the money.
        antithetic: Makes each odd row the mirror image of the row before it.

    >>> from gpu_rbergomi import RoughBergomi
    >>> model = RoughBergomi(0.07, 1.9, -0.9, 0.04)
    >>> simulate(model, maturity=1, steps=12, paths=5).price.shape
    (5, 13)
    >>> simulate(model, dates=[0.1, 0.5], paths=5, keep=["price", "dw1"]).dw1.shape
    (5, 2)
    """
    what: dict[str, Any] = {"dates": dates, "market": market, "keep": keep, "steps": steps}
    what |= {"instruments": instruments, "tol": tol}
    how: dict[str, Any] = {"seed": seed, "backend": backend, "dtype": dtype, "threads": threads}
    batches = simulate_batches(
        model, maturity, paths=paths, batch=paths, antithetic=antithetic, **what, **how
    )
    return next(batches)


@one_blas_thread
def simulate_batches(
    model: Model | Iterable[Model] | Basket,
    maturity: float | None = None,
    *,
    paths: float,
    batch: float = 2**13,
    steps: int = 312,
    dates: ArrayLike | None = None,
    market: AnyMarket = None,
    keep: Collection[str] | str = LEVELS,
    instruments: Instrument | Iterable[Instrument] = (),
    tol: float = DEFAULT_TOL,
    antithetic: bool = False,
    seed: int = DEFAULT_SEED,
    backend: str | Backend = "auto",
    dtype: DTypeLike | None = None,
    threads: int | None = None,
) -> Iterator[Paths]:
    """The paths of `simulate`, `batch` at a time."""
    given = GivenModels.of(model)
    legs = 2 if antithetic else 1
    count, size = (_checked_rows(n, rows, legs) for n, rows in (("paths", paths), ("batch", batch)))
    steps = checked_option("steps", steps)
    seed = checked_option("seed", seed)
    precision = checked_dtype(dtype)
    kept = _checked_names(keep)
    if maturity is None and dates is None:
        raise InputError(f"Give either {named('maturity')} or {named('dates')}.")
    if dates is None:
        time = np.linspace(0, checked_number("maturity", maturity), steps + 1)
    else:
        time = _checked_times(dates, maturity)
    markets = list(given.markets(market).values())
    machine = Machine(select_backend(backend), checked_threads(threads))
    rows = min(count, size) * len(given.models)
    if rows * (len(time) - 1) * len(markets) > _MOST_POINTS:
        raise InputError(
            f"{rows * len(markets):,} paths of {len(time) - 1:,} steps are more than "
            f"{_MOST_POINTS:,} points at once. Use simulate_batches with a smaller batch."
        )
    counts = dated.cell_counts(time[1:], steps, 1 if dates is None else _FEWEST_CELLS)
    priced = checked_instruments(instruments, time, markets[0])
    tol = checked_option("tol", tol)
    states = None
    of_states = [name for name in kept if name in _OF_STATES] + ([PRICES] if priced else [])
    if of_states:
        _check_states(of_states, has_dates=dates is not None)
        horizon = max([_HORIZON, *(underlying.lags(0)[1] for _, underlying in priced)])
        one = with_a_state(given.models if given.shape else given.models[0])
        states = States(one, time, counts, horizon)
    basket, models = given.models[0], cast(Sequence[Model], given.models)
    if isinstance(basket, Basket):
        if given.shape or (keep is not LEVELS and kept != ["price"]):
            raise InputError('simulate takes one basket at a time, and keeps only its "price".')
        simulation = _coupled([basket.law()], markets, time[1:], counts, seed, precision)
        pairs = zip(basket.models.values(), markets, strict=True)
        kept = ["price"]
        tracks = [Track(model, None, {"price": each.spot}, None) for model, each in pairs]
    elif any(map(leverage_of, models)):
        _check_leveraged(models, kept)
        laws = [Law((model,)) for model in models]
        simulation = _coupled(laws, markets, time[1:], counts, seed, precision)
        tracks = [
            Track.of(model, _variance(model, time), time, markets[0].spot, simulation, False)
            for model in models
        ]
        tracks = [track._replace(forwards=markets[0].forward(time)) for track in tracks]
    else:
        forwards = 1.0 if market is None else markets[0].forward(time[1:])
        if dates is None:
            simulation, variances = _by_steps(given.models, time, steps, seed, precision, forwards)
        else:
            simulation, variances = _by_cells(given.models, time, counts, seed, precision, forwards)
        tracks = [
            Track.of(*pair, time, markets[0].spot, simulation, EXPECTED in kept)
            for pair in zip(given.models, variances, strict=True)
        ]
    simulated = ({*kept, "price"} if states else set(kept)) - set(of_states)
    maker = PathMaker(simulation, tracks, time, simulated, legs, machine)
    along = states and InstrumentPrices(states, priced, markets[0], simulation, machine, tol)

    def batch_of(samples: range) -> Paths:
        arrays = maker.arrays(samples, assets_last=bool(given.assets))
        if not given.assets and not given.shape:
            arrays = {name: array[0] for name, array in arrays.items()}
        if along:
            spots = arrays["price"] if "price" in kept else arrays.pop("price")
            arrays |= along.arrays(samples, legs, spots, of_states) | {"_states": states}
            arrays |= {"instrument_error": along.errors.copy()} if priced else {}
        return Paths.of(time.copy(), arrays, bool(given.shape))

    return map(batch_of, ranges(0, count // legs, size // legs))


def _by_steps(
    models: Sequence[Any], time: Floats, steps: int, seed: int, dtype: Precision, forwards: Any
) -> tuple[DatedSimulation, Sequence[dated.Variance]]:
    planned = (dated.by_steps(m, float(time[-1]), steps, seed, dtype, forwards) for m in models)
    alone, variances = zip(*planned, strict=True)
    rows = [each.grids for each in alone]
    weights = np.vstack([each.weights for each in alone])
    return replace(alone[0], rows=rows, weights=weights), variances


def _by_cells(
    models: Sequence[Any],
    time: Floats,
    counts: Integers,
    seed: int,
    dtype: Precision,
    forwards: Any,
) -> tuple[DatedSimulation, Sequence[dated.Variance]]:
    rows = [[dated.cells([m], time[1:], [counts], dtype, forwards)[0][0].grid] for m in models]
    variances = [_variance(model, time) for model in models]
    return dated.by_cells(rows, seed, dtype, quasi_random=False), variances


def _variance(model: Model, time: Floats) -> dated.Variance:
    return dated.Variance(model.curve(time), model.kernel.variance(time))


def _coupled(
    laws: Sequence[Law],
    markets: Sequence[Market],
    dates: Floats,
    counts: Integers,
    seed: int,
    dtype: Precision,
) -> DatedSimulation:
    """A row for each asset of each law."""
    rows = []
    for law in laws:
        mixings = coupling.mixing(law, dates, [counts]) if coupling.streams(law) else None
        for asset, (model, market) in enumerate(zip(law.models, markets, strict=True)):
            ((cells,),) = dated.cells([plain(model)], dates, [counts], dtype, market.forward(dates))
            rows.append(
                dated.coupled([cells.grid], mixings[asset], model, dates, dtype)
                if mixings
                else [cells.grid]
            )
    return dated.by_cells(rows, seed, dtype, quasi_random=False)


def _check_states(names: Sequence[str], has_dates: bool) -> None:
    if not has_dates:
        raise InputError(
            f"{names[0]} needs {named('dates')}. On the hybrid scheme's paths, the model's prices "
            "would not be martingales."
        )
    if PRICES not in names and (others := set(names) - {STATE}):
        raise InputError(f"{min(others)} cannot be kept, as no instruments were given.")


def _check_leveraged(models: Sequence[Model], kept: Collection[str]) -> None:
    if len({coupling.streams(Law((model,))) for model in models}) > 1:
        raise InputError(
            "Models that are simulated together with a leveraged one must all have a leverage, and "
            "must all be rough Bergomi or all be of other families."
        )
    for name in (name for name in kept if name in ("dw2", EXPECTED)):
        raise InputError(
            f"{name} cannot be kept with a leverage, which makes the vol depend on the spot's own "
            "path between the dates."
        )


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
    rows = checked_count(name, value, 1, MOST_PATHS)
    if rows % legs:
        raise InputError(f"{name} is {rows}, but must be even for antithetic pairs.")
    return rows


def _checked_names(keep: Collection[str] | str) -> list[str]:
    names = [keep] if isinstance(keep, str) or not isinstance(keep, Collection) else list(keep)
    if not names:
        raise InputError(f"{named('keep')} is empty, but must name some of {', '.join(KEPT)}.")
    return [checked_choice(named("keep"), name, KEPT) for name in names]
