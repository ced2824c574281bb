"""Each row's forward and discount from its spot and rates, and whether those are such as a market
has. Books, chains and books on the VIX all take them from here."""

import re
from dataclasses import dataclass

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, first_known
from gpu_rbergomi.common.wording import column_as, keyword
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.reading import Reading

RATE_MEANINGS = "forward", "discount", "spot", "rate", "dividend"
CASH_ADVICE = "Give the forward, or a market that has cash_dividends."
_MONEY = re.compile("[$€£¥]")


@dataclass
class Rates:
    """NaN where nothing gives one yet."""

    maturity: Floats
    forward: Floats
    discount: Floats
    spot: Floats
    rate: Floats
    dividend: Floats


def read_rates(reading: Reading, maturity: Floats) -> Rates:
    """The file's own, and the user's where it has none. A row's own discount sets its rate."""
    columns, given = reading.columns, reading.given
    rates = Rates(maturity, *map(columns.numbers, RATE_MEANINGS))
    if "dividend" in columns and _MONEY.search("".join(cells := columns.written("dividend"))):
        is_cash = np.array([bool(_MONEY.search(cell)) for cell in cells]) & (rates.dividend != 0)
        heading = columns.heading("dividend")
        columns.reject(
            is_cash,
            lambda row: f"{heading} is {cells[row]!r}, but must be a yield. {CASH_ADVICE}",
        )
        rates.dividend[is_cash] = np.nan
    for meaning in "rate", "dividend":
        is_odd = _look_like_percentages(getattr(rates, meaning))
        flat = getattr(given.market or given, meaning)
        if is_odd.any() and not columns.fields[meaning].unit:
            is_odd &= np.array(["%" not in cell for cell in columns.text(meaning)])
            advice = f"If it is one, add {column_as(f'{meaning}%', columns.heading(meaning))}."
            _warn_of(reading, rates, meaning, is_odd, f"looks like a percentage. {advice}")
        if isinstance(flat, float | int) and _look_like_percentages(np.array(flat)):
            reading.diagnostics.warning(
                f"The {meaning} of {flat:g} is {flat:.0%} a year, and looks like a percentage. "
                f"If it is one, give {flat / 100:g}."
            )
    is_absurd = is_absurd_discount(rates.discount, maturity)
    _warn_of(reading, rates, "discount", is_absurd, "implies an absurd rate.")
    differs = disagree(rates.discount, np.exp(-rates.rate * maturity), maturity)
    _warn_of(
        reading, rates, "discount", differs, "does not agree with the rate. The discount is used."
    )
    for meaning, values in given_rates(given, maturity).items():
        cells = getattr(rates, meaning)
        if not given.market and (np.abs(cells - values) > 1e-3 * np.abs(values)).any():
            reading.diagnostics.warning(
                f"Rows with their own {meaning} use that, and not {keyword(meaning)}."
            )
        is_open = np.isnan(cells) & (np.isnan(rates.discount) | (meaning != "rate"))
        setattr(rates, meaning, np.where(is_open, values, cells))
    if given.on_vix:  # the index cannot be held, so it says nothing of its futures
        rates.spot = np.full(len(maturity), np.nan)
    return rates


def given_rates(given: ReadOptions, maturity: Floats) -> dict[str, Floats | float]:
    if given.market:
        rate, dividend = given.market.rates(maturity)
        return {"spot": given.market.spot, "rate": rate, "dividend": dividend}
    flat = {name: getattr(given, name) for name in ("spot", "rate", "dividend")}
    return {name: value for name, value in flat.items() if value is not None}


@np.errstate(over="ignore")
def fill_from_rates(
    reading: Reading, rates: Rates, is_own: Flags, carried: Floats | float = 0
) -> Flags:
    """Fills in the discounts and the forwards that are missing, with a dividend of 0 if there is
    none, and says which forwards those were. The file's own, `is_own`, are checked instead.
    `carried` is what cash dividends take off."""
    maturity = rates.maturity
    rates.discount = first_known(rates.discount, np.exp(-rates.rate * maturity))
    rate = first_known(
        rates.rate, -np.log(rates.discount) / np.where(maturity == 0, np.inf, maturity)
    )
    by_spot = rates.spot * np.exp((rate - np.nan_to_num(rates.dividend)) * maturity) - carried
    is_off = is_own & ~np.isnan(rates.dividend) & disagree(rates.forward, by_spot, maturity)
    if "forward" in reading.columns:
        complaint = "does not agree with the spot and the rates, but is used."
        _warn_of(reading, rates, "forward", is_off | (is_own & has_absurd_carry(rates)), complaint)
    is_filled = np.isnan(rates.forward) & ~np.isnan(by_spot)
    rates.forward = first_known(rates.forward, by_spot)
    return is_filled


def _warn_of(reading: Reading, rates: Rates, meaning: str, rows: Flags, complaint: str) -> None:
    if rows.any():
        reading.diagnostics.warning(f"{reading.subject(meaning, rows, rates.maturity)} {complaint}")


def _look_like_percentages(rates: Floats) -> Flags:
    """0.75 is more often 0.75% than 75%."""
    return (rates >= 0.15) | (rates < -0.03)


def is_absurd_discount(discount: Floats, maturity: Floats) -> Flags:
    """Outside rates of −5% to 40%, give or take the noise of a quote."""
    paid = -np.log(discount)
    return (paid < -0.02 - 0.05 * maturity) | (paid > 0.02 + 0.4 * maturity)


def has_absurd_carry(rates: Rates) -> Flags:
    """Beyond 35% a year, give or take a spot that was noted at another hour."""
    return np.abs(np.log(rates.forward / rates.spot)) > 0.03 + 0.35 * rates.maturity


def disagree(one: Floats, other: Floats | float, maturity: Floats) -> Flags:
    """Of two ways to the same forward, or to the same discount."""
    return np.abs(np.log(one / other)) > 0.005 * (1 + maturity)
