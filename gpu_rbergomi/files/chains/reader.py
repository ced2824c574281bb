"""`read_quotes`: the steps from a file to clean quotes, in order."""

import datetime
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import AssumptionWarning, InputError, warn
from gpu_rbergomi.common.wording import choices, keyword
from gpu_rbergomi.files.chains import (
    checks,
    exercise,
    forwards,
    parity,
    repeats,
    smiles,
    times,
    title,
    units,
)
from gpu_rbergomi.files.chains.checks import refuse_others
from gpu_rbergomi.files.chains.inputs import MEANINGS, select_columns
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.rows import Rows, quote_meanings, usable_rows
from gpu_rbergomi.files.chains.stacking import complementary
from gpu_rbergomi.files.chains.times import (
    one_day,
    other_meaning_of_dates,
    quoted_on,
    settle_date_order,
)
from gpu_rbergomi.files.codes import Codes
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.layout import ColumnChoices
from gpu_rbergomi.files.maturities import at_settlement, in_the_morning
from gpu_rbergomi.files.options import ReadOptions
from gpu_rbergomi.files.reading import Reading, find_table, open_table
from gpu_rbergomi.tables.dates import as_date
from gpu_rbergomi.tables.formats import Source

_UNITS = {"price": "prices", "vol": "implied vols", "percent": "implied vols in percent"}


def read_quotes(
    source: Source,
    *,
    date: datetime.date | str | None = None,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    kind: str | None = None,
    quoted: str | None = None,
    time_unit: str | None = None,
    strike_scale: float | None = None,
    american: bool = False,
    european: bool = False,
    on_vix: bool = False,
    expiry: datetime.date | str | None = None,
    columns: ColumnChoices | None = None,
    codes: Codes | None = None,
    strict: bool = False,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> Quotes:
    """Read an option chain, or a grid of vols. Each keyword is needed only where the file leaves it
    open. An assumption that could change a vol gives an `AssumptionWarning`.

    Args:
        source: A DataFrame, or a CSV, TSV, JSON, Parquet or xlsx file, which may be compressed.
        date: The valuation date. With a time of day, it also chooses among a day's snapshots.
        spot: With `rate` and `dividend`, continuously compounded, it gives the forwards that
            neither the file nor put-call parity does.
        kind: "call", "put" or "otm", for prices with no column that says.
        quoted: "price", "vol" or "percent".
        time_unit: "years" or "days", of a column of times to expiry.
        strike_scale: What to divide the strikes by.
        american: The options are American: take the premium for early exercise off their prices.
        european: They are European, however they look.
        on_vix: They are options on the VIX, whose forwards are its futures.
        expiry: Of a file that holds one expiry and does not say which.
        columns: The header for each meaning whose name is not known, as in `{"bid": "Geld"}`.
            The meaning "ignore" takes a header, or a list of them.
        codes: What a column's codes stand for, as in `{"cp": {1: "call", 2: "put"}}`.
        strict: Make any assumption an error.
        sheet: The sheets of a workbook, or the files of a zip, to read.
        decimal: "point" or "comma".
        date_order: "dmy" or "mdy".
        encoding: Of a text file that is not in Unicode.
    """
    given: dict[str, Any] = {"date": date, "spot": spot, "rate": rate, "dividend": dividend}
    given |= {"kind": kind, "quoted": quoted, "time_unit": time_unit, "expiry": expiry}
    given |= {"american": american, "european": european, "on_vix": on_vix, "sheet": sheet}
    given |= {"columns": columns, "decimal": decimal, "date_order": date_order}
    given |= {"strike_scale": strike_scale, "encoding": encoding, "codes": codes, "strict": strict}
    quotes = quotes_of(open_chain(source, **given))
    for line in quotes.warnings:
        warn(line, AssumptionWarning)
    return quotes


def open_chain(source: Source, **options: Any) -> Reading:
    """From the keywords of `read_quotes`."""
    given = ReadOptions.build(**options)
    table, diagnostics = find_table(source, given, is_chain=True)
    chain = open_table(table, given, diagnostics, MEANINGS, select_columns)
    if chain.columns.table.sheets and not given.sheet:
        chain = chain.branch(complementary(chain.columns, chain.symbols.expiry, chain.diagnostics))
    settle_date_order(chain)
    if meaning := other_meaning_of_dates(chain):
        chain.columns.recast("date", meaning)
        chain = replace(chain, origins={**chain.origins, meaning: chain.origins["date"]})
    return chain


def by_day(chain: Reading) -> dict[datetime.date, Callable[[], Quotes]]:
    """What reads each day's quotes, in order. It is empty if the file has no dates."""
    row_days, distinct = quoted_on(chain)

    def read(day: float) -> Quotes:
        return quotes_of(chain.branch(row_days == day))

    return {as_date(day): partial(read, day) for day in distinct}


def quotes_of(whole: Reading) -> Quotes:
    """Those of one day."""
    afresh = replace(whole, diagnostics=whole.diagnostics.copy())
    quotes = _quotes_of(whole)
    if day := title.day_of_live_quotes(whole, quotes):
        afresh.diagnostics.warning(
            f"The valuation date is {day}, the day of the download, as the quotes have moved from "
            f"the last close in the title. {keyword('date')} overrides it."
        )
        quotes = _quotes_of(replace(afresh, given=replace(afresh.given, date=day)))
    Diagnostics(warnings=list(quotes.warnings), is_strict=whole.given.strict).refuse_if_strict()
    return title.with_spot_of_title(whole, quotes)


def _quotes_of(whole: Reading) -> Quotes:
    chain = one_day(whole)
    meanings = quote_meanings(chain)
    refuse_others(chain)
    maturity, today = times.maturities(chain)
    try:
        rows = _one_quote_a_contract(chain, meanings, maturity)
        if others := len(whole.columns) - len(chain.columns):
            rows.dropped["from another day"] = others
        quotes = _implied_vols(chain, rows, meanings)
    except InputError as error:  # what was in doubt may well be the cause
        warnings = "".join(
            f"\n{line}" for line in chain.diagnostics.warnings if line not in str(error)
        )
        raise InputError(f"{error}{warnings}") from None
    chain.layout.note_unused(chain.used_places(), chain.diagnostics)
    diagnostics = chain.diagnostics
    spots = rows.spot[rows.maturity == rows.maturity.min()]
    spot = None if np.isnan(spots).all() else float(np.nanmedian(spots))
    return replace(
        quotes, notes=diagnostics.notes, warnings=diagnostics.warnings, date=today, spot=spot
    )


def _one_quote_a_contract(chain: Reading, meanings: tuple[str, ...], maturity: Floats) -> Rows:
    roots = chain.roots
    is_morning = in_the_morning(chain)
    if "settles" in chain.columns:  # which may be all that tells two roots apart
        roots = np.char.add(roots, np.where(is_morning, "", " PM"))
    rows = usable_rows(chain, meanings, maturity, roots)
    repeats.keep_one_root(rows)
    repeats.keep_one_snapshot(chain, rows)
    repeats.check_repeats(chain, rows)
    rows.maturity = at_settlement(rows.maturity, is_morning[rows.place], chain.diagnostics)
    return rows


def _implied_vols(chain: Reading, rows: Rows, meanings: tuple[str, ...]) -> Quotes:
    are_prices = _settle_units(chain, rows, meanings) == "price"
    if are_prices:
        if (rows.kind == "").all():
            raise InputError(
                f"{chain.source} has prices, but no column that says call or put. Give "
                f"{choices('kind', 'call', 'put', 'otm')}.{chain.layout.way_out('kind', 'symbol')}"
            )
        rows.drop(rows.kind == "", "neither a call nor a put")
    lines = parity.lines(rows) if are_prices else []
    checks.check_one_forward(chain, lines)
    exercise.refuse_unless_allowed(chain, rows, are_prices and not rows.were_in_coin, lines)
    if not are_prices:
        forwards.discounts_from_prices(chain, rows)
    if are_prices and chain.given.american:
        exercise.make_european(chain, rows, lines)
    else:
        forwards.fill_forwards(chain, rows, are_prices, lines)
    checks.check_strikes(chain, rows)
    quotes = smiles.smiles(rows, are_prices, chain.diagnostics)
    checks.check_smiles(chain, quotes, are_prices)
    return quotes


def _settle_units(chain: Reading, rows: Rows, meanings: tuple[str, ...]) -> str:
    """Brings strikes and prices to one unit, or vols to decimals. Returns how they were quoted."""
    unit = chain.given.quoted
    named_vols = meanings[0].endswith("_vol")
    if maybe_prices := unit == "price" or not (unit or named_vols):
        checks.check_sides(chain, rows)
        unit = "price" if units.convert_coin(chain, rows) else unit
    units.rescale_strikes(chain, rows, maybe_prices)
    if chain.columns.fields[meanings[0]].unit == "percent":
        unit = "vol"  # as its cells were read
    unit = unit or (units.vol_unit(rows) if named_vols else units.quoted_unit(rows))
    headings = ", ".join(dict.fromkeys(map(chain.columns.heading, meanings)))
    chain.diagnostics.note(f"The quotes in {headings} are {_UNITS[unit]}.")
    if unit == "percent":
        rows.bid, rows.ask, rows.mid = rows.bid / 100, rows.ask / 100, rows.mid / 100
    return unit
