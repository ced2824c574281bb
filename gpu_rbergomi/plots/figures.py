"""What every picture needs."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_choice
from gpu_rbergomi.common.storage import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_plottable(path: Path | None = None) -> None:
    """Raise now what drawing and saving would raise after a long run."""
    if find_spec("matplotlib") is None:
        raise InputError('Plots need Matplotlib: pip install ".[plot]".')
    if path:
        checked_choice("The picture's extension", path.suffix.lower(), [".png", ".svg", ".pdf"])


def new_figure(width: float, height: float) -> "Figure":
    """The size is in inches."""
    check_plottable()
    from gpu_rbergomi.plots.notebook import NotebookFigure

    return NotebookFigure(figsize=(width, height), layout="constrained")


def save(figure: "Figure", path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def maturity_label(maturity: float) -> str:
    days = round(365 * maturity, int(maturity < 0.01))
    return f"{days:g} day{'' if days == 1 else 's'}" if maturity < 1 else f"{maturity:.2f} years"


def symbol(parameter: str) -> str:
    return {"hurst": "H", "eta": "η", "rho": "ρ"}.get(parameter, parameter)
