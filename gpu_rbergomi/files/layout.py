"""Gives each column of a table its meaning: the user's choice, or else what its header says."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import choice_complaint
from gpu_rbergomi.common.wording import code_as, column_as
from gpu_rbergomi.files import contents
from gpu_rbergomi.files.contents import could_be, holds_kinds, likelihood, with_unit
from gpu_rbergomi.files.diagnostics import Diagnostics
from gpu_rbergomi.files.symbols import read_symbol
from gpu_rbergomi.files.vocabulary import HOLDS, Label, Trust, direction, label_of
from gpu_rbergomi.tables.columns import Field, no_column, places_of
from gpu_rbergomi.tables.samples import mostly
from gpu_rbergomi.tables.table import Table, plain

ColumnChoices: TypeAlias = Mapping[str, str | Sequence[str] | None]
"""A header, or several, for each meaning. The meaning "ignore" sets columns aside, and a header
of None leaves a meaning unread."""

IGNORE = "ignore"
_CHOSEN = -1  # the rank of the user's choice
_MAY_REPEAT = {"underlying", "root", "symbol", "style", "last_trade", "time", "settles", "delta"}


class Match(NamedTuple):
    """A column, and what it means."""

    place: int
    label: Label

    @property
    def is_users_choice(self) -> bool:
        return self.label.rank == _CHOSEN

    @property
    def field(self) -> Field:
        return Field(self.place, HOLDS[self.label.meaning], self.label.unit)


class Selection(NamedTuple):
    """The columns that are to be read, in a table with one option a row."""

    table: Table
    fields: dict[str, Field]
    origins: dict[str, list[Match]]
    """The columns of the layout that each meaning came from."""
    is_assumed: bool = False
    """Whether only their order said which columns are the calls'."""


@dataclass(frozen=True)
class Layout:
    table: Table
    matches: Sequence[Match]
    """With the best for a meaning before the others. A column with nothing in it has none."""
    ignored: Collection[int]

    @classmethod
    def of(cls, table: Table, choices: ColumnChoices | None, meanings: Collection[str]) -> Self:
        """`meanings` are those that the user may choose."""
        chosen, ignored, barred = _users_choices(table, choices, meanings)
        matches = []
        for place, header in enumerate(table.header):
            label = chosen.get(place) or label_of(header)
            if not label or place in ignored or not (cells := table.sample(place)):
                continue
            if place in chosen:
                matches.append(Match(place, _as_chosen(label, cells)))
            elif label.meaning in barred:
                ignored.add(place)
            elif label := contents.settled(label, cells):
                matches.append(Match(place, label))
        has = {match.label.meaning for match in matches} | barred
        for place in set(range(len(table.header))) - {m.place for m in matches} - ignored:
            label = contents.by_cells(table.sample(place))
            if label and label.meaning not in has:
                matches.append(Match(place, label))
        if not has & {"symbol", "maturity", "days", "expiry"}:
            free = set(range(len(table.header))) - {m.place for m in matches} - ignored
            described = [p for p in sorted(free) if mostly(read_symbol, table.sample(p))]
            matches += [Match(place, Label("symbol", Trust.LIKELY, 0)) for place in described[:1]]
        return cls(table, sorted(matches, key=_merit), ignored)

    def best(self, meaning: str, side: str = "") -> Match | None:
        rivals = [m for m in self.matches if (m.label.meaning, m.label.side) == (meaning, side)]
        if (
            len(rivals) > 1
            and _merit(rivals[0]) == _merit(rivals[1])
            and meaning not in _MAY_REPEAT
        ):
            one, other = (match.place for match in rivals[:2])
            if self.table.cells(one) != self.table.cells(other):
                first, second = map(self.table.heading, (one, other))
                way_out = column_as(IGNORE, "HEADER")
                what = f"could each be the {_spelt(meaning)}. Set one aside, with {way_out}"
                if plain(first) == plain(second):
                    first, second = str(one + 1), str(other + 1)
                    what = f"are both named {self.table.heading(one).lower()}. Rename or remove one"
                raise InputError(f"{self.table.source}: columns {first} and {second} {what}.")
        return rivals[0] if rivals else None

    def unused(self, used: Collection[int]) -> list[int]:
        """The places of the other columns that hold anything, unless the user set them aside."""
        others = (place for place in range(len(self.table.header)) if place not in used)
        return [p for p in others if p not in self.ignored and self.table.sample(p)]

    def note_unused(self, used: Collection[int], diagnostics: Diagnostics) -> None:
        if names := list(dict.fromkeys(map(self.table.heading, self.unused(used)))):
            diagnostics.note(f"Columns that are not used: {', '.join(names)}.")

    def suspect(self, meanings: Sequence[str]) -> tuple[str, str] | None:
        """A column that has no meaning, but could have one of these: its header, and that
        meaning."""
        table = self.table
        free = self.unused({m.place for m in self.matches if not m.label.side})
        for meaning in meanings:
            if places := [p for p in free if could_be(meaning, table.header[p], table.sample(p))]:
                place = max(
                    places, key=lambda p: likelihood(meaning, table.header[p], table.sample(p))
                )
                return table.heading(place), with_unit(meaning, table, place)
        return None

    def cells_of(self, header: str) -> list[str]:
        return self.table.cells(places_of(self.table, header)[0])

    def way_out(self, *meanings: str) -> str:
        """Advice for an input that was not found, with a space before it."""
        if suspect := self.suspect(meanings):
            header, meaning = suspect
            return f" If {header} is the {_spelt(meaning)}, add {self._as(meaning, header)}."
        return f" If it is there under another name, add {column_as(meanings[0], 'HEADER')}."

    def refuse_default(self, meanings: Sequence[str], default: str) -> None:
        """Raise if an input is about to get a default while a column could be that input."""
        if suspect := self.suspect(meanings):
            header, meaning = suspect
            raise InputError(
                f"{self.table.source} has a column {header} that is not known. It could be the "
                f"{_spelt(meaning)}, without which {default}. If it is, add "
                f"{self._as(meaning, header)}, and if not, {column_as(IGNORE, header)}."
            )

    def _as(self, meaning: str, header: str) -> str:
        """How to have it read so, which for codes takes more than the meaning."""
        cells = self.table.sample(places_of(self.table, header)[0])
        choice = column_as(meaning, header)
        if meaning == "kind" and not holds_kinds(cells):
            return f"{choice} with {code_as(header, 'call')} and the same for put"
        if meaning == "direction" and not mostly(direction, cells):
            return f"{choice} with {code_as(header, 'buy')} and the same for sell"
        return choice

    def lacks(self, what: str, *meanings: str, advice: str = "") -> InputError:
        """The error for a missing column, which could have one of these meanings."""
        return no_column(self.table, what, advice or self.way_out(*meanings))


def _merit(match: Match) -> tuple[int, int]:
    return match.label.rank, match.label.trust


def _spelt(meaning: str) -> str:
    spellings = {"kind": "kind, call or put", "mid": "price", "mid_vol": "implied vol"}
    return spellings.get(meaning) or meaning.replace("%", " in percent").replace("_", " ")


def _as_chosen(label: Label, cells: Sequence[str]) -> Label:
    """The user's word stands, but a maturity may still be a date, and an expiry a tenor."""
    if label.meaning in ("maturity", "expiry") and (by_cells := contents.settled(label, cells)):
        label = by_cells
    return label._replace(rank=_CHOSEN, trust=Trust.SURE)


def chosen_pairs(choices: ColumnChoices | None) -> Iterable[tuple[str, str]]:
    if not isinstance(choices or {}, Mapping):
        raise InputError(f"columns is {choices!r}, but must be a dict of meanings and headers.")
    for meaning, headers in (choices or {}).items():
        several = headers if isinstance(headers, list | tuple | set) else [headers]
        yield from ((str(meaning), "" if header is None else str(header)) for header in several)


def _users_choices(
    table: Table, choices: ColumnChoices | None, meanings: Collection[str]
) -> tuple[dict[int, Label], set[int], set[str]]:
    """The meaning of each column that was chosen, the columns to ignore, and the meanings to
    leave."""
    chosen: dict[int, Label] = {}
    ignored, barred = set(), set()
    for meaning, header in chosen_pairs(choices):
        places = places_of(table, header) if header else []
        label = label_of(meaning) or (Label(meaning, Trust.SURE, 0) if meaning in HOLDS else None)
        if meaning == IGNORE:
            ignored.update(places)
        elif not label or label.meaning not in meanings:
            raise InputError(choice_complaint("A column's meaning", meaning, [*meanings, IGNORE]))
        else:
            barred.update([] if label.side else [label.meaning])
            chosen |= dict.fromkeys(places, label)
    return chosen, ignored, barred
