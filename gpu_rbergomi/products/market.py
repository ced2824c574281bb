"""A day's spot, rates and dividends, which give the forward and the discount to any maturity."""

import datetime
import os
from dataclasses import dataclass, fields
from typing import Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import AssumptionWarning, InputError, warn
from gpu_rbergomi.common.rules import as_floats, checked, checked_number
from gpu_rbergomi.common.storage import document, opened_document, write_whole

ZeroRates: TypeAlias = float | tuple[float, ...]

_FORMAT, _VERSION = "gpu-rbergomi market", 1
_NEAR_TERM = 0.25  # years: the forwards up to here are led back to today, for want of a spot


class HasForwards(Protocol):
    """What a market needs of `Quotes`."""

    @property
    def maturity(self) -> Floats: ...
    @property
    def forward(self) -> Floats: ...
    @property
    def discount(self) -> Floats: ...
    @property
    def spot(self) -> float | None: ...
    @property
    def date(self) -> datetime.date | None: ...


@dataclass(frozen=True, init=False)
class Market:
    """The forward to T is spot · exp((rate − dividend) T), and the discount is exp(−rate T).

    Args:
        spot: Today's price of the underlying.
        rate: Continuously compounded. With `maturities`, it may be a zero rate for each.
        dividend: The yield, likewise.
        date: The valuation date, for a book that has expiry dates.
        maturities: In years, rising. Between two, the logarithms of the forward and of the discount
            are straight lines. Outside them the nearest one's rates hold.

    >>> Market(spot=5000, rate=0.04, dividend=0.013).forward([0.5, 1]).round(2)
    array([5067.96, 5136.84])
    """

    spot: float
    rate: ZeroRates
    dividend: ZeroRates
    date: datetime.date | None
    maturities: tuple[float, ...] | None

    def __init__(
        self,
        spot: float,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        date: datetime.date | str | None = None,
        maturities: ArrayLike | None = None,
    ) -> None:
        times = None if maturities is None else checked("maturities", maturities, "maturity")
        if times is not None and (times.ndim != 1 or not times.size or (np.diff(times) <= 0).any()):
            raise InputError("maturities must be a list of years that rise.")
        vars(self).update(
            spot=checked_number("spot", spot),
            rate=_checked_rates("rate", rate, times),
            dividend=_checked_rates("dividend", dividend, times),
            date=_checked_date(date),
            maturities=None if times is None else tuple(times.tolist()),
        )

    @classmethod
    def from_quotes(cls, quotes: HasForwards) -> Self:
        """With the chain's date, and its own forward and discount at each of its expiries."""
        if not hasattr(quotes, "discount"):
            raise InputError(f"quotes is {quotes!r:.60}, but must be what read_quotes returns.")
        known = ~np.isnan(quotes.forward)
        if not known.any():
            raise InputError("These quotes have no forwards, so they give no market.")
        times, first = np.unique(quotes.maturity[known], return_index=True)
        forward, rate = quotes.forward[known][first], -np.log(quotes.discount[known][first]) / times
        if (has_rate := ~np.isnan(rate)).any():
            rate = np.interp(times, times[has_rate], rate[has_rate])
        else:
            warn("The quotes have no discounts, so the market's rate is 0.", AssumptionWarning)
            rate = np.zeros(len(times))
        spot = quotes.spot or _implied_spot(times, forward, rate)
        return cls(spot, rate, rate - np.log(forward / spot) / times, quotes.date, times)

    def rates(self, maturity: ArrayLike) -> tuple[Floats, Floats]:
        """The zero rate and the dividend yield to each maturity."""
        time = as_floats("maturity", maturity)

        def at(rates: ZeroRates) -> Floats:
            if isinstance(rates, float):
                return np.full(time.shape, rates)
            nodes = np.array(self.maturities)
            within = np.clip(time, nodes[0], nodes[-1])
            return np.asarray(np.interp(within, nodes, nodes * rates) / within)

        return at(self.rate), at(self.dividend)

    def forward(self, maturity: ArrayLike) -> Floats:
        rate, dividend = self.rates(maturity)
        return np.asarray(self.spot * np.exp((rate - dividend) * np.asarray(maturity)))

    def discount(self, maturity: ArrayLike) -> Floats:
        return np.asarray(np.exp(-self.rates(maturity)[0] * np.asarray(maturity)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the market as JSON. `load` gives back exactly the same numbers."""
        write_whole(path, market_file(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a market that `save` wrote."""
        with opened_document(path, _FORMAT, {_VERSION: ["spot"]}) as content:
            return cls(**{f.name: content[f.name] for f in fields(cls) if f.name in content})


def checked_market(market: object) -> Market:
    if not isinstance(market, Market):
        raise InputError(
            f"market is {market!r:.60}, but must be a Market, such as Market(spot=100)."
        )
    return market


def _checked_rates(name: str, given: ArrayLike, maturities: Floats | None) -> ZeroRates:
    if not np.ndim(given):
        return checked_number(name, given)
    rates = as_floats(name, given)
    if maturities is None or rates.shape != maturities.shape:
        raise InputError(f"{name} must be one number, or one for each of maturities.")
    # Over a day or two, a tick in the forward is a huge rate, so the rule is on the whole gain.
    checked(name, rates * np.minimum(maturities, 1), name)
    return tuple(rates.tolist())


def market_file(market: Market) -> bytes:
    day = market.date and market.date.isoformat()
    return document(_FORMAT, _VERSION, vars(market) | {"date": day})


def _checked_date(given: object) -> datetime.date | None:
    if isinstance(given, datetime.datetime):
        return given.date()
    if given is None or isinstance(given, datetime.date):
        return given
    try:
        return datetime.datetime.fromisoformat(str(given)).date()
    except ValueError:
        raise InputError(f"date is {given!r}, but must be a date, such as 2027-03-19.") from None


def _implied_spot(times: Floats, forward: Floats, rate: Floats) -> float:
    """With one expiry, the dividend is taken to be 0."""
    far = min(max(int(np.searchsorted(times, _NEAR_TERM)), 1), len(times) - 1)
    carry = np.log(forward[far] / forward[0]) / (times[far] - times[0]) if far else rate[0]
    return float(forward[0] * np.exp(-carry * times[0]))
