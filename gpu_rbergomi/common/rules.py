"""The valid range of every number, shared by the Python functions and the file readers."""

import datetime
import numbers
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError


@dataclass(frozen=True)
class Interval:
    """An interval, with advice for the mistakes that usually lead outside it."""

    low: float
    high: float
    open_low: bool = False
    advice: Callable[[float], str] = lambda value: ""

    @overload
    def holds(self, values: float) -> bool: ...
    @overload
    def holds(self, values: Floats) -> NDArray[np.bool_]: ...
    def holds(self, values: float | Floats) -> bool | NDArray[np.bool_]:
        above = values > self.low if self.open_low else values >= self.low
        return above & (values <= min(self.high, sys.float_info.max))

    def complaint(self, name: str, value: float) -> str:
        if self.high < np.inf:
            rule = f"in {'(' if self.open_low else '['}{self.low:g}, {self.high:g}]"
        else:
            rule = "positive and finite"
        shown = "NaN" if np.isnan(value) else repr(float(value)).removesuffix(".0")
        return f"{name} is {shown}, but must be {rule}. {self.advice(value)}".rstrip()


def _if_alpha(hurst: float) -> str:
    return f"If this is the paper's alpha, use {hurst + 0.5:.10g}." if -0.5 < hurst <= 0 else ""


def _if_percent(value: float) -> str:
    return f"If this is a percentage, use {value / 100:.10g}." if 1 < abs(value) <= 100 else ""


def _if_days(maturity: float) -> str:
    return "It is counted in years." if maturity > 0 else ""


_POSITIVE = Interval(0, np.inf, open_low=True)

LEAST_DELTA = 1e-4

MOST_DATES, MOST_CURVE_SEGMENTS = 2**13, 10**6
SAME_DATE = 1e-9
"""In years, a thirtieth of a second. Dates that are nearer than this are one date."""

RULES = {
    "hurst": Interval(0, 0.5, open_low=True, advice=_if_alpha),
    "shifted_hurst": Interval(-1, 0.5),
    "shift": Interval(0, 100, advice=_if_days),
    "positive_shift": Interval(1e-10, 100, advice=lambda _: "For none, give 0."),
    "decay_rate": Interval(0, 1e9),
    "coefficient": Interval(-1e9, 1e9),
    "share": Interval(0, 1),
    "fit_weight": Interval(0, 1000),
    "alpha": Interval(-0.5, 0.5, open_low=True, advice=lambda _: "It is hurst less 0.5."),
    "eta": Interval(0, 100),
    "rho": Interval(-1, 1, advice=_if_percent),
    "correlation": Interval(-1 - 1e-12, 1 + 1e-12, advice=_if_percent),
    "xi": Interval(1e-10, 100, advice=lambda _: "It is a variance: 0.04 for a volatility of 20%."),
    "maturity": Interval(1e-9, 100, advice=_if_days),
    "strike": _POSITIVE,
    "log_strike": Interval(-50, 50, advice=lambda _: "It is ln(strike / forward)."),
    "forward": _POSITIVE,
    "discount": Interval(
        0, 10, open_low=True, advice=lambda _: "It is today's value of 1 paid at maturity."
    ),
    "spot": _POSITIVE,
    "rate": Interval(-1, 1, advice=_if_percent),
    "dividend": Interval(-1, 1, advice=_if_percent),
    "cash": Interval(0, 1e30),
    "vol": Interval(0, 1000),
    "quoted_vol": Interval(0, 20, open_low=True, advice=_if_percent),
    "min_delta": Interval(0, 0.49, advice=_if_percent),
    "maturity_limit": Interval(0, 100, advice=_if_days),
    "vix_strike": Interval(1e-6, 5, advice=lambda _: "It is a decimal: 0.2 for a VIX of 20."),
    "strike_delta": Interval(-0.9999, 0.9999, advice=_if_percent),
    "spot_shock": Interval(-0.99, 3, advice=lambda _: "It is a share of the spot: 0.1 for 10%."),
    "vol_shock": Interval(-0.99, 0.99, advice=lambda _: "Five vol points are 0.05."),
    "bucket": Interval(0, 100, open_low=True, advice=_if_days),
    "level": Interval(0, 1e30),
    "share_of_spot": Interval(0, 10, advice=lambda _: "It is a share of a spot: 1.05 for 105%."),
    "variance_strike": Interval(0, 10, advice=lambda _: "It is a variance: 0.04 for a vol of 20%."),
    "vol_strike": Interval(0, 4, advice=_if_percent),
    "coupon": Interval(-1, 1, advice=_if_percent),
    "return": Interval(-1, 1, advice=lambda _: "It is a decimal: 0.03 for 3%. For none, give inf."),
    "total_return": Interval(-100, 10, advice=lambda _: "It is a decimal: 0.03 for 3%."),
    "date_in_years": Interval(-100, 100, advice=lambda _: "It is counted in years from today."),
    "payment_lag": Interval(0, 0.75, advice=lambda _: "It is in years: 2 / 365 for two days."),
    "leverage": Interval(
        0.01, 100, advice=lambda _: "It is the factor on the vol: 1 changes nothing."
    ),
    "leverage_time": Interval(0, 1000),
    "log_moneyness": Interval(-50, 50, advice=lambda _: "It is ln(spot / forward)."),
    "gearing": Interval(0, 10, advice=lambda _: "It is a decimal: 1.5 for 150%."),
    "note_cap": Interval(0, 5, advice=lambda _: "It is a return: 0.2 for 20%. For none, give inf."),
    "buffer": Interval(0, 1, advice=_if_percent),
    "funding_spread": Interval(-0.1, 0.25, advice=lambda _: "It is a decimal: 0.005 for 50 bp."),
    "price": Interval(-1e30, 1e30),
    "days_per_year": Interval(1, 366, advice=lambda _: "Daily fixings usually have 252."),
    "time": _POSITIVE,
    "price_tol": Interval(0, 1, open_low=True, advice=lambda _: "It is a share of the forward."),
    "greek_tol": Interval(0, 1, open_low=True, advice=lambda _: "It is a share: 0.05 for 5%."),
    "tol": Interval(0, 1, open_low=True, advice=lambda _: "A tenth of a vol point is 0.001."),
}


def as_floats(name: str, values: ArrayLike) -> Floats:
    """`values` as a new float64 array, refusing what NumPy would convert with a loss."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Fill them in, or leave those entries out.")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "iufO":
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    shown = repr(values)
    shown = shown if len(shown) <= 60 else shown[:57] + "..."
    raise InputError(f"{name} is {shown}, but must be a real number or an array of them.")


def check_aligned(**arguments: Any) -> None:
    """Series are paired by their places, which would be a surprise if their labels were alike."""
    series = {name: argument for name, argument in arguments.items() if hasattr(argument, "iloc")}
    for (first, one), (second, other) in pairwise(series.items()):
        is_alike = len(one) == len(other) and one.index.isin(other.index).all()
        if is_alike and not one.index.equals(other.index):
            raise InputError(
                f"{first} and {second} have the same labels in different orders. Put them in one "
                "order, or give arrays to pair them by their places."
            )


def checked(name: str, values: ArrayLike, rule: str | None = None) -> Floats:
    """`values` as float64, or an error that points at the first one to break the rule."""
    array = as_floats(name, values)
    interval = RULES[rule or name]
    if not (interval.holds(array).all() if array.ndim else interval.holds(float(array))):
        broken = ~interval.holds(array)
        raise InputError(interval.complaint(name + first_index(broken), array[broken][0]))
    return array


def checked_dates(dates: ArrayLike, name: str = "dates", may_be_past: bool = False) -> Floats:
    """Times in years, which rise. One number is one date."""
    try:
        times = np.atleast_1d(as_floats(name, dates))
    except InputError as error:
        raise InputError(f"{error} They are counted in years from today.") from None
    if times.ndim > 1 or not 0 < len(times) <= MOST_DATES:
        raise InputError(
            f"{name} has the shape {times.shape}, but must be a list of 1 to {MOST_DATES:,} times."
        )
    if times[0] == 0 and not may_be_past:
        raise InputError(f"{name}[0] is 0, but must be later. Today's spot is known: leave it out.")
    checked(name, times, "date_in_years" if may_be_past else "maturity")
    times[np.abs(times) < SAME_DATE] = 0
    is_early = np.diff(times) < SAME_DATE
    if is_early.any():
        i = int(is_early.argmax()) + 1
        raise InputError(
            f"{name}[{i}] is {times[i]:g}, but must be later than the {times[i - 1]:g} before it."
        )
    return times


def first_index(mask: NDArray[np.bool_]) -> str:
    """Where `mask` is first true, as `[2, 0]`; nothing for a scalar."""
    return str(np.argwhere(mask)[0].tolist()) if mask.ndim else ""


def checked_number(name: str, value: object, rule: str | None = None) -> float:
    if type(value) is float and RULES[rule or name].holds(value):  # as it mostly is
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} is {value!r}, but must be a single real number.")
    return float(checked(name, np.asarray(value), rule))


def checked_count(name: str, value: object, low: int, high: int) -> int:
    """A whole number in [low, high]. A float such as 1e6 will do."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} is {value!r}, but must be a whole number.")
    if not low <= value <= high:
        raise InputError(f"{name} is {value}, but must be from {low:,} to {high:,}.")
    return int(value)


def did_you_mean(value: object, choices: Collection[str]) -> str:
    """With a space before it. It is empty if none is near."""
    close = get_close_matches(str(value).lower(), choices, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice_complaint(name: str, value: object, choices: Collection[str]) -> str:
    allowed = "call or put" if list(choices) == ["call", "put"] else f"one of {', '.join(choices)}"
    return f"{name} is {value!r}, but must be {allowed}.{did_you_mean(value, choices)}"


def checked_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(choice_complaint(name, value, choices))
    return value


def checked_date(name: str, given: object) -> datetime.date:
    """From a date, a time, or either in ISO's form."""
    if type(given) is datetime.date:
        return given
    try:
        return datetime.datetime.fromisoformat(str(given)).date()
    except ValueError:
        raise InputError(f"{name} is {given!r}, but must be a date, such as 2027-03-19.") from None
