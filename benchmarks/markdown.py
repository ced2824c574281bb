"""Tables as the docs have them."""

from collections.abc import Iterable, Sequence


def row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def head(titles: Sequence[str]) -> str:
    return f"{row(titles)}\n{'|---' * len(titles)}|"


def table(titles: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    return "\n".join([head(titles), *map(row, rows)])


def listed(values: Iterable[float], style: str = ".2f") -> str:
    return ", ".join(format(value, style) for value in values)


def rough(value: float) -> str:
    """To two figures."""
    return f"{float(f'{value:.2g}'):,g}"
