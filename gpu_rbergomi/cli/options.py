"""Command-line options, and how they become the library's arguments."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gpu_rbergomi.errors import BackendError, InputError
from gpu_rbergomi.files.books.models import Parameters, parameters_of
from gpu_rbergomi.files.tables.numbers import read_number
from gpu_rbergomi.models import volterra
from gpu_rbergomi.models.rough_bergomi import PARAMETERS, RoughBergomi
from gpu_rbergomi.rules import checked_number, keywords_of


def option(panel: str, metavar: str, text: str, *names: str, show_default: bool = False) -> object:
    return Option(
        *names, metavar=metavar, help=text, rich_help_panel=panel, show_default=show_default
    )


Model = Annotated[
    Path | None, option("Model", "FILE", "A model file, such as calibrate -o writes.", "--model")
]
Hurst = Annotated[
    float | None,
    option("Model", "H", "The Hurst exponent, in (0, 0.5]. The lower, the rougher the vol."),
]
Eta = Annotated[float | None, option("Model", "E", "The volatility of variance, such as 1.9.")]
Rho = Annotated[
    float | None, option("Model", "R", "The correlation of the price with its vol, in [-1, 1].")
]
Xi = Annotated[
    float | None, option("Model", "X", "A flat forward variance: 0.04 for a vol of 20%.")
]

Tol = Annotated[
    float | None,
    option(
        "Accuracy",
        "T",
        "Keep each implied vol within this of the model's, with 95% confidence. For "
        "an exotic it bounds the price, as a share of the spot. Default: 0.001.",
    ),
]
PriceTol = Annotated[
    float | None,
    option(
        "Accuracy",
        "T",
        "Also accept an option once its price is known to this share of the forward. "
        "That saves time on far strikes.",
    ),
]
Paths = Annotated[
    float | None, option("Accuracy", "N", "Simulate this many paths, instead of working to --tol.")
]
MaxPaths = Annotated[
    float | None,
    option("Accuracy", "N", "Give up on --tol after this many paths. Default: 16777216."),
]
Steps = Annotated[
    int | None,
    option(
        "Accuracy",
        "N",
        "Use the hybrid scheme on N time steps, as the paper does. Its grid bias is "
        "then neither removed nor reported.",
    ),
]
MaxSteps = Annotated[
    int | None, option("Accuracy", "N", "Refine the time grid to at most N steps. Default: 4096.")
]

Estimator = Annotated[
    str,
    option(
        "Method",
        "NAME",
        "auto (the default, and the most precise), or one of the paper's: base, "
        "antithetic, conditional, controlled or mixed.",
    ),
]
Backend = Annotated[
    str,
    option(
        "Method",
        "NAME",
        "Where to run: cupy (a GPU), native (compiled, on the CPU) or numpy. The "
        "default, auto, takes the fastest that works.",
    ),
]
Convolution = Annotated[
    str,
    option(
        "Method",
        "NAME",
        "How the rough process is computed: fft or recursive, which agree to "
        "rounding. The default, auto, suits the back end.",
    ),
]
Dtype = Annotated[
    str | None,
    option("Method", "NAME", "The precision of the paths: float32 (the default) or float64."),
]
Seed = Annotated[
    int,
    option(
        "Method",
        "S",
        "Chooses the random numbers. The same seed gives the same answer. Default: 0.",
    ),
]
Threads = Annotated[
    int | None,
    option("Method", "N", "How many threads to use on the CPU. Default: one for each core."),
]
Devices = Annotated[
    str | None, option("Method", "LIST", "The GPUs to use: a list such as 0,1, or all.")
]

Market = Annotated[
    Path | None,
    option(
        "Market",
        "FILE",
        "Take the date, the forwards and the discounts from this option chain, or "
        "from a file that calibrate --save-market wrote.",
    ),
]
Spot = Annotated[
    float | None,
    option("Market", "S", "The underlying's price today, if the file gives no forward."),
]
Rate = Annotated[
    float | None, option("Market", "R", "The interest rate, continuously compounded: 0.04 for 4%.")
]
Dividend = Annotated[float | None, option("Market", "Q", "The dividend yield: 0.013 for 1.3%.")]

Book = Annotated[
    Path,
    Argument(
        metavar="BOOK", help="A table with one option a row, as CSV, TSV, JSON, Parquet or xlsx."
    ),
]
Column = Annotated[
    list[str] | None,
    option(
        "Files",
        "ROLE=HEADER",
        "Say what a column holds, as in dividend=Yld, or set it aside with "
        "ignore=HEADER. It may be repeated.",
    ),
]
Sheet = Annotated[
    list[str] | None,
    option(
        "Files",
        "NAME",
        "The sheet of a workbook, or the file in a zip, to read. It may be repeated.",
    ),
]
TimeUnit = Annotated[
    str | None, option("Files", "UNIT", "Whether the file counts its maturities in years or days.")
]
DeltaConvention = Annotated[
    str,
    option(
        "Files",
        "D",
        "Whether the column strike_delta is N(d1) or N(d2): d_plus (the default) or d_minus.",
    ),
]
Date = Annotated[str | None, option("Files", "D", "The valuation date, such as 2027-03-19.")]
Decimal = Annotated[
    str | None,
    option("Files", "MARK", "The decimal mark, point or comma, if 4.100 could mean two things."),
]
DateOrder = Annotated[
    str | None, option("Files", "ORDER", "dmy or mdy, if 03/04/2027 could mean two days.")
]
Encoding = Annotated[
    str | None,
    option("Files", "NAME", "The file's text encoding, such as cp1251, if it is not Unicode."),
]
Scheduler = Annotated[
    str | None,
    option("Method", "ADDRESS", "Run on the Dask cluster whose scheduler has this address."),
]
TableOutput = Annotated[
    Path | None,
    Option(
        "-o",
        "--output",
        metavar="OUT",
        help="Save the results as .csv, .tsv, .parquet, .xlsx or .jsonl. A dash means CSV "
        "on standard output.",
    ),
]
Plot = Annotated[
    Path | None, Option(metavar="FILE", help="Save a picture of the results as .png, .svg or .pdf.")
]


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
