"""Follows one underlying along paths: its fit on each date, and each state's terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.dated import DatedSimulation
from gpu_rbergomi.backends.forecasts import Forecasted, Forecasts
from gpu_rbergomi.common.arrays import Array, Floats, Integers, slices, to_host
from gpu_rbergomi.engine.hardware import Machine
from gpu_rbergomi.pricing.instruments.fit import Nester, Resolution, StateFit, fit_all
from gpu_rbergomi.pricing.instruments.underlyings import Underlying, Vix
from gpu_rbergomi.pricing.path_maker import forecast
from gpu_rbergomi.schemes.forecast import States, Windows

_NESTED_SEED = 0x5EED_1A7E  # sets the nested paths apart from those that they price along
_USUAL_TOL, _USUAL_PATHS, _FEWEST_PATHS, _MOST_PATHS = 1e-3, 2**12, 2**10, 2**17
_REFINEMENTS = 2
_DATES_AT_ONCE, _OUTLIERS_AT_ONCE = 64, 1024  # which bound the memory that nested models take


class Followed(NamedTuple):
    """The first two have a row for each column, and an entry for each path."""

    variance: Array
    skew: Array
    fits: Sequence[StateFit]
    outliers: dict[int, list[tuple[Integers, Floats]]]
    """By column: the paths whose states lie outside the fit, and their terms from nested prices."""

    def terms(self, column: int, backend: Backend) -> Array:
        terms = self.fits[column].terms(self.variance[column], self.skew[column], backend)
        for paths, afresh in self.outliers.get(column, []):
            afresh = np.ascontiguousarray(afresh, terms.dtype)
            terms[:, backend.xp.asarray(paths)] = backend.xp.asarray(afresh)
        return terms


class Follower:
    """It has a fit for each column before the underlying's maturity."""

    def __init__(
        self,
        underlying: Underlying,
        states: States,
        simulation: DatedSimulation,
        every_state: Forecasts,
        machine: Machine,
        tol: float,
    ) -> None:
        self.underlying, self._machine = underlying, machine
        self._every_state = every_state
        before = int(states.time.searchsorted(underlying.maturity))
        # At its maturity the VIX still looks ahead.
        count = min(before + 1, len(states.time)) if isinstance(underlying, Vix) else before
        first, last = np.transpose([underlying.lags(now) for now in states.time[:count]])
        outlook = Windows(states, np.arange(count), first, last).outlook(with_skew=True)
        self._today = outlook.expected(0, np.zeros((len(states.rates), 1)))
        self._forecasts = states.forecasts(simulation, outlook.of_dates(np.s_[1:]))

        seed = simulation.noise.seed ^ _NESTED_SEED
        how = {"backend": machine.backend, "seed": seed, "threads": machine.threads}
        self._nest = Nester(underlying, how)
        doublings = round(1.5 * np.log2(_USUAL_TOL / tol))
        self._paths = int(np.clip(_USUAL_PATHS * 2.0**doublings, _FEWEST_PATHS, _MOST_PATHS))
        self.fits = [StateFit(underlying, states, outlook, column) for column in range(before)]
        self._fit_to(tol)

    def _fit_to(self, tol: float) -> None:
        """A date that misses it is fitted again, with a higher degree and more paths."""
        missed = self.fits
        for refinement in range(_REFINEMENTS + 1):
            resolution = Resolution(2 + refinement, self._paths * 4**refinement)
            for some in slices(len(missed), _DATES_AT_ONCE):
                fit_all(missed[some], resolution, self._nest)
            missed = [fit for fit in missed if not fit.error <= tol]

    def follow(self, samples: range, legs: int) -> Followed:
        task, xp = self._forecasts, self._machine.backend.xp
        both = xp.empty((2, 1 + len(task.counts), len(samples), legs), task.dtype)
        both[:, 0] = xp.asarray(np.array(self._today, task.dtype))[..., None]
        if len(task.counts):
            variance, skew = both[:, 1:].transpose(0, 3, 1, 2)
            forecast(self._machine, task, samples, Forecasted(None, variance, skew))
        variance, skew = both.reshape(2, len(both[0]), -1)
        followed = Followed(variance, skew, self.fits, {})
        is_outside = [
            fit.is_outside(variance[column], skew[column], xp)
            for column, fit in enumerate(self.fits)
        ]
        paths, columns = to_host(xp.stack(is_outside)).T.nonzero()
        for some in slices(len(paths), _OUTLIERS_AT_ONCE):
            self._price_outliers(followed, samples, legs, paths[some], columns[some])
        return followed

    def _price_outliers(
        self, followed: Followed, samples: range, legs: int, paths: Integers, columns: Integers
    ) -> None:
        places, leg = np.divmod(paths, legs)
        distinct, which = np.unique(places, return_inverse=True)
        states = self._states_of([samples[place] for place in distinct])
        factors = states[:, columns, which] * np.where(leg, -1, 1)
        dates = np.unique(columns).tolist()
        restarts = [self.fits[date].restart(factors[:, columns == date]) for date in dates]
        for date, priced in zip(dates, self._nest(restarts, self._paths), strict=True):
            terms = self.fits[date].nested_terms(*priced)
            followed.outliers.setdefault(date, []).append((paths[columns == date], terms))

    def _states_of(self, samples: Sequence[int]) -> Floats:
        """Of shape (factors, times, samples). They are few, so each is drawn again."""
        task, backend = self._every_state, self._machine.backend
        dates, factors = task.decays.shape
        states = backend.xp.zeros((factors, 1, 1 + dates, len(samples)), task.dtype)
        for place, sample in enumerate(samples):
            out = Forecasted(states[:, :, 1:, place : place + 1])
            backend.forecasts(task, range(sample, sample + 1), out, lambda: None)
        return np.asarray(to_host(states)[:, 0], float)
