"""Command-line options, and how they become the library's arguments."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gpu_rbergomi.errors import BackendError, InputError
from gpu_rbergomi.files.books.reader import Parameters, parameters_of
from gpu_rbergomi.files.tables.numbers import read_number
from gpu_rbergomi.models import volterra
from gpu_rbergomi.models.rough_bergomi import PARAMETERS, RoughBergomi
from gpu_rbergomi.rules import checked_number, keywords_of


def option(panel: str, metavar: str, text: str, *names: str, show_default: bool = False) -> object:
    return Option(
        *names, metavar=metavar, help=text, rich_help_panel=panel, show_default=show_default
    )


Model = Annotated[Path | None, option("Model", "FILE", "A saved model.", "--model")]
Hurst = Annotated[float | None, option("Model", "H", "In (0, 0.5]: the paper's alpha + 0.5.")]
Eta = Annotated[float | None, option("Model", "E", "The volatility of variance.")]
Rho = Annotated[float | None, option("Model", "R", "The correlation, in [-1, 1].")]
Xi = Annotated[float | None, option("Model", "X", "Forward variance: 0.04 for a 20% vol.")]

Tol = Annotated[
    float | None, option("Accuracy", "T", "95% bound on each vol's error. Default: 0.001.")
]
PriceTol = Annotated[
    float | None,
    option("Accuracy", "T", "Also accept a row whose price, over the forward, is known this well."),
]
Paths = Annotated[float | None, option("Accuracy", "N", "A fixed number, instead of --tol.")]
MaxPaths = Annotated[float | None, option("Accuracy", "N", "The most that --tol may use.")]
Steps = Annotated[
    int | None, option("Accuracy", "N", "The paper's scheme on N steps, not continuous time.")
]
MaxSteps = Annotated[int | None, option("Accuracy", "N", "The finest grid without --steps.")]

Estimator = Annotated[
    str, option("Method", "NAME", "auto, base, antithetic, conditional, controlled or mixed.")
]
Backend = Annotated[str, option("Method", "NAME", "auto, cupy, native or numpy.")]
Convolution = Annotated[str, option("Method", "NAME", "auto, fft or recursive.")]
Dtype = Annotated[str | None, option("Method", "NAME", "float32 (the default) or float64.")]
Seed = Annotated[int, option("Method", "S", "The same seed gives the same answer. Default: 0.")]
Threads = Annotated[int | None, option("Method", "N", "Default: every core.")]
Devices = Annotated[str | None, option("Method", "LIST", "GPUs to use: 0,1 or all.")]

Market = Annotated[
    Path | None, option("Market", "FILE", "An option chain, or a saved market, for the forwards.")
]
Spot = Annotated[float | None, option("Market", "S", "The spot, where the file gives no forward.")]
Rate = Annotated[float | None, option("Market", "R", "Continuously compounded: 0.04 for 4%.")]
Dividend = Annotated[float | None, option("Market", "Q", "The dividend yield, as a decimal.")]

Book = Annotated[Path, Argument(metavar="BOOK", help="CSV, TSV, JSON, Parquet or xlsx.")]
Column = Annotated[
    list[str] | None,
    option("Files", "ROLE=HEADER", "Say what a column is, or ignore=HEADER. It may be repeated."),
]
Sheet = Annotated[
    list[str] | None, option("Files", "NAME", "A sheet, or a file in a zip. It may be repeated.")
]
TimeUnit = Annotated[str | None, option("Files", "UNIT", "years or days, of the maturities.")]
DeltaConvention = Annotated[str, option("Files", "D", "d_plus or d_minus, for strike_delta.")]
Date = Annotated[str | None, option("Files", "D", "The valuation date, as 2027-03-19.")]
Decimal = Annotated[str | None, option("Files", "MARK", "point or comma, if a file needs it.")]
DateOrder = Annotated[str | None, option("Files", "ORDER", "dmy or mdy, if a file needs it.")]
Encoding = Annotated[str | None, option("Files", "NAME", "Such as cp1251, if not Unicode.")]
Scheduler = Annotated[str | None, option("Method", "ADDRESS", "Of a Dask cluster to run on.")]
TableOutput = Annotated[
    Path | None,
    Option(
        "-o",
        "--output",
        metavar="OUT",
        help="A .csv, .tsv, .parquet, .xlsx or .jsonl, or - for CSV on standard output.",
    ),
]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw a .png, .svg or .pdf.")]


def parameters(model: Path | None, *values: float | None) -> Parameters:
    """The model that the command line gives, which may be only a part of one."""
    given = {name: v for name, v in zip(PARAMETERS, values, strict=True) if v is not None}
    if model is None:
        return {name: checked_number(f"--{name}", value, name) for name, value in given.items()}
    if given:
        raise InputError(f"--model and --{next(iter(given))} were both given, but only one may be.")
    return parameters_of(volterra.load_model(model))


def whole_model(model: Path | None, *values: float | None) -> volterra.Model:
    given = parameters(model, *values)
    if "kernel" in given:
        return volterra.VolterraModel(**given)
    if missing := [f"--{name}" for name in PARAMETERS if name not in given]:
        raise InputError(f"Give --model FILE, or {', '.join(missing)} too.")
    return RoughBergomi(**given)


def devices(text: str | None) -> list[int] | str | None:
    if text is None or text == "all":
        return text
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--devices is {text!r}, but must be all, or numbers like 0,1.") from None


def numbers(flag: str, text: str | None) -> list[float]:
    found = [read_number(part.strip(), ".") for part in text.split(",")] if text else []
    if None in found:
        raise InputError(f"{flag} is {text!r}, but must be numbers with commas between them.")
    return [number for number in found if number is not None]


def column_choices(pairs: Sequence[str] | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for pair in pairs or ():
        role, equals, header = pair.partition("=")
        if not equals:
            raise InputError(f"--column is {pair!r}, but must be ROLE=HEADER, or ignore=HEADER.")
        found.setdefault(role.strip(), []).append(header)
    return found


def passed_to(function: Callable[..., object], given: Mapping[str, Any]) -> dict[str, Any]:
    """Of a command's arguments, those that are keywords of this function, in the form it takes."""
    found = {**given, "devices": devices(given.get("devices"))}
    found["columns"] = column_choices(given.get("column"))
    return {name: found[name] for name in keywords_of(function) if name in found}


@contextmanager
def dask_client(address: str | None) -> Iterator[object]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise BackendError('--scheduler needs Dask: pip install ".[cluster]".') from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise BackendError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client
