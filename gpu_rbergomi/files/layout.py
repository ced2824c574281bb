"""Gives each column of a table its role: the user's choice, or else what its header says."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import choice_complaint
from gpu_rbergomi.common.wording import code_as, column_as
from gpu_rbergomi.files import contents
from gpu_rbergomi.files.contents import could_be, holds_kinds, likelihood, with_unit
from gpu_rbergomi.files.diagnostics import Remarks
from gpu_rbergomi.files.symbols import read_symbol
from gpu_rbergomi.files.vocabulary import HOLDS, Meaning, Trust, direction, meaning
from gpu_rbergomi.tables.columns import Field, no_column, places_of
from gpu_rbergomi.tables.samples import mostly
from gpu_rbergomi.tables.table import Table, plain

ColumnChoices: TypeAlias = Mapping[str, str | Sequence[str] | None]
"""A header, or several, for each role. The role "ignore" sets columns aside, and None a role."""

IGNORE = "ignore"
_CHOSEN = -1  # the rank of the user's choice
_LABELS = {"underlying", "root", "symbol", "style", "last_trade", "time", "settles", "delta"}


class Match(NamedTuple):
    """A column, and what it means."""

    place: int
    meaning: Meaning

    @property
    def is_users_choice(self) -> bool:
        return self.meaning.rank == _CHOSEN

    @property
    def field(self) -> Field:
        return Field(self.place, HOLDS[self.meaning.role], self.meaning.unit)


class Selection(NamedTuple):
    """The columns that are to be read, in a table with one option a row."""

    table: Table
    fields: dict[str, Field]
    origins: dict[str, list[Match]]
    """The columns of the layout that each role came from."""
    is_assumed: bool = False
    """Whether only their order said which columns are the calls'."""


@dataclass(frozen=True)
class Layout:
    table: Table
    matches: Sequence[Match]
    """With the best for a role before the others. A column with nothing in it has none."""
    ignored: Collection[int]

    @classmethod
    def of(cls, table: Table, choices: ColumnChoices | None, roles: Collection[str]) -> Self:
        """`roles` are those that the user may choose."""
        chosen, ignored, barred = _users_choices(table, choices, roles)
        matches = []
        for place, header in enumerate(table.header):
            found = chosen.get(place) or meaning(header)
            if not found or place in ignored or not (cells := table.sample(place)):
                continue
            if place in chosen:
                matches.append(Match(place, _as_chosen(found, cells)))
            elif found.role in barred:
                ignored.add(place)
            elif found := contents.settled(found, cells):
                matches.append(Match(place, found))
        has = {match.meaning.role for match in matches} | barred
        for place in set(range(len(table.header))) - {m.place for m in matches} - ignored:
            if (found := contents.by_cells(table.sample(place))) and found.role not in has:
                matches.append(Match(place, found))
        if not has & {"symbol", "maturity", "days", "expiry"}:
            free = set(range(len(table.header))) - {m.place for m in matches} - ignored
            described = [p for p in sorted(free) if mostly(read_symbol, table.sample(p))]
            matches += [Match(place, Meaning("symbol", Trust.LIKELY, 0)) for place in described[:1]]
        return cls(table, sorted(matches, key=_merit), ignored)

    def best(self, role: str, side: str = "") -> Match | None:
        rivals = [m for m in self.matches if (m.meaning.role, m.meaning.side) == (role, side)]
        if len(rivals) > 1 and _merit(rivals[0]) == _merit(rivals[1]) and role not in _LABELS:
            one, other = (match.place for match in rivals[:2])
            if self.table.cells(one) != self.table.cells(other):
                first, second = map(self.table.heading, (one, other))
                way_out = column_as(IGNORE, "HEADER")
                what = f"could each be the {_spelt(role)}. Set one aside, with {way_out}"
                if plain(first) == plain(second):
                    first, second = str(one + 1), str(other + 1)
                    what = f"are both named {self.table.heading(one).lower()}. Rename or remove one"
                raise InputError(f"{self.table.source}: columns {first} and {second} {what}.")
        return rivals[0] if rivals else None

    def unused(self, used: Collection[int]) -> list[int]:
        """The places of the other columns that hold anything, unless the user set them aside."""
        others = (place for place in range(len(self.table.header)) if place not in used)
        return [p for p in others if p not in self.ignored and self.table.sample(p)]

    def note_unused(self, used: Collection[int], remarks: Remarks) -> None:
        if names := list(dict.fromkeys(map(self.table.heading, self.unused(used)))):
            remarks.note(f"Columns that are not used: {', '.join(names)}.")

    def suspect(self, roles: Sequence[str]) -> tuple[str, str] | None:
        """A column that has no role, but could have one of these: its header, and that role."""
        table, free = self.table, self.unused({m.place for m in self.matches if not m.meaning.side})
        for role in roles:
            if places := [p for p in free if could_be(role, table.header[p], table.sample(p))]:
                place = max(
                    places, key=lambda p: likelihood(role, table.header[p], table.sample(p))
                )
                return table.heading(place), with_unit(role, table, place)
        return None

    def cells_of(self, header: str) -> list[str]:
        return self.table.cells(places_of(self.table, header)[0])

    def way_out(self, *roles: str) -> str:
        """Advice for an input that was not found, with a space before it."""
        if found := self.suspect(roles):
            header, role = found
            return f" If {header} is the {_spelt(role)}, add {self._as(role, header)}."
        return f" If it is there under another name, add {column_as(roles[0], 'HEADER')}."

    def refuse_default(self, roles: Sequence[str], default: str) -> None:
        """Raise if an input is about to get a default while a column could be that input."""
        if found := self.suspect(roles):
            header, role = found
            raise InputError(
                f"{self.table.source} has a column {header} that is not known. It could be the "
                f"{_spelt(role)}, without which {default}. If it is, add "
                f"{self._as(role, header)}, and if not, {column_as(IGNORE, header)}."
            )

    def _as(self, role: str, header: str) -> str:
        """How to have it read so, which for codes takes more than the role."""
        cells, found = self.table.sample(places_of(self.table, header)[0]), column_as(role, header)
        if role == "kind" and not holds_kinds(cells):
            return f"{found} with {code_as(header, 'call')} and the same for put"
        if role == "direction" and not mostly(direction, cells):
            return f"{found} with {code_as(header, 'buy')} and the same for sell"
        return found

    def lacks(self, what: str, *roles: str, advice: str = "") -> InputError:
        """The error for a missing column, which could have one of these roles."""
        return no_column(self.table, what, advice or self.way_out(*roles))


def _merit(match: Match) -> tuple[int, int]:
    return match.meaning.rank, match.meaning.trust


def _spelt(role: str) -> str:
    spellings = {"kind": "kind, call or put", "mid": "price", "mid_vol": "implied vol"}
    return spellings.get(role) or role.replace("%", " in percent").replace("_", " ")


def _as_chosen(found: Meaning, cells: Sequence[str]) -> Meaning:
    """The user's word stands, but a maturity may still be a date, and an expiry a tenor."""
    if found.role in ("maturity", "expiry") and (by_cells := contents.settled(found, cells)):
        found = by_cells
    return found._replace(rank=_CHOSEN, trust=Trust.SURE)


def chosen_pairs(choices: ColumnChoices | None) -> Iterable[tuple[str, str]]:
    if not isinstance(choices or {}, Mapping):
        raise InputError(f"columns is {choices!r}, but must be a dict of roles and headers.")
    for role, headers in (choices or {}).items():
        several = headers if isinstance(headers, list | tuple | set) else [headers]
        yield from ((str(role), "" if header is None else str(header)) for header in several)


def _users_choices(
    table: Table, choices: ColumnChoices | None, roles: Collection[str]
) -> tuple[dict[int, Meaning], set[int], set[str]]:
    """The meaning of each column that was chosen, the columns to ignore, and the roles to leave."""
    chosen: dict[int, Meaning] = {}
    ignored, barred = set(), set()
    for role, header in chosen_pairs(choices):
        places = places_of(table, header) if header else []
        found = meaning(role) or (Meaning(role, Trust.SURE, 0) if role in HOLDS else None)
        if role == IGNORE:
            ignored.update(places)
        elif not found or found.role not in roles:
            raise InputError(choice_complaint("A column's role", role, [*roles, IGNORE]))
        else:
            barred.update([] if found.side else [found.role])
            chosen |= dict.fromkeys(places, found)
    return chosen, ignored, barred
