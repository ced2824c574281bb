"""Fills the arrays of `simulate` that follow from each path's state."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.backends.dated import DatedSimulation
from gpu_rbergomi.backends.forecasts import Forecasted
from gpu_rbergomi.backends.workload import Poll
from gpu_rbergomi.common.arrays import Array, Floats, aligned_empty
from gpu_rbergomi.common.errors import ModelWarning, warn
from gpu_rbergomi.engine.hardware import Machine
from gpu_rbergomi.pricing.instruments.checks import Instrument
from gpu_rbergomi.pricing.instruments.fit import StateFit
from gpu_rbergomi.pricing.instruments.follower import Followed, Follower
from gpu_rbergomi.pricing.instruments.underlyings import Spot, SquaredReturns, Underlying, Vix
from gpu_rbergomi.pricing.path_maker import forecast
from gpu_rbergomi.products.black import density
from gpu_rbergomi.products.exotics import European, VarianceSwap
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.vix import VixOption
from gpu_rbergomi.schemes.forecast import States

STATE = "state"
PRICES, VOLS, DELTAS = "instruments", "instrument_vols", "instrument_deltas"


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
        self._machine = machine
        self._every_state = states.forecasts(simulation)
        underlyings = dict.fromkeys(underlying for _, underlying in instruments)
        self._followers = {
            underlying: Follower(underlying, states, simulation, self._every_state, machine, tol)
            for underlying in underlyings
        }
        self.errors: Floats = np.zeros((len(states.time), len(instruments)))
        for place, (_, underlying) in enumerate(instruments):
            fits = self._followers[underlying].fits
            self.errors[: len(fits), place] = [fit.error for fit in fits]
        if not (self.errors <= tol).all():
            column, place = divmod(int(self.errors.argmax()), len(instruments))
            warn(
                f"instruments[{place}] misses tol={tol:g}: its error at {states.time[column]:g} "
                f"years is {self.errors.max():.2g}. instrument_error has each date's.",
                ModelWarning,
            )

    @one_blas_thread
    def arrays(
        self, samples: range, legs: int, spots: Array, kept: Collection[str]
    ) -> dict[str, Array]:
        """Each has the axes (paths, times), and then the instruments or the factors."""
        backend = self._machine.backend
        factors = len(self.states.rates)
        widths = dict.fromkeys((PRICES, VOLS, DELTAS), len(self._instruments)) | {STATE: factors}
        with backend.at_home():
            out = {
                name: aligned_empty((*spots.shape, width), self._every_state.dtype, backend.xp)
                for name, width in widths.items()
                if name in kept
            }
            if STATE in out:
                self._fill_states(samples, out[STATE].reshape(len(samples), legs, -1, factors))
            if self._followers:
                spots = backend.xp.maximum(backend.xp.ascontiguousarray(spots.T), 1e-30)
            for follower in self._followers.values():
                self._fill(follower.underlying, follower.follow(samples, legs), spots, out)
        return out

    def _fill_states(self, samples: range, out: Array) -> None:
        out[:, :, 0] = 0
        later = Forecasted(state=out[:, :, 1:].transpose(3, 1, 2, 0))
        forecast(self._machine, self._every_state, samples, later)

    def _fill(
        self, underlying: Underlying, followed: Followed, spots: Array, out: dict[str, Array]
    ) -> None:
        """The instruments on this underlying. The spots have a row for each time."""
        realised = [0 * spots[0]]
        if isinstance(underlying, SquaredReturns):
            for returns in self._machine.backend.xp.log(spots[1:] / spots[:-1]):
                realised.append(realised[-1] + returns * returns)

        def fill(column: int, _: Poll) -> None:
            seen = self._seen(underlying, followed, column, spots[column], realised)
            columns = np.s_[column:] if seen.fit is None else np.s_[column : column + 1]
            for place, (instrument, its_underlying) in enumerate(self._instruments):
                if its_underlying == underlying:
                    quote = self._quote(instrument, underlying, seen, out.keys())
                    for name, values in zip((PRICES, VOLS, DELTAS), quote, strict=True):
                        if name in out:
                            out[name][:, columns, place].T[...] = values

        self._machine.for_each(fill, range(min(len(followed.fits) + 1, len(spots))))

    def _seen(
        self,
        underlying: Underlying,
        followed: Followed,
        column: int,
        spots: Array,
        realised: Sequence[Array],
    ) -> "_Seen":
        backend = self._machine.backend
        now = self.states.time[column]
        variance = followed.variance[column] if column < len(followed.variance) else 0.0
        fit, terms, ratio = None, None, 1.0
        if column < len(followed.fits):
            fit = followed.fits[column]
            terms = followed.terms(column, backend)
            ratio = 1.0 if isinstance(underlying, Spot) else backend.xp.exp(terms[0])
        if isinstance(underlying, Vix):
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

    def _quote(
        self, instrument: Instrument, underlying: Underlying, seen: "_Seen", kept: Collection[str]
    ) -> _Quote:
        xp, discounts = self._machine.backend.xp, self._market.discount
        discount = float(discounts(underlying.maturity) / discounts(seen.time))
        if isinstance(instrument, VarianceSwap):
            return _Quote(discount * (seen.forward / instrument.life - instrument.strike))
        if not isinstance(instrument, European | VixOption):
            return _Quote(seen.forward, delta=0.0 if seen.fit is None else 1.0)
        side = 1.0 if instrument.kind == "call" else -1.0
        strike = instrument.strike
        if seen.fit is None or strike == 0:
            held = 0.0 if seen.fit is None else discount * seen.growth * max(side, 0)
            return _Quote(discount * xp.maximum(side * (seen.forward - strike), 0), delta=held)
        log_strike = xp.log(strike / seen.rough)
        smile = seen.fit.smile(seen.variance, seen.terms, log_strike, xp)
        above = xp.log(seen.forward / strike) / smile.deviation + smile.deviation / 2
        held = side * ndtr(side * above)
        price = seen.forward * held - side * strike * ndtr(side * (above - smile.deviation))
        quote = _Quote(discount * xp.maximum(price, 0))
        if VOLS in kept:
            vol = smile.deviation / float(underlying.maturity - seen.time) ** 0.5
            quote = quote._replace(vol=xp.where(smile.is_within, vol, np.nan))
        if DELTAS in kept:  # as the smile moves with the forward
            by_forward = held - density(above) * smile.slope()
            quote = quote._replace(delta=discount * seen.growth * by_forward)
        return quote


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
