"""The command of a benchmark that has several studies."""

import argparse
from collections.abc import Callable, Mapping

Studies = Mapping[str, tuple[Callable[[int], None], int]]
"""What shows each one, and its usual count."""


def run_chosen(module: str, description: str | None, studies: Studies, counted: str) -> None:
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{module}", description=description)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--count", type=int, help=counted)
    arguments = parser.parse_args()
    show, count = studies[arguments.study]
    show(arguments.count or count)
