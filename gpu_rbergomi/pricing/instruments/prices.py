"""Fills the arrays of `simulate` that follow from each path's state."""

from collections import deque
from collections.abc import Collection, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.backends.dated import DatedSimulation
from gpu_rbergomi.backends.selection import select_backend
from gpu_rbergomi.backends.types import Poll
from gpu_rbergomi.common.arrays import Array, Floats, aligned_empty, slices
from gpu_rbergomi.common.errors import ModelWarning, warn
from gpu_rbergomi.engine.hardware import Machine
from gpu_rbergomi.pricing.instruments.checks import Instrument
from gpu_rbergomi.pricing.instruments.fit import Effort, StateFit
from gpu_rbergomi.pricing.instruments.underlyings import SquaredReturns, Underlying, Vix
from gpu_rbergomi.products.exotics import European, VarianceSwap
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.vix import VixOption
from gpu_rbergomi.schemes.forecast import Outlook, States

STATE = "state"
PRICES, VOLS, DELTAS = "instruments", "instrument_vols", "instrument_deltas"

_NESTED_SEED = 0x5EED_1A7E  # sets the nested paths apart from those that they price along
_USUAL_TOL, _USUAL_PATHS, _FEWEST_PATHS, _MOST_PATHS = 1e-3, 2**12, 2**10, 2**17
_REFINEMENTS = 2
_FACTORS_AT_ONCE = 2**25


class _Quote(NamedTuple):
    price: Array
    vol: Array = np.nan
    delta: Array = 0.0


class InstrumentPrices:
    """The fits are made once, and serve every batch."""

    def __init__(
        self,
        states: States,
        instruments: Sequence[tuple[Instrument, Underlying]],
        market: Market,
        simulation: DatedSimulation,
        machine: Machine,
        tol: float,
    ) -> None:
        self.states, self._instruments, self._market = states, instruments, market
        self._simulation, self._machine = simulation, machine
        underlyings = dict.fromkeys(underlying for _, underlying in instruments)
        self._fits = {each: self._fitted(each, tol) for each in underlyings}
        self.errors: Floats = np.zeros((len(states.time), len(instruments)))
        for place, (_, underlying) in enumerate(instruments):
            fits = self._fits[underlying]
            self.errors[: len(fits), place] = [each.error for each in fits]
        if not (self.errors <= tol).all():
            column, place = divmod(int(self.errors.argmax()), len(instruments))
            warn(
                f"instruments[{place}] misses tol={tol:g}: its error at {states.time[column]:g} "
                f"years is {self.errors.max():.2g}. instrument_error has each date's.",
                ModelWarning,
            )

    def _fitted(self, underlying: Underlying, tol: float) -> list[StateFit]:
        """For each column before its maturity. One that misses `tol` takes more effort, and so do
        those after it."""
        seed = self._simulation.noise.seed ^ _NESTED_SEED
        how: dict[str, Any] = {"backend": self._machine.backend, "seed": seed}
        how["threads"] = self._machine.threads
        doublings = round(1.5 * np.log2(_USUAL_TOL / tol))
        paths = int(np.clip(_USUAL_PATHS * 2.0**doublings, _FEWEST_PATHS, _MOST_PATHS))
        efforts = deque(Effort(2 + more, paths * 4**more) for more in range(_REFINEMENTS + 1))
        found, host = [], select_backend("numpy")
        for column in range(int(self.states.time.searchsorted(underlying.maturity))):
            fit = partial(StateFit, underlying, self.states, column, how=how, host=host)
            found.append(fit(efforts[0]))
            while not found[-1].error <= tol and len(efforts) > 1:
                efforts.popleft()
                found[-1] = fit(efforts[0])
        return found

    @one_blas_thread
    def arrays(
        self, samples: range, legs: int, spots: Array, kept: Collection[str]
    ) -> dict[str, Array]:
        """Each has the axes (paths, times), and then the instruments or the factors."""
        backend, (columns, factors) = self._machine.backend, self._state_shape
        widths = dict.fromkeys((PRICES, VOLS, DELTAS), len(self._instruments)) | {STATE: factors}
        with backend.at_home():
            found = {
                name: aligned_empty((*spots.shape, width), self._simulation.dtype, backend.xp)
                for name, width in widths.items()
                if name in kept
            }
            for some in slices(len(samples), _FACTORS_AT_ONCE // (columns * factors * legs)):
                rows = slice(some.start * legs, some.stop * legs)
                own = {name: array[rows] for name, array in found.items()}
                self._fill(self._factors(samples[some], legs), spots[rows], own)
        return found

    @property
    def _state_shape(self) -> tuple[int, int]:
        return len(self.states.time), len(self.states.rates)

    def _factors(self, samples: range, legs: int) -> Array:
        """Of shape (times, factors, paths)."""
        backend, (seed, (steps,), _, stream) = self._machine.backend, self._simulation.noise
        dtype = self._simulation.dtype
        found = backend.xp.zeros((*self._state_shape, len(samples), legs), dtype)

        def fill(tile: slice, _: Poll) -> None:
            normals = backend.normals(seed, stream, samples[tile], steps, dtype)[0].T
            for column, factors in enumerate(self.states.by_date(normals, backend), start=1):
                for leg in range(legs):
                    found[column, :, tile, leg] = -factors if leg else factors

        self._machine.for_each(fill, slices(len(samples), backend.tile_size // steps))
        return found.reshape(*self._state_shape, -1)

    def _fill(self, factors: Array, spots: Array, out: dict[str, Array]) -> None:
        if STATE in out:
            out[STATE][...] = factors.transpose(2, 0, 1)
        xp, time = self._machine.backend.xp, self.states.time
        spots = xp.maximum(xp.ascontiguousarray(spots.T), 1e-30)
        realised = [0 * spots[0]]
        if any(isinstance(each, SquaredReturns) for each in self._fits):
            for returns in xp.log(spots[1:] / spots[:-1]):
                realised.append(realised[-1] + returns * returns)

        def fill(task: tuple[Underlying, int], _: Poll) -> None:
            underlying, column = task
            seen = self._seen(underlying, column, factors[column], spots[column], realised)
            columns = np.s_[column:] if seen.fit is None else np.s_[column : column + 1]
            for place, (instrument, own) in enumerate(self._instruments):
                if own == underlying:
                    quote = self._quote(instrument, underlying, seen)
                    for name, values in zip((PRICES, VOLS, DELTAS), quote, strict=True):
                        if name in out:
                            out[name][:, columns, place].T[...] = values

        tasks = [
            (underlying, column)
            for underlying, fits in self._fits.items()
            for column in range(min(len(fits) + 1, len(time)))
        ]
        self._machine.for_each(fill, tasks)

    def _seen(
        self,
        underlying: Underlying,
        column: int,
        factors: Array,
        spots: Array,
        realised: Sequence[Array],
    ) -> "_Seen":
        backend, now, fits = self._machine.backend, self.states.time[column], self._fits[underlying]
        fit, variance, terms, ratio = None, 0.0, None, 1.0
        if column < len(fits):
            variance, terms = (fit := fits[column]).terms(factors, backend)
            ratio = backend.xp.exp(terms[0])
        if isinstance(underlying, Vix):
            if fit is None:
                outlook = Outlook(self.states, column, *underlying.lags(now))
                variance = outlook.variance(factors, backend)
            rough = backend.xp.sqrt(variance / underlying.window)
            return _Seen(now, fit, variance, terms, rough, rough * ratio, 1.0)
        if isinstance(underlying, SquaredReturns):
            total = realised[column] + variance * ratio + self._drifts(underlying, now, variance)
            return _Seen(now, fit, variance, terms, total, total, 0.0)
        growth = float(self._forward(underlying.maturity) / self._forward(now))
        return _Seen(now, fit, variance, terms, spots * growth, spots * growth, growth)

    def _drifts(self, swap: SquaredReturns, now: float, variance: Array) -> Array:
        """What the forward's growth adds to the squared returns that are to come."""
        drifts = np.diff(np.log(self._forward(np.append(now, swap.dates_after(now)))))
        return float(drifts @ drifts) - float(drifts.sum()) / max(len(drifts), 1) * variance

    def _forward(self, time: Floats | float) -> Floats:
        return np.where(np.asarray(time) > 0, self._market.forward(time), self._market.spot)

    def _quote(self, instrument: Instrument, underlying: Underlying, seen: "_Seen") -> _Quote:
        xp, discounts = self._machine.backend.xp, self._market.discount
        discount = float(discounts(underlying.maturity) / discounts(seen.time))
        if isinstance(instrument, VarianceSwap):
            return _Quote(discount * (seen.forward / instrument.life - instrument.strike))
        if not isinstance(instrument, European | VixOption):
            return _Quote(seen.forward, delta=0.0 if seen.fit is None else 1.0)
        side, strike = 1.0 if instrument.kind == "call" else -1.0, instrument.strike
        if seen.fit is None or strike == 0:
            held = 0.0 if seen.fit is None else discount * seen.growth * max(side, 0)
            return _Quote(discount * xp.maximum(side * (seen.forward - strike), 0), delta=held)
        log_strike = xp.log(strike / seen.rough)
        deviation, slope, is_within = seen.fit.smile(seen.variance, seen.terms, log_strike, xp)
        price, delta = _black(seen.forward, strike, side, deviation, slope, xp)
        vol = xp.where(is_within, deviation / float(underlying.maturity - seen.time) ** 0.5, np.nan)
        return _Quote(discount * price, vol, discount * seen.growth * delta)


class _Seen(NamedTuple):
    """An underlying at one time, on each path."""

    time: float
    fit: StateFit | None
    """None at its maturity."""
    variance: Array
    terms: Array
    rough: Array
    forward: Array
    growth: float
    """The slope of the forward in what a delta is to."""


def _black(
    forward: Array, strike: float, side: float, deviation: Array, slope: Array, xp: ModuleType
) -> tuple[Array, Array]:
    """The price, and its slope in the forward as the smile moves with that."""
    above = xp.log(forward / strike) / deviation + deviation / 2
    held = side * ndtr(side * above)
    price = forward * held - side * strike * ndtr(side * (above - deviation))
    density = xp.exp(-above * above / 2) / (2 * np.pi) ** 0.5
    return xp.maximum(price, 0), held - density * slope
