"""Times this version against release 0.3, call by call and in turn, and compares their answers."""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import markdown
from benchmarks.timing import IMPORT_SECONDS

FEWEST_ROUNDS = 3
HEADLINE = (
    "plan|ramp|Jacobian|^Calibrating to SPX$|^A training set|card: (2,000|calibrating (to|`ex))"
    "|^`risk`|^A Bermudan"
)
_LONG = 30  # seconds. A call that takes this long needs no warming up, and is timed once.


@contextmanager
def server(
    python: str, checkout: Path, backend: str
) -> Iterator[tuple[list[str], Callable[[str], list]]]:
    """The names of calls.py, and a function that has one of them run under this Python."""
    command = [python, "-I", Path(__file__).with_name("calls.py"), backend, checkout]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:

        def answer() -> list:
            return json.loads(child.stdout.readline() or sys.exit(f"{python} has stopped."))

        def ask(name: str) -> list:
            print(json.dumps(name), file=child.stdin, flush=True)
            return answer()

        yield answer(), ask


def import_time(python: str) -> list:
    return [float(subprocess.check_output([python, "-I", "-c", IMPORT_SECONDS])), ""]


def compare(ours: Callable[[], list], theirs: Callable[[], list], budget: float) -> list[str]:
    """The first call of each warms it up. Who goes first then alternates."""
    (now, our_quality), (before, their_quality) = ours(), theirs()
    rounds, end = [[now, before]] * (before > _LONG), time.perf_counter() + budget
    while before <= _LONG and (len(rounds) < FEWEST_ROUNDS or time.perf_counter() < end):
        turn = -1 if len(rounds) % 2 else 1
        rounds.append([side()[0] for side in (ours, theirs)[::turn]][::turn])
    now, before = np.transpose(rounds)
    low, middle, high = np.quantile(before / now, [0.25, 0.5, 0.75])
    ratios = f"{middle:.2f}", f"{low:.2f} to {high:.2f}"
    return [
        f"{1e3 * np.median(now):,.{2 if np.median(now) < 0.01 else 0}f}",
        *ratios,
        our_quality,
        their_quality,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("python", help="a Python that has release 0.3 installed")
    parser.add_argument("checkout", type=Path, help="the source of that release")
    parser.add_argument("--backend", default="native")
    parser.add_argument(
        "--only", default="", metavar="PATTERN", help="the calls whose names it is found in"
    )
    parser.add_argument(
        "--headline", dest="only", action="store_const", const=HEADLINE, help="the manual's calls"
    )
    parser.add_argument("--seconds", type=float, default=8, help="to spend on each call")
    arguments = parser.parse_args()
    if not shutil.which(arguments.python):
        parser.error(f"there is no program {arguments.python}")
    pythons = sys.executable, arguments.python
    titles = "ms", "times as fast", "middle half of those ratios", "ours", "the release's"
    print(markdown.head([f"call, on {arguments.backend}", *titles]))
    with (
        server(sys.executable, Path(__file__).parents[1], arguments.backend) as (names, ours),
        server(arguments.python, arguments.checkout, arguments.backend) as (_, theirs),
    ):
        rows = {name: (partial(ours, name), partial(theirs, name)) for name in names}
        rows["`import gpu_rbergomi`"] = tuple(partial(import_time, each) for each in pythons)
        for name, sides in rows.items():
            if re.search(arguments.only, name):
                print(markdown.row([name, *compare(*sides, arguments.seconds)]), flush=True)


if __name__ == "__main__":
    main()
