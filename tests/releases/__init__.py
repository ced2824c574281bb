"""What each release promised its users. Every later change must pass these tests.

A release wrote its own folder of `recorded/`, with record.py. Never edit one, or record it again
with later code: if a test here fails, the change has broken a user's program or lost a user's file.
"""

import json
from pathlib import Path

import pytest

RELEASES = "0.1", "0.2", "0.3"
RECORDED = {release: Path(__file__).with_name("recorded") / release for release in RELEASES}


def recorded(release, name):
    return json.loads((RECORDED[release] / f"{name}.json").read_text())


def for_each(name, listed):
    """Runs a test for each release, and for each of the things that `listed` gives for it."""
    pairs = [(release, each) for release in RELEASES for each in listed(release)]
    return pytest.mark.parametrize(("release", name), pairs)


def for_each_in(record, name="name"):
    return for_each(name, lambda release: recorded(release, record))
