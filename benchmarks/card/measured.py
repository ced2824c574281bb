"""The records of real cards that the manual is made from, as columns of its table."""

import re
from pathlib import Path
from typing import NamedTuple

from benchmarks.card import record
from benchmarks.markdown import rough

RECORDS = Path(__file__).with_name("records")


class Column(NamedTuple):
    card: str
    cells: dict[str, str]
    """By the call's title."""
    note: str

    def replaces(self, projected_card: str) -> bool:
        return bool(re.search(rf"\b{re.escape(projected_card)}\b", self.card))


def column_of(path: Path) -> Column:
    """Raises ValueError for a record that the manual must not quote."""
    whole = record.read(path)
    machine, sources, stages = whole["machine"], whole["sources"], whole["stages"]
    if not machine.get("card") or machine["is_emulated"]:
        raise ValueError(f"{path} is not from a real card")
    if stages.get("calls", {}).get("verdict") != "ok" or stages["calls"]["is_quick"]:
        raise ValueError(f"{path} needs the stage `calls` to have passed, without --quick")
    for name in "check", "job":
        if stages.get(name, {}).get("verdict") == "FAILED":
            raise ValueError(f"in {path} the stage `{name}` failed, so its answers may be wrong")
    card, results = machine["card"]["name"].removeprefix("NVIDIA "), stages["calls"]["results"]
    cells = {
        title: f"{rough(call['native_seconds'] / call['seconds'])}× "
        f"({rough(1e3 * call['seconds'])} ms, first {rough(call['first_seconds'])} s)"
        for title, call in results["calls"].items()
    }
    version = f"commit {sources['commit'][:7]}" if sources["commit"] else "a copy with no history"
    changed = " and changes to it" if sources["has_uncommitted_changes"] else ""
    note = (
        f"Measured by `python tools/card.py calls` on {stages['calls']['date']}, from {version}"
        f"{changed}: {record.describe(machine)} Its ratios are to `native` on those cores, and "
        f"`shifted` was fitted to `{results['chain']}`."
    )
    return Column(card, cells, note)


def keep(path: Path) -> None:
    """Puts a record among the manual's, in the place of an earlier one of the same card."""
    name = re.sub(r"\W+", "-", column_of(path).card.lower()).strip("-")
    RECORDS.mkdir(exist_ok=True)
    record.write_json(RECORDS / f"{name}.json", record.read(path))


def columns() -> list[Column]:
    return [column_of(path) for path in sorted(RECORDS.glob("*.json"))]
