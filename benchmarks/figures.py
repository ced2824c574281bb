"""Runs the benchmarks, and writes what each prints into the manual.

A page marks the place with `<!-- figures: NAME -->` and `<!-- end -->`. A number after the name
keeps only so many rows of the table, for the README.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmarks.card import measured
from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.backends.threads import usable_cores

ROOT = Path(__file__).parents[1]
PLACE = re.compile(r"(<!-- figures: ([\w-]+) ?(\d*) -->\n).*?(<!-- end -->)", re.DOTALL)

# Each is a module of this package, with its arguments.
TIMED = {
    "everyday": "everyday",
    "release": "release .venv-release/bin/python .venv-release/source --headline",
    "error-and-time": "error_and_time",
    "cpu-limit": "cpu_limit",
    "gpu": "gpu_budget --calls",
    "exotics": "exotics references",
    "notes-costs": "notes costs",
    "notes-book": "notes book",
    "risk-cost": "risk cost",
    "jacobian": "jacobian",
    "instruments": "instruments",
    "families": "family fits",
    "leverage-fits": "leverage fits",
    "leverage-costs": "leverage costs",
}
COUNTED = {
    "tolerance": "tolerance",
    "plans": "plans",
    "vix-tolerance": "vix_tolerance",
    "first-runs": "coverage --only smallest_run",
    "wings": "coverage --only wings",
    "exotics-coverage": "exotics coverage",
    "notes-coverage": "notes coverage",
    "leverage-coverage": "leverage coverage",
    "risk-coverage": "risk coverage",
    "paths": "exotics paths",
    "chains": "family chains",
    "paper": "reproduce.summary",
}
NEED_MARKET_DATA = {
    "everyday",
    "release",
    "families",
    "chains",
    "plans",
    "leverage-fits",
    "leverage-costs",
}


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def measure(name: str) -> str:
    """What it prints, and a line that says how to get that again."""
    command = f"python -m benchmarks.{(TIMED | COUNTED)[name]}"
    print(command, file=sys.stderr, flush=True)
    printed = subprocess.run(
        [sys.executable, *command.split()[1:]],
        cwd=ROOT,
        env=os.environ | {"CUDA_VISIBLE_DEVICES": "", "PYTHONIOENCODING": "utf-8"},
        stdout=subprocess.PIPE,
        encoding="utf-8",
        check=True,
    ).stdout
    machine = f", with {usable_cores()} cores and the {select_backend('native').describe()}"
    return f"{printed.strip()}\n\nFrom `{command}`{machine * (name in TIMED)}."


def filled(page: str, name: str, text: str) -> str:
    def fill(place: re.Match[str]) -> str:
        if place[2] != name:
            return place[0]
        lines = text.splitlines()
        lines = [*lines[: 2 + int(place[3])], *lines[-2:]] if place[3] else lines
        return "\n".join([place[1], *lines, "", place[4]])

    return PLACE.sub(fill, page)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.figures", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="default: all, or gpu with --record"
    )
    parser.add_argument("--record", type=Path, metavar="FILE", help="a card.json, to quote")
    arguments = parser.parse_args()
    names = arguments.names or (["gpu"] if arguments.record else [*TIMED, *COUNTED])
    if unknown := set(names) - {*TIMED, *COUNTED}:
        parser.error(f"{min(unknown)} is none of {', '.join(TIMED | COUNTED)}")
    if arguments.record:
        try:
            measured.keep(arguments.record)
        except (OSError, ValueError) as error:
            parser.error(str(error))
    for name in names:
        if name in NEED_MARKET_DATA and not os.environ.get("RBERGOMI_MARKET_DATA"):
            print(f"{name} is left as it is, as RBERGOMI_MARKET_DATA is not set.", file=sys.stderr)
            continue
        text = measure(name)
        for page in pages():
            if (new := filled(old := page.read_text("utf-8"), name, text)) != old:
                page.write_text(new, "utf-8", newline="\n")


if __name__ == "__main__":
    main()
