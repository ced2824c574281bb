"""`read_quotes`: the steps from a file to clean quotes, in order."""

import datetime
import re

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.chains import forwards, layout, smiles, times, units
from gpu_rbergomi.files.chains.hints import Hints
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.files.chains.symbols import Symbols, read_symbols
from gpu_rbergomi.files.tables.columns import SIDES, Columns, Conventions
from gpu_rbergomi.files.tables.dates import valuation_date
from gpu_rbergomi.files.tables.formats import Source, read_table

# The columns that may hold the quotes, the most trusted first. Vendors' own vols come after
# any prices that are live, because each vendor inverts with a forward of its own.
_QUOTE_COLUMNS = (("bid", "ask"), ("bid_vol", "ask_vol"), ("mid",), ("mid_vol",), ("last",))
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
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> Quotes:
    """Read an option chain. Each keyword is needed only where the chain leaves it open.

    Args:
        source: A CSV, TSV, Parquet or xlsx file, or a DataFrame.
        date: The valuation date.
        spot: With `rate` and `dividend`, continuously compounded, it gives the forwards that
            neither the file nor put-call parity does.
        kind: "call", "put" or "otm", for prices with no column that says.
        quoted: "price", "vol" or "percent".
        time_unit: "years" or "days", of a column of times to expiry.
        strike_scale: What to divide the strikes by.
        american: Read American options as if they were European.
        decimal: "point" or "comma".
        date_order: "dmy" or "mdy".
        encoding: Of a text file that is not in Unicode.
    """
    conventions, today = Conventions.build(decimal, date_order), valuation_date(date, date_order)
    hints = Hints(today, spot, rate, dividend, kind, quoted, time_unit, strike_scale, american)
    table = read_table(source, layout.HEADERS, encoding)
    table.require_rows()

    notes = list(table.notes)
    columns = layout.chain_columns(table, conventions, notes)
    names = _quote_columns(columns)
    rows = _usable_rows(columns, names, hints, notes)
    smiles.keep_one_root(rows)
    named_vols = names[0].endswith("_vol")
    units.rescale_strikes(rows, hints, not named_vols and quoted in (None, "price"), notes)
    unit = quoted or (units.vol_unit(rows) if named_vols else units.quoted_unit(rows, hints))
    notes.append(f"The {' and '.join(names).replace('_', ' ')} quotes are {_UNITS[unit]}.")
    if unit == "price":
        if (rows.kind == "").all():
            raise InputError(
                f"{table.source} has prices, but no column that says call or put. Add one, or "
                "give --kind call, --kind put or --kind otm."
            )
        rows.drop(rows.kind == "", "neither a call nor a put")
    forwards.fill_forwards(rows, hints, unit == "price", notes)
    return smiles.smiles(rows, unit, notes)


def _quote_columns(columns: Columns) -> tuple[str, ...]:
    for names in _QUOTE_COLUMNS:
        if all(name in columns for name in names):
            return names
    raise columns.table.lacks("quotes: it needs bid and ask, price or implied_vol columns")


def _usable_rows(columns: Columns, names: tuple[str, ...], hints: Hints, notes: list[str]) -> Rows:
    symbols, source = read_symbols(columns), columns.table.source
    root = _text(columns, "root") if "root" in columns else symbols.root
    _refuse_other_products(columns, root, hints, notes)
    maturity, other_day = times.maturities(columns, symbols.expiry, hints, notes)
    quotes = [columns.numbers(name) for name in names]
    strike, log_strike, delta = _strikes(columns, symbols)
    kind = _kinds(columns, symbols, hints)
    bid, ask = quotes if len(quotes) == 2 else np.full((2, len(columns)), np.nan)
    market = {n: columns.numbers(n) for n in ("forward", "discount", "spot", "rate", "dividend")}
    traded = columns.days("last_trade")
    market["idle_days"] = np.fmax.reduce(traded) - traded
    market |= {"bid": bid, "ask": ask, "mid": np.mean(quotes, axis=0)}
    rows = Rows(source, maturity, root, kind, strike, log_strike, delta, **market)
    columns.raise_ambiguities()
    for name in "rate", "dividend", "discount":  # to pass over these would move every forward
        if name in columns and np.isnan(getattr(rows, name)).all():
            columns.faults = {r: f for r, f in columns.faults.items() if f.startswith(name)}
            columns.raise_faults()

    rows.drop(other_day, "from another day")
    rows.drop(~(rows.maturity <= 100), "with no expiry")
    rows.drop(rows.maturity <= 0, "expired")
    rows.drop(
        np.isnan(rows.strike) & np.isnan(rows.log_strike) & np.isnan(rows.delta), "with no strike"
    )
    if len(quotes) == 2:  # a zero means that there is none
        rows.drop(~(rows.bid > 0), "with no bid")
        rows.drop(~(rows.ask > 0), "with no ask")
        rows.drop(rows.bid > rows.ask, "crossed")
    rows.drop(~(rows.mid > 0), "with no quote")
    return rows


def _kinds(columns: Columns, symbols: Symbols, hints: Hints) -> NDArray[np.str_]:
    cells = _text(columns, "kind")
    kind = np.array([SIDES.get(cell.lower(), "") for cell in cells.tolist()])
    kind = np.where(kind != "", kind, np.where(symbols.kind != "", symbols.kind, hints.kind or ""))
    unread = (kind == "") & (cells != "")
    if unread.mean() > 0.2:  # a few are dropped, but this many are a spelling that is not known
        row = int(np.argmax(unread))
        raise InputError(
            f"{columns.table.source}, row {columns.table.row_numbers[row]}: the kind is "
            f"{str(cells[row])!r}, but must be call, put, C or P."
        )
    return kind


def _strikes(columns: Columns, symbols: Symbols) -> tuple[Floats, Floats, Floats]:
    """Strikes, log-strikes and deltas, of which only the first that the file has is used."""
    strike, nothing = columns.numbers("strike"), np.full(len(columns), np.nan)
    if "strike" not in columns:
        strike = symbols.strike
    if "log_strike" in columns:
        return nothing, columns.numbers("log_strike"), nothing
    if not np.isnan(strike).all():
        if any(re.match(r"-[\d.,]", cell) for cell in _text(columns, "strike").tolist()):
            raise InputError(
                f"{columns.table.source} has negative strikes. If they are log-strikes, name the "
                "column log_strike."
            )
        return strike, nothing, nothing
    if "delta" in columns:
        return nothing, nothing, columns.numbers("delta")
    raise columns.table.lacks("strike, log_strike or delta column")


def _refuse_other_products(
    columns: Columns, root: NDArray[np.str_], hints: Hints, notes: list[str]
) -> None:
    source = columns.table.source
    names = {
        n.upper().lstrip("^$_")
        for n in _text(columns, "underlying").tolist()
        if n[:1].isalpha() or n[:1] in set("^$_")
    }
    roots = set(root.tolist()) - {""}
    # SPX and SPXW are roots of one underlying.
    stems = {name for name in roots if not any(name != r and name.startswith(r) for r in roots)}
    if len(several := max(names, stems, key=len)) > 1:
        raise InputError(
            f"{source} has options on {', '.join(sorted(several)[:8])}, but a model fits one "
            "underlying. Keep the rows of one."
        )
    if (names | roots) & {"VIX", "VIXW"}:
        raise InputError(f"{source} has options on the VIX, but this fit is to options on a price.")
    if any(style.upper().startswith("A") for style in _text(columns, "style").tolist()):
        if not hints.american:
            raise InputError(
                f"{source} has American options, but the model prices European ones. To ignore "
                "early exercise, add --american."
            )
        notes.append("Early exercise is ignored.")


def _text(columns: Columns, meaning: str) -> NDArray[np.str_]:
    return np.array(columns.text(meaning) if meaning in columns else [""] * len(columns))
