"""What a contract symbol such as SPXW270319C05000000 says."""

import re
from collections.abc import Callable, Collection, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.files.vocabulary import SIDES
from gpu_rbergomi.tables.dates import ORDERS, dates_within, read_date

VIX_ROOTS = {"VIX", "VIXW"}

_INDICES = {"SPX", "NDX", "RTY", "RUT", "INDU", "DJI", "SX5E", "UKX", "DAX", "CAC", "SMI", "NKY"}
_INDICES |= {"HSI", "HSCEI", "AS51", "KOSPI2", "SPY", "QQQ", "IWM", "DIA"}
# What follows a ticker or a company's name, and what joins two.
_NO_TICKER = re.compile(
    r"(?i:\s(index|equity|comdty|curncy|inc|corp|co|ltd|plc|etf|adr|class|cl|and)\b\.?)"
    r"|\s&|[\s/][A-Z]{2}(?=\s(?i:equity)|$)|[\s/][A-Z]\b|[\s/](USD[TC]?|EUR|GBP|JPY|CHF)\b"
)
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"


class Contract(NamedTuple):
    root: str = ""
    expiry: float = np.nan
    """A day number."""
    kind: str = ""
    strike: float = np.nan
    is_deribit: bool = False


class Symbols(NamedTuple):
    """Blank or NaN where a row has no such symbol."""

    root: NDArray[np.str_]
    expiry: Floats
    kind: NDArray[np.str_]
    strike: Floats
    is_deribit: Flags


def _contract(root: str, year: str, month: int, day: str, side: str, strike: float) -> Contract:
    expiry = date(2000 + int(year), month, int(day))
    return Contract(root, expiry.toordinal(), SIDES[side.lower()], strike)


def _occ(root: str, year: str, month: str, day: str, side: str, strike: str) -> Contract:
    """The standard has eight digits of thousandths. OptionMetrics leaves out the leading zeros, and
    brokers write the strike itself."""
    in_thousandths = len(strike) == 8 or (root.endswith(" ") and "." not in strike)
    level = float(strike) / (1000 if in_thousandths else 1)
    return _contract(root.strip(), year, int(month), day, side, level)


def _cboe(root: str, year: str, day: str, letter: str, strike: str) -> Contract:
    """The letters A to L are the months of calls, and M to X those of puts."""
    is_put, month = divmod(ord(letter) - ord("A"), 12)
    return _contract(root, year, month + 1, day, "CP"[is_put], float(strike))


def _deribit(root: str, day: str, month: str, year: str, strike: str, side: str) -> Contract:
    expiry = date(2000 + int(year), _MONTHS.split().index(month) + 1, int(day))
    level = float(strike.replace("D", "."))
    return Contract(root, expiry.toordinal(), SIDES[side.lower()], level, is_deribit=True)


def _bloomberg(root: str, month: str, day: str, year: str, side: str, strike: str) -> Contract:
    return _contract(root, year, int(month), day, side, float(strike))


def _described(root: str, rest: str) -> Contract | None:
    """A date, a strike and a side in any order, as in `XSP Jul 16 '27 $95 Put`. A date whose day
    and month could be swapped is not read."""
    rest = re.sub(r"[|_:\s]+", " ", re.sub(r"'(\d\d)\b", r"20\1", rest))
    matches = set()
    for written in dates_within(rest):
        before, _, after = rest.partition(written)
        terms = f"{before} {after}".strip(" -")
        for pattern in _SIDE_AND_STRIKE:
            if match := pattern.fullmatch(terms):
                side = SIDES[match["side"].lower()]
                strike = float(match["strike"].replace(",", ""))
                days = filter(None, (read_date(written, order) for order in ORDERS))
                matches |= {Contract(root, day.toordinal(), side, strike) for day in days}
    return matches.pop() if len(matches) == 1 else None


_SIDE, _LEVEL = r"(?P<side>CALL|PUT|C|P)", r"[$@]?(?P<strike>[1-9]\d{0,5}(?:,\d{3})*(?:\.\d+)?)"
_SIDE_AND_STRIKE = [re.compile(rf"{a}[ -]*{b}") for a, b in ((_SIDE, _LEVEL), (_LEVEL, _SIDE))]
_STRIKE = r"(\d+(?:\.\d+)?)"
_FORMS: dict[str, Callable[..., Contract | None]] = {
    rf"(?:O:|[A-Z]{{2}}\.|[.-])?([A-Z]+\d? *)(\d\d)(\d\d)(\d\d)([CP]){_STRIKE}": _occ,
    rf".*\(([A-Z]+)(\d\d)(\d\d)([A-X]){_STRIKE}(?:-\w+)?\)": _cboe,
    r"([A-Z_]+)-(\d\d?)([A-Z]{3})(\d\d)-(\d+(?:D\d+)?)-([CP])": _deribit,
    rf"([A-Z]+) (?:[A-Z]{{2}} )?(\d\d?)/(\d\d?)/(\d\d) ([CP]){_STRIKE}(?: [A-Z]+)?": _bloomberg,
    r"([A-Z]{1,6})[|_:\s-]+(?=.*\d)(?=.*[CP])(.{9,40})": _described,
}
_PATTERNS = {re.compile(pattern): read for pattern, read in _FORMS.items()}
# A symbol inside a longer description, such as a broker's.
_WITHIN = re.compile(r"\b[A-Z]{1,6}\d?(?: *\d{6}[CP]\d{8}|\d{6}[CP]\d{1,7}(?:\.\d+)?)\b")


def read_symbol(cell: str) -> Contract | None:
    for pattern, read in _PATTERNS.items():
        if match := pattern.fullmatch(cell.upper()):
            try:
                if contract := read(*match.groups()):
                    return contract
            except ValueError:  # no such date
                return None
    within = set(_WITHIN.findall(cell.upper())) - {cell.upper()}
    return read_symbol(within.pop()) if len(within) == 1 else None


def read_symbols(cells: Sequence[str]) -> Symbols:
    places = {cell: place for place, cell in enumerate(set(cells))}
    contracts = [read_symbol(cell) or Contract() for cell in places]
    rows = np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))
    return Symbols._make(np.array(column)[rows] for column in zip(*contracts, strict=True))


def ticker(cell: str) -> str:
    """`^SPX` and `SPX Index` are SPX."""
    return "".join(cell.upper().lstrip("^$_.").split()[:1])


def tickers_in(cell: str) -> tuple[list[str], bool]:
    """The underlyings that a cell lists, and whether they surely are several. Capitals with only a
    space or a slash between them may be one company's name, or a pair of currencies."""
    text = _NO_TICKER.sub(" ", cell).strip(" []()")
    names = [name.strip("'\"^$.") for name in re.split(r"[\s,;|+/]+", text) if name]
    if not all(re.fullmatch(r"[A-Z][A-Z0-9.]{1,7}", name) for name in names):
        return [], False
    is_listed = re.search(r"[,;|+]|\s(&|and)\s", cell)
    return names, len(names) > 1 and bool(is_listed or len(_INDICES.intersection(names)) > 1)


def stems(names: Collection[str]) -> list[str]:
    """One for each underlying, in order: SPX and SPXW are roots of one."""
    return sorted(
        n for n in names if not any(n != other and n.startswith(other) for other in names)
    )
