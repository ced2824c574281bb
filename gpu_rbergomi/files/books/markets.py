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
from gpu_rbergomi.files.terms import plausible
from gpu_rbergomi.files.terms.remarks import Remarks
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.rules import checked_choice, checked_number
from gpu_rbergomi.wording import column_as, keyword, listed, named
from gpu_rbergomi.wording import either as by_caller

MarketSource: TypeAlias = "Market | Quotes | Source"

_ROLES = ("forward", "discount", "spot", "rate", "dividend")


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
    if own and _is_unlike(found, own):
        remarks.doubt(
            f"The chain's own forwards and discounts are used, and do not agree with "
            f"{listed(map(keyword, own))}."
        )
    if date and found.date and date != found.date:
        remarks.doubt(f"The date given is {date}, but the market is that of {found.date}.")
    return Given(date or found.date, found, time_unit=time_unit)


def _is_unlike(market: Market, flat: dict[str, float]) -> bool:
    """The chain has the spot that was given, so a wrong one shows in its nearest forward."""
    times = np.array(market.maturities)
    rate, dividend = np.clip(market.rates(times[-1]), -1, 1).tolist()
    other = Market(market.spot, flat.get("rate", rate), flat.get("dividend", dividend))
    pairs = (market.forward, other.forward), (market.discount, other.discount)
    return any(plausible.disagree(one(times), two(times), times).any() for one, two in pairs)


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

    _doubt_the_rates(inputs, own, maturity)
    _say_what_wins(inputs, list(outside), maturity)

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
    _doubt_against_the_spot(
        inputs, own["forward"], maturity, spot, by_spot if {"dividend", "rate"} <= has else np.nan
    )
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


def _doubt(inputs: Inputs, role: str, rows: Flags, complaint: str) -> None:
    if rows.any():
        where, heading = rows_named(inputs.columns, rows), inputs.columns.heading(role)
        inputs.remarks.doubt(f"In {where}, {heading} {complaint}")


def _doubt_the_rates(inputs: Inputs, own: dict[str, Floats], maturity: Floats) -> None:
    columns = inputs.columns
    for role in "rate", "dividend":
        is_odd = plausible.look_like_percentages(own[role])
        if is_odd.any() and not columns.fields[role].unit:
            is_odd &= np.array(["%" not in cell for cell in columns.text(role)])
            way_out = column_as(f"{role}%", columns.heading(role))
            _doubt(inputs, role, is_odd, f"looks like a percentage. If it is one, add {way_out}.")
        flat = getattr(inputs.given.market or inputs.given, role)
        if isinstance(flat, float) and plausible.look_like_percentages(np.array(flat)):
            inputs.remarks.doubt(
                f"The {role} of {flat:g} is {flat:.0%} a year, and looks like a percentage."
            )
    is_absurd = plausible.is_absurd_discount(own["discount"], maturity)
    _doubt(inputs, "discount", is_absurd, "implies an absurd rate.")
    differs = plausible.disagree(own["discount"], np.exp(-own["rate"] * maturity), maturity)
    _doubt(inputs, "discount", differs, "does not agree with the rate. The discount is used.")


def _doubt_against_the_spot(
    inputs: Inputs, forward: Floats, maturity: Floats, spot: Floats, by_spot: Floats | float
) -> None:
    is_far = plausible.is_absurd_carry(forward, spot, maturity)
    is_far |= plausible.disagree(forward, by_spot, maturity)
    _doubt(inputs, "forward", is_far, "does not agree with the spot and the rates, but is used.")


def _say_what_wins(inputs: Inputs, outside: list[str], maturity: Floats) -> None:
    """`outside` are the roles that were given beside the book."""
    columns, market, remarks = inputs.columns, inputs.given.market, inputs.remarks
    if market and (wins := [columns.heading(role) for role in _ROLES if role in columns]):
        remarks.note(f"Rows with their own {', '.join(wins)} use that, and not the market's.")
    for role in outside:
        if role in columns and not market:
            remarks.doubt(f"Rows with their own {role} use that, and not {keyword(role)}.")
    if found := inputs.layout.suspect([role for role in outside if role not in columns]):
        header, role = found
        way_out = column_as(role, header)
        remarks.doubt(f"The column {header} is not used. If it is the {role}, add {way_out}.")
    last = market.maturities[-1] if market and market.maturities else np.inf
    if (beyond := maturity > last + 2 / 365).any() and "forward" not in columns:
        remarks.doubt(
            f"The market ends at {last:.3g} years, so its last rates are carried on for "
            f"{rows_named(columns, beyond)}."
        )
