"""Which columns of a book are its inputs, and what the user gives beside it."""

import datetime
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.common.wording import column_as, listed
from gpu_rbergomi.files.tables.dates import as_date
from gpu_rbergomi.files.tables.table import Table, plain
from gpu_rbergomi.files.terms.layout import Layout, Match, Remarks
from gpu_rbergomi.files.terms.rates import RATE_ROLES
from gpu_rbergomi.files.terms.reading import Given, Reading
from gpu_rbergomi.files.terms.symbols import ticker
from gpu_rbergomi.files.terms.vocabulary import OWN_TERMS, Trust
from gpu_rbergomi.models.rough_bergomi import PARAMETERS
from gpu_rbergomi.products.calendar import Calendar
from gpu_rbergomi.products.history import History

STRIKE_ROLES = ("strike", "log_strike", "strike_delta", "moneyness", "forward_moneyness")
TIME_ROLES = ("maturity", "days", "expiry", "date", "symbol", "root", "settles")
PRICE_ROLES = (
    *TIME_ROLES,
    "kind",
    *STRIKE_ROLES,
    *RATE_ROLES,
    *PARAMETERS,
    "initial",
    "strike_date",
)
POSITION_ROLES = ("quantity", "multiplier", "direction", "notional")

# The names that the manual gives. Any other gives way to them.
_OWN_NAMES = """maturity expiry expiry_date expiration expiration_date strike strike_price
    log_strike strike_delta kind option_type call_put put_call cp_flag forward discount
    discount_factor spot rate dividend dividend_yield quantity hurst eta rho xi product dates
    fixings"""
_OWN = set(map(plain, [*_OWN_NAMES.split(), *OWN_TERMS]))

# Under another name, a role is not read if all the roles of one of its groups are there.
_BY_STRIKE = [["strike"], ["log_strike"], ["strike_delta"]]
_GIVES_WAY_TO = {
    "maturity": [["expiry", "date"]],
    "days": [["maturity"], ["expiry", "date"]],
    "expiry": [["maturity"]],
    "forward": [["spot", "rate", "dividend"]],
    "discount": [["rate"]],
    **dict.fromkeys(STRIKE_ROLES, _BY_STRIKE),
}
# A book's other dates are those of its trades.
_VALUATION_DATES = "valuation", "asof", "pricing", "quote", "cob", "business"


@dataclass(frozen=True)
class Inputs(Reading):
    """A book as it is being read."""

    matches: dict[str, Match]
    table: Table
    """As it was written, with any codes."""

    def subject(self, role: str, rows: Flags, maturity: Floats) -> str:
        return f"In {self.rows_named(rows)}, {self.columns.heading(role)}"

    def rows_named(self, which: Flags) -> str:
        numbers = [str(self.columns.table.row_numbers[row]) for row in np.flatnonzero(which)[:5]]
        more = int(which.sum()) - len(numbers)
        return f"row{'s' * (len(numbers) > 1)} {listed(numbers + [f'{more:,} more'] * (more > 0))}"

    def require(self, roles: Sequence[str], what: str, *ways_out: str, advice: str = "") -> None:
        """One of these roles, unless the symbols say it all."""
        if np.isnan(self.symbols.expiry).all() and not self.columns.fields.keys() & set(roles):
            if "symbol" in self.columns and any(cells := self.columns.text("symbol")):
                heading = self.columns.heading("symbol")
                cause = f" Symbols such as {max(cells)!r:.40} in {heading} have no known form."
                advice = cause + (advice or " Add columns for their terms.")
            raise self.layout.lacks(
                f"{roles[0]} column with values{what}", *ways_out, advice=advice
            )

    def underlyings(self) -> list[str]:
        """Of each row. Blank where it is not known."""
        match = self.layout.best("underlying")
        cells = self.layout.table.cells(match.place) if match else self.symbols.root.tolist()
        tickers = {cell: ticker(cell) for cell in set(cells)}
        return [tickers[cell] for cell in cells]

    @contextmanager
    def only(self, rows: Flags) -> Iterator["Inputs"]:
        """For reading these rows by themselves. What is found at fault comes back here."""
        if rows.all():
            yield self
            return
        part, places = self.columns.only(rows), np.flatnonzero(rows).tolist()
        yield replace(self, layout=replace(self.layout, table=part.table), columns=part)
        self.columns.used |= part.used
        for row, fault in part.faults.items():
            self.columns.faults.setdefault(places[row], fault)

    @property
    def used(self) -> set[int]:
        """The places of the columns that have been read."""
        return {match.place for role, match in self.matches.items() if role in self.columns.used}

    def finish(self) -> None:
        """Raise if no row can be priced."""
        self.columns.raise_ambiguities()
        if len(self.columns.faults) == len(self.columns):
            self.columns.raise_faults()

    @cached_property
    def todays(self) -> Floats:
        """Each row's valuation date, as a day number or NaN."""
        if given := self.given.date:
            return np.full(len(self.columns), float(given.toordinal()))
        return self.columns.days("date")

    @property
    def valuation_date(self) -> datetime.date | None:
        """The one that was given, or that the rows were read with."""
        if self.given.date or "date" not in self.columns.used:
            return self.given.date
        days = np.unique(self.todays)
        return as_date(days[0]) if len(days) == 1 and not np.isnan(days[0]) else None

    @property
    def history(self) -> History | None:
        return self.given.history or (self.given.market.history if self.given.market else None)

    @property
    def calendar(self) -> Calendar:
        own, market = self.given.calendar, self.given.market
        return market.calendar if own is None and market else own

    def default(self, roles: list[str], consequence: str, advice: str, is_usual: bool) -> None:
        """Say that an input gets its default, or refuse if a column could be that input."""
        self.layout.refuse_default(roles, consequence)
        line = f"There is no {' or '.join(roles)} column, so {consequence}.{advice}"
        self.remarks.say(line, is_doubtful=not is_usual)


def chosen_columns(
    layout: Layout, roles: tuple[str, ...], given: Given, remarks: Remarks
) -> dict[str, Match]:
    def name(match: Match) -> str:
        return plain(layout.table.header[match.place])

    def is_own(match: Match) -> bool:
        return match.is_users_choice or name(match) in _OWN

    def is_read(match: Match) -> bool:
        role = match.meaning.role
        if role == "date" and not match.is_users_choice:
            return name(match).startswith(_VALUATION_DATES)
        groups = _GIVES_WAY_TO.get(role, [])
        return is_own(match) or not any(settled >= set(group) for group in groups)

    settled = {m.meaning.role for m in layout.matches if is_own(m)}
    settled |= {"date"} if given.date else set()
    usable = list(filter(is_read, layout.matches))
    narrowed = Layout(layout.table, usable, layout.ignored)
    found = {role: match for role in roles if (match := narrowed.best(role))}
    for role, match in found.items():
        heading = layout.table.heading(match.place)
        line = f"The column {heading} is read as the {role.replace('_', ' ')}."
        if match.meaning.trust == Trust.WEAK:
            remarks.warning(f"{line} If it is not that, add {column_as('ignore', heading)}.")
        elif not is_own(match) and role not in ("symbol", "root"):
            remarks.note(line)
    return found
