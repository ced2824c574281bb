"""Command-line options, and how they become the library's arguments."""

from datetime import date
from pathlib import Path
from typing import Annotated

from typer import Option

from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.book import Parameters
from gpu_rbergomi.files.columns import Conventions
from gpu_rbergomi.files.dates import ORDERS, read_dates
from gpu_rbergomi.model import PARAMETERS, RoughBergomi
from gpu_rbergomi.rules import checked_choice, checked_number


def _option(panel: str, metavar: str, text: str, *names: str) -> object:
    return Option(*names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


Model = Annotated[Path | None, _option("Model", "FILE", "A saved model.", "--model")]
Hurst = Annotated[float | None, _option("Model", "H", "In (0, 0.5]: the paper's alpha + 0.5.")]
Eta = Annotated[float | None, _option("Model", "E", "The volatility of variance.")]
Rho = Annotated[float | None, _option("Model", "R", "The correlation, in [-1, 1].")]
Xi = Annotated[float | None, _option("Model", "X", "Forward variance: 0.04 for a 20% vol.")]

Tol = Annotated[
    float | None, _option("Accuracy", "T", "95% bound on each vol's error. Default: 0.001.")
]
Paths = Annotated[float | None, _option("Accuracy", "N", "A fixed number, instead of --tol.")]
MaxPaths = Annotated[float | None, _option("Accuracy", "N", "The most that --tol may use.")]
Steps = Annotated[
    int | None, _option("Accuracy", "N", "The paper's scheme on N steps, not continuous time.")
]
MaxSteps = Annotated[int | None, _option("Accuracy", "N", "The finest grid without --steps.")]

Estimator = Annotated[
    str, _option("Method", "NAME", "auto, base, antithetic, conditional, controlled or mixed.")
]
Backend = Annotated[str, _option("Method", "NAME", "auto, cupy, native or numpy.")]
Convolution = Annotated[str, _option("Method", "NAME", "auto, fft or recursive.")]
Dtype = Annotated[str | None, _option("Method", "NAME", "float32 (the default) or float64.")]
Seed = Annotated[int, _option("Method", "S", "The same seed gives the same answer. Default: 0.")]
Threads = Annotated[int | None, _option("Method", "N", "Default: every core.")]
Devices = Annotated[str | None, _option("Method", "LIST", "GPUs to use: 0,1 or all.")]

Date = Annotated[str | None, _option("Files", "D", "The valuation date, as 2027-03-19.")]
Decimal = Annotated[str | None, _option("Files", "MARK", "point or comma, if a file needs it.")]
DateOrder = Annotated[str | None, _option("Files", "ORDER", "dmy or mdy, if a file needs it.")]


def parameters(model: Path | None, *values: float | None) -> Parameters:
    """The model that the command line gives, which may be only a part of one."""
    given = {name: v for name, v in zip(PARAMETERS, values, strict=True) if v is not None}
    if model is None:
        return {name: checked_number(f"--{name}", value, name) for name, value in given.items()}
    if given:
        raise InputError(f"--model and --{next(iter(given))} were both given, but only one may be.")
    loaded = RoughBergomi.load(model)
    return {name: getattr(loaded, name) for name in PARAMETERS}


def devices(text: str | None) -> list[int] | str | None:
    if text is None or text == "all":
        return text
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--devices is {text!r}, but must be all, or numbers like 0,1.") from None


def conventions(decimal: str | None, date_order: str | None) -> Conventions:
    marks = {"point": ".", "comma": ","}
    if decimal is not None and decimal not in marks.values():
        decimal = marks[checked_choice("--decimal", decimal, marks)]
    if date_order is not None:
        checked_choice("--date-order", date_order, ORDERS)
    return Conventions(decimal, date_order)


def valuation_date(text: str | None, date_order: str | None) -> date | None:
    if not text or not text.strip():
        return None
    days, faults = read_dates([text.strip()], date_order)
    if faults:
        raise InputError(f"--date {faults[0]}")
    return date.fromordinal(int(days[0]))
