"""Command-line options, and how they become the library's arguments."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gpu_rbergomi.atomic import check_writable
from gpu_rbergomi.errors import BackendError, InputError
from gpu_rbergomi.files.books.reader import Parameters
from gpu_rbergomi.models.rough_bergomi import PARAMETERS, RoughBergomi
from gpu_rbergomi.plots import check_plottable
from gpu_rbergomi.rules import checked_number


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

Date = Annotated[str | None, option("Files", "D", "The valuation date, as 2027-03-19.")]
Decimal = Annotated[str | None, option("Files", "MARK", "point or comma, if a file needs it.")]
DateOrder = Annotated[str | None, option("Files", "ORDER", "dmy or mdy, if a file needs it.")]
Encoding = Annotated[str | None, option("Files", "NAME", "Such as cp1251, if not Unicode.")]
Scheduler = Annotated[str | None, option("Method", "ADDRESS", "Of a Dask cluster to run on.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw a .png, .svg or .pdf.")]


def parameters(model: Path | None, *values: float | None) -> Parameters:
    """The model that the command line gives, which may be only a part of one."""
    given = {name: v for name, v in zip(PARAMETERS, values, strict=True) if v is not None}
    if model is None:
        return {name: checked_number(f"--{name}", value, name) for name, value in given.items()}
    if given:
        raise InputError(f"--model and --{next(iter(given))} were both given, but only one may be.")
    loaded = RoughBergomi.load(model)
    return {name: getattr(loaded, name) for name in PARAMETERS}


def whole_model(model: Path | None, *values: float | None) -> RoughBergomi:
    given: dict[str, Any] = dict(parameters(model, *values))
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


def check_outputs(output: Path | None, plot: Path | None, inputs: Sequence[Path | None]) -> None:
    """Before a long run, not after it."""
    if plot:
        check_plottable(plot)
    existing = [path for path in inputs if path and path.exists()]
    for path in filter(None, (output, plot)):
        if path.is_file() and any(map(path.samefile, existing)):
            raise InputError(f"The output is {path}, which is an input. Choose another name.")
        check_writable(path)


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
