"""Each row's forward and discount: from its own columns, and else from the market."""

import datetime
import os
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_rbergomi import documents
from gpu_rbergomi.arrays import Flags, Floats
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.books.contracts import complete, either, rows_named
from gpu_rbergomi.files.books.inputs import Given, Inputs
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.reader import read_quotes
from gpu_rbergomi.files.tables.formats import Source
from gpu_rbergomi.files.terms import rates
from gpu_rbergomi.files.terms.remarks import Remarks
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.rules import checked_choice, checked_number
from gpu_rbergomi.wording import column_as, keyword, named
from gpu_rbergomi.wording import either as by_caller

MarketSource: TypeAlias = "Market | Quotes | Source"

_ROLES = ("forward", "discount", "spot", "rate", "dividend")
_MISMATCH = 0.005  # between two columns that should give the same forward, or discount


class Levels(NamedTuple):
    forward: Floats
    discount: Floats
    spot: Floats
    """NaN where there is none."""


def given_beside(
    market: "MarketSource | None",
    date: datetime.date | None,
    time_unit: str | None,
    remarks: Remarks,
    **flat: float | None,
) -> Given:
    """`flat` are the spot, the rate and the dividend. Beside a chain they fill in what it lacks."""
    own = {n: checked_number(named(n), v, n) for n, v in flat.items() if v is not None}
    if time_unit is not None:
        checked_choice(named("time_unit"), time_unit, ["years", "days"])
    if market is None:
        return Given(date, None, time_unit=time_unit, **own)
    if isinstance(market, str | os.PathLike) and documents.format_of(market):
        market = Market.load(market)
    if not isinstance(market, Market | Quotes):
        market = _read_chain(market, date, own)
        remarks.note(
            f"The market is that of the chain, at {len(list(market.expiries()))} expiries."
        )
    elif own:
        raise InputError(
            f"{keyword('market')} and {keyword(next(iter(own)))} were both given, but only one "
            "may be."
        )
    found = market if isinstance(market, Market) else Market.from_quotes(market)
    if date and found.date and date != found.date:
        remarks.doubt(f"The date given is {date}, but the market is that of {found.date}.")
    return Given(date or found.date, found, time_unit=time_unit)


def _read_chain(source: Source, date: datetime.date | None, own: dict[str, float]) -> Quotes:
    try:
        return read_quotes(
            source,
            date=date,
            spot=own.get("spot"),
            rate=own.get("rate"),
            dividend=own.get("dividend"),
        )
    except InputError as error:
        advice = by_caller(
            shell="rbergomi calibrate takes every flag for a chain, and its --save-market FILE "
            "writes a file for --market.",
            python="read_quotes takes every keyword for a chain, and its result is a market too.",
        )
        raise InputError(f"The market cannot be read. {error}\n{advice}") from None


def levels(inputs: Inputs, maturity: Floats, is_usual: bool) -> Levels:
    """`is_usual` says that the book is in units of the forward, where the defaults are meant."""
    columns = inputs.columns
    own = {role: columns.numbers(role) for role in _ROLES}
    outside = _outside(inputs.given, maturity)
    has = {role for role in _ROLES if role in columns or role in outside}
    spot, dividend = (either(own[r], outside.get(r, own[r])) for r in ("spot", "dividend"))
    rate = np.where(
        np.isnan(own["discount"]),
        either(own["rate"], outside.get("rate", own["rate"])),
        own["rate"],
    )
    if has & {"discount", "rate"}:
        discount = either(own["discount"], np.exp(-rate * maturity))
        rate = either(rate, -np.log(discount) / np.where(maturity == 0, np.inf, maturity))
        discount = complete(columns, discount, "discount", "rate")
    else:
        discount, rate = np.ones(len(columns)), np.zeros(len(columns))
        advice = f" Give {keyword('rate')} or {keyword('market')}."
        inputs.default(["rate", "discount"], "prices are not discounted", advice, is_usual)

    if not has & {"forward", "spot"}:
        advice = f" Give {keyword('spot')} or {keyword('market')}."
        inputs.default(["spot", "forward"], "the forward is 1", advice, is_usual)
        return Levels(np.ones(len(columns)), discount, spot)
    from_spot = np.isnan(own["forward"]) & ~np.isnan(spot)
    if "dividend" in columns:
        blank = f"{columns.heading('dividend')} is blank. Write 0 for none."
        columns.reject(from_spot & np.isnan(dividend), blank)
    elif "dividend" not in has:
        dividend = np.zeros(len(columns))
        if from_spot.any():
            inputs.layout.refuse_default(["forward"], "the forward comes from the spot")
            advice = f" Give {keyword('dividend')} or {keyword('market')}."
            inputs.default(["dividend"], "the dividend is 0", advice, is_usual=False)
    with np.errstate(over="ignore"):
        by_spot = spot * np.exp((rate - dividend) * maturity)
    forward = columns.checked("forward", either(own["forward"], by_spot), "forward")
    _cross_check(inputs, own, maturity, spot, by_spot if {"dividend", "rate"} <= has else np.nan)
    return Levels(complete(columns, forward, "forward", "spot"), discount, spot)


def _outside(given: Given, maturity: Floats) -> dict[str, Floats]:
    if given.market:
        rate, dividend = given.market.rates(maturity)
        return {
            "spot": np.full(len(maturity), given.market.spot),
            "rate": rate,
            "dividend": dividend,
        }
    flat = {name: getattr(given, name) for name in ("spot", "rate", "dividend")}
    return {name: np.full(len(maturity), v) for name, v in flat.items() if v is not None}


def _cross_check(
    inputs: Inputs, own: dict[str, Floats], maturity: Floats, spot: Floats, by_spot: Floats | float
) -> None:
    columns, given, remarks = inputs.columns, inputs.given, inputs.remarks

    def doubt(role: str, rows: Flags, complaint: str) -> None:
        if rows.any():
            remarks.doubt(f"In {rows_named(columns, rows)}, {columns.heading(role)} {complaint}")

    for role in "rate", "dividend":
        if role in columns and not columns.fields[role].unit:
            is_plain = np.array(["%" not in cell for cell in columns.text(role)])
            way_out = column_as(f"{role}%", columns.heading(role))
            complaint = (
                f"looks like a percentage, but is read as a decimal. If it is, add {way_out}."
            )
            doubt(role, rates.look_like_percentages(own[role]) & is_plain, complaint)
        flat = getattr(given.market or given, role)
        if isinstance(flat, float) and rates.look_like_percentages(np.array(flat)):
            remarks.doubt(
                f"The {role} of {flat:g} is {flat:.0%} a year, and looks like a percentage."
            )
    discount, forward = own["discount"], own["forward"]
    doubt("discount", rates.is_absurd_discount(discount, maturity), "implies an absurd rate.")
    unlike_rate = np.abs(np.log(discount) + own["rate"] * maturity) > _MISMATCH * (1 + maturity)
    doubt("discount", unlike_rate, "does not agree with the rate. The discount is used.")
    is_far = rates.is_absurd_carry(forward, spot, maturity)
    is_far |= np.abs(np.log(forward / by_spot)) > _MISMATCH * (1 + maturity)
    doubt("forward", is_far, "does not agree with the spot and the rates. The forward is used.")

    for role in "spot", "rate", "dividend":
        if role in columns and getattr(given, role) is not None:
            remarks.doubt(f"Rows with their own {role} use that, and not {keyword(role)}.")
    if given.market and (wins := [columns.heading(r) for r in _ROLES if r in columns]):
        remarks.note(f"Rows with their own {', '.join(wins)} use that, and not the market's.")
    if found := inputs.layout.suspect(
        [role for role in _ROLES if role in _outside(given, maturity[:0]) and role not in columns]
    ):
        header, role = found
        remarks.doubt(
            f"The column {header} is not used. If it is the {role}, add {column_as(role, header)}."
        )
    last = given.market.maturities[-1] if given.market and given.market.maturities else np.inf
    if (beyond := (maturity > last + 2 / 365) & np.isnan(forward)).any():
        remarks.doubt(
            f"The market ends at {last:.3g} years, so its last rates are carried on for "
            f"{rows_named(columns, beyond)}."
        )
