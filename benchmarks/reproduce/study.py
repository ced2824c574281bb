"""One run of the reproduction: where it computes, how hard, and the report that it writes."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from benchmarks import markdown
from gpu_rbergomi import plots
from gpu_rbergomi.backends import Backend

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study:
    """The report is printed as it grows. `share` scales the paper's counts of samples."""

    def __init__(self, folder: Path, backend: Backend, share: float) -> None:
        self.backend, self._folder, self._share = backend, folder, share
        self._blocks: list[str] = []
        self.tables: list[tuple[Sequence[str], list[Sequence[object]]]] = []

    def scaled(self, count: int) -> int:
        return round(self._share * count)

    def say(self, text: str) -> None:
        print(f"{text}\n", flush=True)
        self._blocks.append(text)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.tables.append((header, list(rows)))
        self.say(markdown.table(*self.tables[-1]))

    def show(self, figure: "Figure", name: str, title: str) -> None:
        figure.suptitle(title)
        plots.save(figure, self._folder / f"{name}.png")
        self.say(f"![{title}]({name}.png)")

    def save(self) -> Path:
        path = self._folder / "README.md"
        path.write_text("\n\n".join(self._blocks) + "\n", encoding="utf-8")
        return path


def panels(rows: int, columns: int, **options: Any) -> tuple["Figure", Any]:
    """A figure and its grid of axes."""
    from matplotlib.figure import Figure

    size = max(3.2 * columns, 9), 2.9 * rows + 0.5
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)
