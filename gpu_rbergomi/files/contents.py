"""What a column's cells show: whether they fit the meaning that its header names, or could be an
input that is missing."""

import re
from collections.abc import Callable, Sequence
from difflib import SequenceMatcher, get_close_matches

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.files.symbols import read_symbol
from gpu_rbergomi.files.vocabulary import (
    HOLDS,
    OWN_TERMS,
    SIDES,
    Label,
    Trust,
    direction,
    has_a_qualifier,
    words,
)
from gpu_rbergomi.tables.dates import is_date, read_dates, read_tenor, time_of_day
from gpu_rbergomi.tables.headers import HEADERS
from gpu_rbergomi.tables.numbers import rough_number
from gpu_rbergomi.tables.samples import BLANKS, is_number, mostly, values
from gpu_rbergomi.tables.table import Table

_KINDS = SIDES | {"otm": "otm"}
_FILLERS = {"european", "euro", "vanilla", "plain", "option", "options"}
_TICKER = re.compile(r"[\^$_.]?[A-Z]{1,6}( Index| [A-Z]{2} Equity)?")
_TERM_CLUES = {
    "fixings": r"fix.*|obs.*|sampl.*|periods?|count|n",
    "barrier": r"barr.*|h|b|k[io]|knock.*|level",
    "trigger": r"trig.*|autocall.*|call|ko|redemption",
    "coupon": r"coup.*|cpn|rate",
    "protection": r"prot.*|capital|ki|barrier|put",
    "local_floor": r"floor|min.*",
    "local_cap": r"cap|max.*",
}
_OTHER_THINGS = {"fx", "exchange", "coupon", "fee", "tax", "commission", "id", "code", "no", "pnl"}
_KIND_CLUE = re.compile(r"(is)?(call|put)s?|cp|pc|phi|omega")
_DIRECTION_CLUE = re.compile(r"(trade|order)?(side|direction)|(is)?(buy|sell|long|short)+|bs|ls")
_KIND_WORDS = re.compile(r"(european|euro?|vanilla|long|short|buy|sell|options?|[\s_-])+")


def says_no(cell: str) -> bool:
    return cell.casefold() in BLANKS | {"no", "n", "false", "vanilla"} or rough_number(cell) == 0


def is_time_left(cell: str) -> bool:
    value = rough_number(cell)
    return read_tenor(cell) is not None if value is None else 0 <= value < 20_000


def kinds(cells: Sequence[str]) -> NDArray[np.str_]:
    """Call, put or otm, from `C` or `European Call` alike. Blank where a cell is none of them."""
    spelt = {cell: "".join(w for w in words(cell) if w not in _FILLERS) for cell in set(cells)}
    return np.array([_KINDS.get(spelt[cell], "") for cell in cells], dtype=str)


def holds_kinds(cells: Sequence[str]) -> bool:
    return bool((kinds(cells) != "").any())


def settled(named: Label, cells: Sequence[str]) -> Label | None:
    """The meaning of a column with this header and these cells, if it has one."""
    if named.meaning == "mid_vol" and _are_volumes(values(cells), named.trust):
        return None
    if named.meaning == "symbol" and named.side and mostly(is_number, cells):
        return named._replace(meaning="mid")
    if other := _other_meaning(named.meaning, cells):
        trust = Trust.WEAK if other == "spot" else Trust.LIKELY
        return named._replace(
            meaning=other, trust=max(named.trust, trust), rank=named.rank + 10_000
        )
    if _fits(named, cells):
        return named
    # Its cells will be reported as faults, unless another column has the meaning.
    return named._replace(rank=named.rank + 20_000) if named.trust == Trust.SURE else None


def _other_meaning(meaning: str, cells: Sequence[str]) -> str | None:
    tests: dict[str, dict[str, Callable[[str], object]]] = {
        "maturity": {"expiry": is_date},
        "expiry": {"maturity": is_time_left},
        "root": {"symbol": read_symbol},
        "symbol": {"underlying": _TICKER.fullmatch},
        "underlying": {"symbol": read_symbol, "spot": is_number},
        "kind": {"direction": direction},
        "time": {"date": is_date},
        "mid": {"settles": lambda cell: cell.upper() in ("AM", "PM")},
    }
    if meaning == "symbol" and holds_kinds(cells):
        return None
    return next(
        (other for other, test in tests.get(meaning, {}).items() if mostly(test, cells)), None
    )


def _fits(named: Label, cells: Sequence[str]) -> bool:
    meaning = named.meaning
    if meaning == "kind":
        return holds_kinds(cells)
    tests: dict[str, Callable[[str], object]] = {
        "maturity": is_time_left,
        "symbol": read_symbol,
        "direction": direction,
        "time": lambda cell: time_of_day(cell) >= 0,
    }
    if meaning in OWN_TERMS and OWN_TERMS[meaning].takes_a_list:
        return True
    by_content = {"numbers": is_number, "dates": is_date, "text": bool}
    if not mostly(tests.get(meaning, by_content[HOLDS[meaning]]), cells):
        return False
    if named.trust == Trust.SURE or HOLDS[meaning] != "numbers":
        return True
    numbers = values(cells)
    if meaning in ("rate", "dividend"):
        return bool(named.unit or (np.abs(numbers) < 1).all())
    if meaning in ("strike", "moneyness", "forward_moneyness", "discount"):
        return bool((numbers > 0).all())
    return True


def _are_volumes(numbers: Floats, trust: Trust) -> bool:
    """Vols in whole points change little from row to row. Counts of trades jump about."""
    if len(numbers) < (2 if trust == Trust.WEAK else 12) or (numbers != numbers.round()).any():
        return False
    jump = np.median(np.abs(np.diff(numbers)))
    most = 0.2 if trust == Trust.WEAK else 0.35
    return bool(
        numbers.max() > 1000 or (numbers == 0).mean() > 0.2 or jump > most * np.median(numbers)
    )


def could_be(meaning: str, header: str, cells: Sequence[str]) -> bool:
    parts = words(header)
    if meaning == "kind":
        return _could_be_kinds(parts, cells)
    if meaning in ("mid", "mid_vol") and {"bid", "ask", "offer"} & set(parts):
        return False
    if meaning in ("expiry", "date"):
        return mostly(is_date, cells) and not mostly(_is_short_number, cells)
    if meaning == "direction":
        has_words = set(cells) == {"S"} or any(direction(c) and len(c) > 1 for c in set(cells))
        return len(set(cells)) <= 12 and bool(
            has_words or _DIRECTION_CLUE.fullmatch("".join(parts))
        )
    if meaning == "symbol":
        return mostly(read_symbol, cells)
    if meaning in (*OWN_TERMS, "fixings", "dates"):
        return _could_be_a_term(meaning, header, cells)
    holds = is_time_left if meaning == "maturity" else is_number
    if _OTHER_THINGS & set(parts) or not mostly(holds, cells):
        return False
    if meaning in ("rate", "dividend", "discount") and not _could_be_rates(meaning, parts, cells):
        return False
    is_misspelt = get_close_matches(meaning, [*parts, "".join(parts)], cutoff=0.75)
    clues = HEADERS.get(meaning, {}).get("clues", "")
    return bool(is_misspelt) or any(re.fullmatch(clues, word) for word in parts)


def likelihood(meaning: str, header: str, cells: Sequence[str]) -> tuple[float, str]:
    """For choosing among the columns that could have a meaning, whatever their order."""
    if meaning in ("expiry", "date"):
        latest = np.fmax.reduce(read_dates(cells, "mdy")[0], initial=0)
        return latest if meaning == "expiry" else -latest, header
    has_clue = any(re.fullmatch(_TERM_CLUES.get(meaning, ""), word) for word in words(header))
    return has_clue + SequenceMatcher(None, meaning, header.casefold()).ratio(), header


def by_cells(cells: Sequence[str]) -> Label | None:
    """A side shows under any header. A letter alone does not, unless the other one is there too."""
    distinct = [cell for cell in set(cells) if cell.lower() not in BLANKS]
    if not 0 < len(distinct) <= 12:
        return None
    for meaning, sides in (
        ("direction", list(map(direction, distinct))),
        ("kind", list(kinds(distinct))),
    ):
        if all(sides) and (len(set(sides)) > 1 or min(map(len, distinct)) > 2):
            # These also name lengths of time, and sizes.
            is_vague = {cell.casefold() for cell in distinct} <= {"long", "short", "l", "s"}
            return Label(meaning, Trust.WEAK if is_vague else Trust.LIKELY, 30_000)
    return None


def with_unit(meaning: str, table: Table, place: int) -> str:
    """The meaning as the user would have to give it."""
    is_rate = meaning in ("rate", "dividend")
    return f"{meaning}%" if is_rate and values(table.sample(place)).max() >= 1 else meaning


def _is_short_number(cell: str) -> bool:
    """A spreadsheet's day number could as well be a price."""
    return is_number(cell) and len(cell.partition(".")[0]) < 8


def _could_be_a_term(meaning: str, header: str, cells: Sequence[str]) -> bool:
    """An exotic's terms go by too many names to list, so their cells decide. It is only asked of a
    term that is missing."""
    parts = set(words(header))
    term = OWN_TERMS.get(meaning)
    if has_a_qualifier(meaning, header) or (_OTHER_THINGS - {"coupon"}) & parts:
        return False
    if meaning == "fixings":
        numbers = values(cells)
        return mostly(is_number, cells) and bool(((numbers >= 1) & (numbers % 1 == 0)).all())
    items = [item for cell in cells for item in re.split(r"[;|\s]+", cell)]
    if term and term.choices:
        return mostly(lambda cell: re.match(r"(?i)(up|down)|[ud][io]$", cell), cells)
    if not term or term.unit == "years":
        return mostly(lambda item: is_time_left(item) or is_date(item), items)
    return mostly(is_number, items)


def _could_be_kinds(parts: Sequence[str], cells: Sequence[str]) -> bool:
    if mostly(lambda cell: _KIND_WORDS.sub("", cell.casefold()) in SIDES, cells):
        return True
    return len(set(cells)) <= 3 and any(map(_KIND_CLUE.fullmatch, parts))


def _could_be_rates(meaning: str, parts: Sequence[str], cells: Sequence[str]) -> bool:
    numbers = values(cells)
    if meaning == "discount":
        return bool(((numbers > 0.2) & (numbers < 1.2)).all())
    if meaning == "rate":
        is_dividend = any(word.startswith(("div", "dvd")) for word in parts)
        return bool(not is_dividend and np.abs(numbers).max() < 1000)
    return parts != ["q"] or bool((numbers != numbers.round()).any())  # or it is a quantity
