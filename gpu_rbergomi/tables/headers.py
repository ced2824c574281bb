"""The names that columns go by, from headers.toml."""

import tomllib
from importlib import resources

from gpu_rbergomi.tables.table import plain

HEADERS: dict[str, dict[str, str]] = tomllib.loads(
    (resources.files("gpu_rbergomi.tables") / "headers.toml").read_text("utf-8")
)


def names_of(*meanings: str) -> set[str]:
    """However far they are trusted, each in its `plain` form."""
    lists = (
        HEADERS[key].get(trust, "") for key in meanings for trust in ("sure", "likely", "weak")
    )
    return set(map(plain, " ".join(lists).split()))
