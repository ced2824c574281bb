"""Which columns of a book are its inputs, and what the user gives beside it."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from gpu_rbergomi.arrays import Flags
from gpu_rbergomi.files.tables.columns import Columns
from gpu_rbergomi.files.tables.table import plain
from gpu_rbergomi.files.terms.layout import Layout, Match
from gpu_rbergomi.files.terms.remarks import Remarks
from gpu_rbergomi.files.terms.vocabulary import Trust
from gpu_rbergomi.models.rough_bergomi import PARAMETERS
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.wording import column_as

STRIKE_ROLES = ("strike", "log_strike", "strike_delta", "moneyness", "forward_moneyness")
PRICE_ROLES = (
    *("maturity", "days", "expiry", "date", "symbol", "kind"),
    *STRIKE_ROLES,
    *("forward", "discount", "spot", "rate", "dividend"),
    *PARAMETERS,
)
POSITION_ROLES = ("quantity", "multiplier", "direction")

# The names that the manual gives. Any other gives way to them.
_OWN_NAMES = """maturity expiry expiry_date expiration expiration_date strike strike_price
    log_strike strike_delta kind option_type call_put put_call cp_flag forward discount
    discount_factor spot rate dividend dividend_yield quantity hurst eta rho xi product dates
    fixings start barrier knock local_floor local_cap floor trigger coupon protection"""
_OWN = set(map(plain, _OWN_NAMES.split()))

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
class Given:
    """What fills in for the columns and the cells that a book lacks."""

    date: datetime.date | None = None
    market: Market | None = None
    spot: float | None = None
    rate: float | None = None
    dividend: float | None = None
    time_unit: str | None = None


@dataclass(frozen=True)
class Inputs:
    layout: Layout
    matches: dict[str, Match]
    columns: Columns
    given: Given
    remarks: Remarks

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

    def finish(self) -> set[int]:
        """Raise if no row can be priced, and name the columns that were not used. Returns the
        places of those that were."""
        self.columns.raise_ambiguities()
        if len(self.columns.faults) == len(self.columns):
            self.columns.raise_faults()
        used = {match.place for role, match in self.matches.items() if role in self.columns.used}
        self.layout.note_unused(used, self.remarks)
        return used

    def default(self, roles: list[str], consequence: str, advice: str, is_usual: bool) -> None:
        """Say that an input gets its default, or refuse if a column could be that input."""
        self.layout.refuse_default(roles, consequence)
        line = f"There is no {' or '.join(roles)} column, so {consequence}.{advice}"
        self.remarks.note(line) if is_usual else self.remarks.doubt(line)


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

    settled = {m.meaning.role for m in layout.matches if is_own(m)} | (
        {"date"} if given.date else set()
    )
    usable = list(filter(is_read, layout.matches))
    narrowed = Layout(layout.table, usable, layout.ignored)
    found = {role: match for role in roles if (match := narrowed.best(role))}
    for role, match in found.items():
        heading = layout.table.heading(match.place)
        line = f"The column {heading} is read as the {role.replace('_', ' ')}."
        if match.meaning.trust == Trust.WEAK:
            remarks.doubt(f"{line} If it is not that, add {column_as('ignore', heading)}.")
        elif not is_own(match) and role != "symbol":
            remarks.note(line)
    return found
