"""Finds the rows that a book's other columns show to be something that is not priced here."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from gpu_rbergomi.common.wording import column_as, either
from gpu_rbergomi.files.books.exotics import NAMES_OF_PRODUCTS, TERM_ROLES, Named
from gpu_rbergomi.files.books.inputs import Inputs
from gpu_rbergomi.files.tables.dates import is_date
from gpu_rbergomi.files.tables.numbers import rough_number
from gpu_rbergomi.files.terms.contents import is_number
from gpu_rbergomi.files.terms.symbols import VIX_ROOTS, ticker
from gpu_rbergomi.files.terms.vocabulary import meaning, words

# Words that name a product wherever they stand; those that could be a desk's or a firm's name; and
# those that name one only in a column of types.
_PLAIN = (
    r"barrier|knock\w*|(up|down) (and )?(in|out)|bermudan|lookback|cliquet|autocall\w*|quanto"
    r"|(one|no|double) touch|(var|variance|vol|volatility) swap|forward start\w*|straddle|strangle"
    r"|risk reversal|(call|put) spread|or nothing|swaption"
)
_DOUBTFUL = r"american|asian|digital|binary"
_TYPES = r"amer|bermuda|exotic|average|spread|basket|chooser|compound|accumulator|tarf|ko|ki"
_WHOLE_TYPES = r"[ud][io][cp]?|futures?|forward|swap|stock|bond|cash"
_IN_ANY_TEXT = re.compile(
    rf"\b({_PLAIN})\b|\b({_DOUBTFUL}) (call|put|option|style)|^({_DOUBTFUL})$"
)
_IN_A_TYPE = re.compile(rf"\b({_PLAIN}|{_DOUBTFUL}|{_TYPES})\b|^({_WHOLE_TYPES})$")
_MANY, _FRAGMENT = 1000, re.compile("[A-Za-z]{4}|&")  # which any product's name has
_VANILLA = re.compile(
    r"e|eu|eur|euro\w*|plain|vanilla|standard|style|options?|opt|calls?|puts?|c|p|otm|pm"
    r"|equity|index|fx|listed|otc|none|na"
)

# Words of headers.
_STRICT = {"exercise", "payoff"}
_PRODUCT = {"product", "structure", "style"}
_TYPE = {"type", "instrument", "class", *_PRODUCT}
_OWNER = {"desk", "region", "book", "client", "counterparty", "trader", "portfolio"}
_NOT_THE_PRODUCT = {"settlement", "settle", "underlying", "asset", "delivery", "account", "order"}
_NOT_THE_PRODUCT |= {"id", "code", "date", "no"}
_FEATURE = re.compile(rf"barrier|knock\w*|ko|ki|rebate|trigger|averaging|bermudan|{_DOUBTFUL}")
_NO = {"no", "n", "false", "none", "na", "n/a", "nan", "-", "null", "vanilla"}


# What other columns may say of an exotic, beside its name.
_OWN_WORDS = {
    "asian": r"averag\w*|arithmetic",
    "barrier": r"knock\w*|k[io]|(up|down) (and )?(in|out)|[ud][io][cp]?|discrete",
    "forward_start": r"forward start\w*",
    "variance_option": r"var|variance",
    "volatility_swap": r"(vol |volatility )?swap",
    "autocallable": r"autocall\w*",
    "bermudan": r"bermuda|b",
}


def reject_others(inputs: Inputs, named: Sequence[Named] = ()) -> None:
    """A row is a European call or put, unless `named` has an exotic for it."""
    layout, columns, on_vix = inputs.layout, inputs.columns, inputs.given.on_vix
    read = {
        m.place for role, m in inputs.matches.items() if role not in ("kind", "product", "root")
    }
    product = inputs.matches["product"].place if named else None
    if named:
        columns.used |= {"product", *TERM_ROLES}
    for place in layout.unused(read):
        header, heading = layout.table.header[place], layout.table.heading(place)
        if not (is_other := _test_for(header, layout.table.sample(place), on_vix)):
            continue
        cells = layout.table.cells(place)
        if named:
            for row, each in enumerate(named):
                if each and place != product and _is_unlike(each, cells[row], is_other):
                    columns.faults.setdefault(
                        row,
                        f"{heading} is {cells[row]!r}, which the row's product does not allow for. "
                        f"To price it without that, add {column_as('ignore', heading)}.",
                    )
            cells = ["" if each else cell for each, cell in zip(named, cells, strict=True)]
        distinct = set(cells) - {""}
        if len(distinct) > _MANY and is_other is _names_a_product and _are_plain_ids(distinct):
            continue
        others, ignore = set(filter(is_other, distinct)), column_as("ignore", heading)
        for row in (row for row, cell in enumerate(cells) if cell in others) if others else ():
            columns.faults.setdefault(
                row,
                f"{heading} is {cells[row]!r}, so the row is not a European call or put on a "
                f"price. To price it as one all the same, add {ignore}. An exotic is named in a "
                "column product.",
            )
        parts = set(words(header))
        is_product = parts & _PRODUCT and not parts & _NOT_THE_PRODUCT
        if is_product and (unknown := sorted(filter(_is_not_vanilla, distinct - others))):
            inputs.remarks.warning(
                f"A row whose {heading} is {unknown[0]!r} is priced as a European call or put. If "
                f"that is right, add {ignore}."
            )
    on_the_vix = np.isin(inputs.symbols.root, list(VIX_ROOTS))
    way_out = either(shell="rbergomi vix", python="price_vix_book")
    columns.reject(
        on_the_vix & (not on_vix), f"the option is on the VIX, not on a price. Use {way_out}."
    )


def _is_unlike(named: Named, cell: str, is_other: Callable[[str], object]) -> bool:
    """Whether the cell says more than the exotic's own name does. A `Payoff` could be anything."""
    name = NAMES_OF_PRODUCTS.get(named if isinstance(named, type) else type(named))
    if not cell or not name or not is_other(cell):
        return False
    own = "|".join([_OWN_WORDS.get(name, "exotic"), name.replace("_", " "), "exotic"])
    rest = re.sub(rf"\b({own})\b", "", _spaced(cell)).strip()
    return bool(rest) and (rest == _spaced(cell) or bool(is_other(rest)))


def _test_for(header: str, sample: list[str], on_vix: bool) -> Callable[[str], object] | None:
    """The test that a cell of this column passes if its row is not a vanilla option. The header
    says how suspicious to be, and the first case that suits it counts. None if no cell could."""
    parts, role = set(words(header)), found.role if (found := meaning(header)) else ""
    if role in ("underlying", "root", "symbol"):  # a ticker, which may be the VIX's
        return lambda cell: (not on_vix and ticker(cell) in VIX_ROOTS) or _names_a_product(cell)
    if {"A"} <= set(sample) <= {"A", "E"} and (parts == {"a", "e"} or "E" in sample):
        return lambda cell: cell == "A"  # for American
    if any(map(_FEATURE.fullmatch, parts)):  # such as `rebate`, where anything but a no counts
        return lambda cell: cell.casefold() not in _NO and rough_number(cell) != 0
    if parts & {"european", "vanilla"}:  # where a no counts
        return lambda cell: cell.casefold() in ("no", "n", "false", "0")
    if parts & _OWNER or all(is_number(cell) or is_date(cell) for cell in sample):
        return None  # an Asian desk may hold vanillas
    if parts & _NOT_THE_PRODUCT:  # such as `account_type`, which is read as free text
        return _names_a_product
    if parts & _STRICT:  # such as `payoff`, where only words that are known to be safe pass
        return _is_not_vanilla
    if role in ("style", "kind") or parts & _TYPE:  # where short forms such as KO count too
        letters = ("A", "B") if role == "style" else ()
        return lambda cell: cell.upper() in letters or _IN_A_TYPE.search(_spaced(cell))
    return _names_a_product


def _are_plain_ids(cells: set[str]) -> bool:
    """A quick look at many cells, which are few once their digits are gone."""
    forms = set(re.sub(r"\d+", " ", "\0".join(cells)).split("\0"))
    return not any(map(_names_a_product, filter(_FRAGMENT.search, forms)))


def _is_not_vanilla(cell: str) -> bool:
    return not all(map(_VANILLA.fullmatch, words(cell)))


def _names_a_product(cell: str) -> bool:
    return bool(_IN_ANY_TEXT.search(_spaced(cell)))


def _spaced(cell: str) -> str:
    return " ".join(words(cell.replace("&", " and ")))
