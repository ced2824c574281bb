"""The rows of a book that are exotics: those whose column `product` names one, or holds one."""

import re
from collections.abc import Sequence
from dataclasses import MISSING, fields
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Flags, Floats
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.books import contracts, markets, schedules
from gpu_rbergomi.files.books.inputs import STRIKE_ROLES, Inputs
from gpu_rbergomi.files.tables.columns import Columns
from gpu_rbergomi.files.tables.numbers import rough_number
from gpu_rbergomi.files.tables.table import plain
from gpu_rbergomi.files.terms.layout import Layout
from gpu_rbergomi.files.terms.symbols import read_symbols
from gpu_rbergomi.files.terms.vocabulary import words
from gpu_rbergomi.products import exotics
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic
from gpu_rbergomi.wording import column_as, keyword

PRODUCTS: dict[str, type[Exotic]] = {
    "asian": exotics.Asian,
    "barrier": exotics.Barrier,
    "forward_start": exotics.ForwardStart,
    "variance_option": exotics.VarianceOption,
    "volatility_swap": exotics.VolatilitySwap,
    "cliquet": exotics.Cliquet,
    "autocallable": exotics.Autocallable,
    "bermudan": exotics.Bermudan,
}
_NAMES = {form: name for name, form in PRODUCTS.items()}
_SPELLINGS = {plain(name) + end: each for name, each in PRODUCTS.items() for end in ("", "option")}
_SPELLINGS |= {"volswap": exotics.VolatilitySwap, "autocall": exotics.Autocallable}

_NUMBERS = "barrier", "local_floor", "local_cap", "floor", "trigger", "coupon", "protection"
TERM_ROLES = ("dates", "fixings", "start", "knock", *_NUMBERS)
"""Only exotics have these."""
ROLES = ("product", *TERM_ROLES)

_IN_CURRENCY = exotics.Asian, exotics.Barrier, exotics.Bermudan  # whose strikes are levels
_HALF_A_DAY = 0.5 / 365

Named = type[Exotic] | Exotic | None


class Row(NamedTuple):
    product: Exotic
    market: Market


def named_products(layout: Layout) -> list[Named]:
    """For each row. It is empty if the book has no exotic."""
    if not (match := layout.best("product")):
        return []
    cells = layout.table.columns[match.place]
    by_text = {
        text: _SPELLINGS.get(plain(text)) for text in {c for c in cells if isinstance(c, str)}
    }
    found = [
        c if isinstance(c, Exotic) else by_text.get(c) if isinstance(c, str) else None
        for c in cells
    ]
    return found if any(found) else []


def reject_stray_terms(columns: Columns, named: Sequence[Named]) -> None:
    """Such as a barrier in an Asian's row, which would be priced without it."""
    is_exotic = np.array([each is not None for each in named])
    for role in filter(columns.__contains__, (*TERM_ROLES, *STRIKE_ROLES, "kind")):
        cells, heading = columns.text(role), columns.heading(role)
        takes = {each: role in _roles_of(each) for each in set(map(_form, named))}
        is_stray = np.array([not takes[_form(each)] for each in named])
        is_stray &= is_exotic | (role in TERM_ROLES)
        for row in np.flatnonzero(is_stray).tolist():
            if cells[row] and (rough_number(cells[row]) != 0 or role in STRIKE_ROLES[1:]):
                columns.faults.setdefault(
                    row,
                    f"{heading} is {cells[row]!r:.40}, but {_name(named[row])} takes no {role}. "
                    f"Leave it blank, or add {column_as('ignore', heading)}.",
                )


def read_rows(inputs: Inputs, named: Sequence[Named], is_usual: bool) -> dict[int, Row]:
    """Every row of `inputs` is an exotic. Those that are left out are at fault."""
    columns, dates, starts = (
        inputs.columns,
        *(schedules.read(inputs, r) for r in ("dates", "start")),
    )
    dates = [
        np.array(n.dates) if isinstance(n, Exotic) else d for n, d in zip(named, dates, strict=True)
    ]
    last = np.array([each[-1] if len(each) else np.nan for each in dates])
    maturity = contracts.maturities(inputs, read_symbols(columns.text("symbol")), otherwise=last)
    columns.reject(maturity == 0, "it expires today, and what it pays depends on past fixings.")
    columns.reject(
        np.abs(maturity - last) > _HALF_A_DAY,
        lambda row: (
            f"the last of its dates is at {last[row]:g} years, but its maturity at "
            f"{maturity[row]:g}. For a number of evenly spaced dates, use the column fixings."
        ),
    )
    maturity = contracts.either(last, maturity)
    forward, discount, spot = markets.levels(inputs, maturity, is_usual)
    columns.reject(
        np.isnan(spot) & (forward != 1),
        f"an exotic needs a spot. Give a spot column, {keyword('spot')} or {keyword('market')}.",
    )
    spot = np.nan_to_num(spot, nan=1.0)
    is_level = np.array([each in _IN_CURRENCY for each in map(_form, named)])
    terms: dict[str, Any] = {r: _numbers(columns, r, spot, is_level) for r in ("strike", *_NUMBERS)}
    terms |= {"kind": columns.text("kind"), "knock": list(map(_knock, columns.text("knock")))}
    terms |= {"start": [each[0] if len(each) == 1 else np.nan for each in starts]}
    terms |= {"maturity": maturity, "dates": schedules.with_fixings(columns, dates, maturity)}

    rows = {}
    for row, form in enumerate(named):
        if row in columns.faults or form is None:
            continue
        try:
            own = {name: values[row] for name, values in terms.items()}
            product = form if isinstance(form, Exotic) else _product(form, own, inputs)
            product.check_against(spot[row])
            levels = maturity[row], forward[row], discount[row], spot[row]
            rows[row] = Row(product, _market(inputs.given.market, *levels))
        except InputError as error:
            columns.faults[row] = str(error)
    if any(isinstance(row.product, exotics.Bermudan) for row in rows.values()):
        inputs.remarks.note("A Bermudan's price is a lower bound.")
    return rows


def _form(named: Named) -> type[Exotic] | None:
    """None for a row that has no terms to read."""
    return None if isinstance(named, Exotic) else named


def _name(named: Named) -> str:
    if isinstance(named, Exotic):
        return "a row that holds its product"
    return f"the product {_NAMES[named]}" if named else "a European option"


def _roles_of(form: type[Exotic] | None) -> set[str]:
    names = {each.name for each in fields(form) if each.init} if form else set()
    return names | ({"fixings"} if "dates" in names else set())


def _numbers(columns: Columns, role: str, spot: Floats, is_level: Flags) -> Floats:
    """A level in percent is a share of the spot."""
    values, is_share = columns.unchecked(role), ["%" in cell for cell in columns.text(role)]
    return np.where(is_level & is_share, values * spot, values)


def _knock(cell: str) -> str:
    """`Down-and-In` and `DI` are down_in."""
    short = {"di": "down_in", "do": "down_out", "ui": "up_in", "uo": "up_out"}
    name = "_".join(word for word in words(cell) if word != "and")
    return short.get(name) or re.sub(r"^(down|up)(?:and)?(in|out)$", r"\1_\2", name) or cell


def _product(form: type[Exotic], terms: dict[str, Any], inputs: Inputs) -> Exotic:
    given = {}
    for name, default in ((each.name, each.default) for each in fields(form) if each.init):
        value = terms[name]
        if not (np.isnan(value) if isinstance(value, float) else len(value) == 0):
            given[name] = value
        elif default is MISSING or name == "kind":
            wanted = "dates, or a number of fixings" if name == "dates" else f"a {name}"
            way_out = "" if name in inputs.columns else inputs.layout.way_out(name)
            heading = inputs.columns.heading("product")
            raise InputError(f"{heading} is {_NAMES[form]}, which needs {wanted}.{way_out}")
    return form(**given)


def _market(
    given: Market | None, years: float, forward: float, discount: float, spot: float
) -> Market:
    """The given one's curves if the row agrees with them, and else the row's flat rates."""
    if given:
        market = Market(spot, given.rate, given.dividend, None, given.maturities)
        if np.allclose(
            [market.forward(years), market.discount(years)], [forward, discount], 1e-10, 0
        ):
            return market
    rate = -np.log(discount) / years
    return Market(spot, round(rate, 10), round(rate - np.log(forward / spot) / years, 10))
