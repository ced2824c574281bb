"""What a column says of a deal, when it is not read as an input. phrases.toml has the words.

A product is given by its name in a book, which is empty for a European option.
"""

import re
import tomllib
from collections.abc import Collection, Sequence
from enum import Enum, auto
from functools import cache
from importlib import resources
from typing import NamedTuple

from gpu_rbergomi.files.books.inputs import POSITION_MEANINGS
from gpu_rbergomi.files.contents import says_no
from gpu_rbergomi.files.rates import CASH_ADVICE
from gpu_rbergomi.files.vocabulary import label_of, words
from gpu_rbergomi.tables.dates import is_date
from gpu_rbergomi.tables.samples import is_number


class Says(Enum):
    """What a cell does."""

    AGREES = auto()
    NOTHING_KNOWN = auto()
    HINTS = auto()
    """It is free text, and names another product."""
    STATES = auto()
    """It plainly states what is not priced."""


class Kind(NamedTuple):
    """Of column. phrases.toml explains the fields of this, and of `Term`."""

    rank: int
    states: str = ""
    agrees: str = ""
    hints: str = ""
    otherwise: str = "nothing_known"


class Term(NamedTuple):
    header: str
    advice: str = "{other}"
    agrees: str = ""
    products: str = ".*"
    with_column: str = ""
    is_general: bool = False


_TABLES = tomllib.loads(
    (resources.files("gpu_rbergomi.files.books") / "phrases.toml").read_text("utf-8")
)
_KINDS = {name: Kind(**fields) for name, fields in _TABLES["kinds"].items()}
_TERMS = [Term(**fields) for fields in _TABLES["terms"]]
_WORDS = {name: set(text.split()) for name, text in _TABLES["words"].items()}
_HARMLESS_MEANINGS = set(_TABLES["harmless"]["meanings"].split())

OTHER_DEALS: str = _TABLES["advice"]["other"]
PAYMENT = re.compile(r"\b(pay\w*|settle\w*|delivery) (date|dt|day)\b")
FREQUENCY = re.compile(r"\b(monitor|freq|observ|fixing|sampl)")
YEARS_BETWEEN = {
    "daily": 1 / 300,
    "weekly": 1 / 52,
    "monthly": 1 / 12,
    "quarterly": 1 / 4,
    "annual": 1,
}


class Judge(NamedTuple):
    """Of one column's cells, in the rows of one product."""

    product: str
    kind: Kind
    terms: Sequence[Term]
    """Empty unless they are what judges."""

    @classmethod
    def of(
        cls, header: str, sample: Sequence[str], product: str, meanings: Collection[str]
    ) -> "Judge":
        """`meanings` are those that the book reads."""
        meaning = _meaning_of(header)
        name = spaced(header)
        terms = [] if meaning in _HARMLESS_MEANINGS else _terms_in(name, product, meanings)
        kinds = _kinds_of(name, meaning, sample, product) | ({"term"} if terms else set())
        kind = min(kinds, key=lambda kind: _KINDS[kind].rank)
        return cls(product, _KINDS[kind], terms if kind == "term" else [])

    @property
    def can_refuse(self) -> bool:
        return bool(self.terms or self.kind.states or self.kind.otherwise == "states")

    @property
    def has_a_view(self) -> bool:
        return self.can_refuse or bool(self.kind.hints)

    def says(self, cell: str) -> Says:
        if self.terms:
            return Says.STATES if self._terms_against(cell) else Says.AGREES
        rest = _beyond(self.product, cell)
        kind = self.kind
        patterns = {Says.STATES: kind.states, Says.AGREES: kind.agrees, Says.HINTS: kind.hints}
        for says, pattern in patterns.items():
            if pattern and _compiled(pattern).search(rest):
                return says
        return Says[kind.otherwise.upper()]

    def advice(self, cell: str) -> str:
        """For a cell that states too much."""
        lines = (term.advice for term in self._terms_against(cell) if term.advice != "{other}")
        return next(lines, OTHER_DEALS).format(cash=CASH_ADVICE, **_TABLES["advice"])

    def _terms_against(self, cell: str) -> list[Term]:
        if says_no(cell) or not _beyond(self.product, cell):
            return []
        return [term for term in self.terms if not _compiled(term.agrees).fullmatch(spaced(cell))]


def spaced(text: str) -> str:
    return " ".join(words(text.replace("&", " and ")))


def is_harmless(header: str, sample: Sequence[str], has_positions: bool) -> bool:
    """Whether it holds ids, names, notes or marks. Positions change no price either."""
    meaning = _meaning_of(header)
    name = re.sub(r" ?\d+$", "", spaced(header))
    if meaning:
        return meaning in _HARMLESS_MEANINGS and not (
            has_positions and meaning in POSITION_MEANINGS
        )
    if name in ("", "index", "unnamed", "index level"):  # as a DataFrame's is written
        return len(set(sample)) == len(sample) or all(map(str.isdigit, sample))
    if name in ("currency", "ccy"):  # of which several could not be added up
        return len(set(sample)) == 1
    harmless = _TABLES["harmless"]
    every = set(name.split())
    is_mark = every <= _any_of("owner", "note", "id", "mark")
    is_mark = is_mark and not _compiled(harmless["but_not"]).fullmatch(name)
    is_label = name.split()[-1] in _any_of("note", "id") and not _names_a_payoff(every)
    return is_mark or is_label or bool(_compiled(harmless["headers"]).fullmatch(name))


def is_product(header: str) -> bool:
    every = set(words(header))
    others = _any_of("owner", "other_thing", "note", "id")
    return bool(every & _WORDS["product"]) and not every & others


def _kinds_of(name: str, meaning: str, sample: Sequence[str], product: str) -> set[str]:
    """All that the column could be, but for a term."""
    every = set(name.split())
    last = name.rpartition(" ")[2]
    has_a_and_e = {"A"} <= set(sample) <= {"A", "E"} and (every == {"a", "e"} or "E" in sample)
    tests = {
        "note": meaning in ("underlying", "root", "symbol") or last in _WORDS["note"],
        "american_flag": has_a_and_e,
        "european_flag": every & {"european", "vanilla"} and not product,
        "owner": every & _WORDS["owner"],
        "numbers": all(is_number(cell) or is_date(cell) for cell in sample),
        "name": every & _WORDS["other_thing"]
        or (last in _WORDS["id"] and not _names_a_payoff(every)),
        "payoff": every & _WORDS["payoff"],
        "style": meaning == "style",
        "type": meaning == "kind" or every & _any_of("type", "product"),
        "any": True,
    }
    return {kind for kind, holds in tests.items() if holds}


def _terms_in(name: str, product: str, meanings: Collection[str]) -> list[Term]:
    spans = {}
    for term in _TERMS:
        applies = _compiled(term.products).fullmatch(product) and term.with_column in (
            "",
            *meanings,
        )
        match = applies and _compiled(rf"\b({term.header})\b").search(name)
        if match:
            spans[term] = set(range(*match.span()))
    spans = {term: span for term, span in spans.items() if not term.is_general} or spans
    return [
        term for term, span in spans.items() if not any(span < other for other in spans.values())
    ]


def _beyond(product: str, cell: str) -> str:
    """What the cell says beside the product's own name."""
    if not product:
        return spaced(cell)
    names = [product.replace("_", " "), _TABLES["synonyms"].get(product, "exotic"), "exotic"]
    return " ".join(re.sub(rf"\b({'|'.join(names)})\b", "", spaced(cell)).split())


def _meaning_of(header: str) -> str:
    known = label_of(header)
    return known.meaning if known else ""


def _names_a_payoff(header_words: set[str]) -> bool:
    return bool(header_words & {"style", *_WORDS["payoff"]})


def _any_of(*lists: str) -> set[str]:
    return set().union(*(_WORDS[name] for name in lists))


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    """With its lines joined, and with the patterns that it names written out."""
    while "{" in pattern:
        pattern = pattern.format(**_TABLES["patterns"])
    return re.compile(re.sub(r"\n *", "", pattern))
