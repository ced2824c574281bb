"""Which models have a state, and what each instrument is written on."""

from collections.abc import Iterable
from dataclasses import fields
from typing import TypeAlias

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import SAME_DATE
from gpu_rbergomi.models.volatilities import Exponential
from gpu_rbergomi.models.volterra import Leveraged, Model
from gpu_rbergomi.pricing.instruments.underlyings import Spot, SquaredReturns, Underlying, Vix
from gpu_rbergomi.products.exotics import European, VarianceSwap
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic
from gpu_rbergomi.products.vix import VixFuture, VixOption

Instrument: TypeAlias = European | VarianceSwap | VixFuture | VixOption


def with_a_state(model: object) -> Model:
    """One whose future, given its past, is the same model on a new curve."""
    if not isinstance(model, Model):
        raise InputError("instruments and the state need one model, and not several or a basket.")
    if isinstance(model, Leveraged):
        raise InputError(
            "instruments and the state cannot go with a Leveraged model, whose future depends on "
            "the spot as well as on the curve."
        )
    volatility = model.volatility
    if not (isinstance(volatility, Exponential) and np.ptp(volatility.terms()[0]) == 0):
        raise InputError(
            f"instruments and the state need a Lognormal, and not a {type(volatility).__name__}: "
            "its past changes its vol of vol as well as its curve. expected_variance serves for it."
        )
    return model


def checked_instruments(
    given: Instrument | Iterable[Instrument], time: Floats, market: Market
) -> list[tuple[Instrument, Underlying]]:
    checked = []
    for place, stated in enumerate(given if isinstance(given, Iterable) else [given]):
        try:
            instrument = _new_deal(stated, market)
            checked.append((instrument, _underlying(instrument, time)))
        except InputError as error:
            raise InputError(f"instruments[{place}]: {error}") from None
    return checked


def _new_deal(instrument: Instrument, market: Market) -> Instrument:
    if isinstance(instrument, VixFuture):
        return instrument
    if type(instrument) not in (European, VarianceSwap):
        raise InputError(
            f"it is {instrument!r:.60}, but must be a European, a VarianceSwap, a VixFuture or a "
            "VixOption. Price any other under paths.model_at(path, column)."
        )
    instrument = instrument.in_years(market, lambda _: None)
    for term in fields(Exotic):
        if term.name != "dates" and getattr(instrument, term.name) not in (None, ()):
            raise InputError(f"it has a {term.name}, but must be a new deal that pays at once.")
    if instrument.dates[0] <= 0:
        raise InputError("its dates must all be after today.")
    return instrument


def _underlying(instrument: Instrument, time: Floats) -> Underlying:
    if isinstance(instrument, VixFuture):
        return Vix(_on_a_date(instrument.maturity, time), instrument.window)
    if isinstance(instrument, European):
        return Spot(_on_a_date(instrument.maturity, time))
    dates = tuple(_on_a_date(date, time) for date in instrument.dates)
    if skipped := set(time[(time > 0) & (time < dates[-1])].tolist()) - set(dates):
        raise InputError(
            f"it is not fixed at {min(skipped):g}, but must be on each of the paths' dates."
        )
    return SquaredReturns(dates[-1], dates)


def _on_a_date(date: float, time: Floats) -> float:
    nearest = float(time[1:][np.abs(time[1:] - date).argmin()])
    if abs(nearest - date) <= SAME_DATE:
        return nearest
    if date < time[-1]:
        raise InputError(f"it is fixed at {date:g}, which the paths skip. Add that to the dates.")
    return date
