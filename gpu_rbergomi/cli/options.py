"""From the library's options to flags, and from what was typed back to arguments."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from gpu_rbergomi.baskets.basket import Basket
from gpu_rbergomi.baskets.files import FORMAT as BASKET_FORMAT
from gpu_rbergomi.common.errors import BackendError, InputError
from gpu_rbergomi.common.options import OPTIONS, PANELS, checked_options, keywords_of, taken_by
from gpu_rbergomi.common.storage import format_of
from gpu_rbergomi.common.wording import named
from gpu_rbergomi.files.books.models import Parameters, parameters_of
from gpu_rbergomi.files.books.reader import READING
from gpu_rbergomi.models.rough_bergomi import PARAMETERS, RoughBergomi
from gpu_rbergomi.models.volterra import Model, load_model
from gpu_rbergomi.tables.numbers import read_number

Typed = Mapping[str, Any]
"""A command's options, by the library's names."""
MODEL = "model hurst eta rho xi"
BookFile = Annotated[
    Path,
    typer.Argument(metavar="BOOK", help="A table of options, as CSV, TSV, JSON, Parquet or xlsx."),
]
_FLAG_OF = {"columns": "column", "codes": "code", "executor": "scheduler"}
_LISTS = "spot_shocks", "vol_shocks", "buckets", "dates"


def with_flags(
    extra: str, *functions: Callable[..., object], without: str = "", **changes: Mapping[str, Any]
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Gives a command its `own` flags, and one for each keyword of the functions, with the default
    of the first that has it. The command takes them as `given`. `changes` may set a flag's
    `default`, or a field of its `OptionSpec`."""
    defaults: dict[str, Any] = {
        n: False if OPTIONS[n].takes is bool else None for n in extra.split()
    }
    for function in reversed(functions):
        for name in set(keywords_of(function)) - set(without.split()):
            default = inspect.signature(function).parameters[name].default
            defaults[_FLAG_OF.get(name, name)] = None if name in _LISTS else default
    flags = [
        _flag(name, panel, **{"default": defaults[name], **changes.get(name, {})})
        for panel, names in PANELS.items()
        for name in names
        if name in defaults
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        def run(**typed: Any) -> None:
            arguments = {p.name: typed.pop(p.name) for p in others}
            command(_parsed(typed), **arguments)

        _, *others = inspect.signature(command).parameters.values()
        vars(run)["__signature__"] = inspect.Signature([*others, *flags])
        run.__doc__ = command.__doc__
        return run

    return decorate


def _flag(name: str, panel: str, default: Any, **changes: Any) -> inspect.Parameter:
    takes, metavar, text, _ = OPTIONS[name]._replace(**changes)
    flag = "--" + name.replace("_", "-")
    names = [
        f"{flag}/--no{flag[1:]}" if default is True else flag,
        *(["-o"] if name == "output" else []),
    ]
    is_shown = default is not None and takes is not bool and name != "window"
    option = typer.Option(
        *names, metavar=metavar, help=text, rich_help_panel=panel, show_default=is_shown
    )
    kind: Any = Annotated[takes | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def _parsed(typed: Typed) -> Typed:
    lists = {name: _numbers(named(name), typed[name]) or None for name in _LISTS if name in typed}
    others = {"devices": _devices(typed.get("devices")), "columns": _columns(typed.get("column"))}
    return {**typed, **lists, **others, "codes": _codes(typed.get("code"))}


def parameters(given: Typed) -> Parameters | Basket:
    """The model that the command line gives, which may be only a part of one."""
    parameters = checked_options(**{name: given[name] for name in PARAMETERS})
    if given["model"] and parameters:
        raise InputError(
            f"--model and --{next(iter(parameters))} were both given, but only one may be."
        )
    if given["model"] and format_of(given["model"]) == BASKET_FORMAT:
        return Basket.load(given["model"])
    return parameters_of(load_model(given["model"])) if given["model"] else parameters


def reading(given: Typed, model: Parameters | Basket) -> dict[str, Any]:
    """How a book is to be read. A basket's file has the markets too, unless --market has others."""
    keywords = taken_by(READING, given)
    if isinstance(model, Basket):
        keywords["market"] = keywords["market"] or Basket.load_markets(given["model"]) or None
    return keywords


def inputs_of(given: Typed) -> list[Path | None]:
    """The files that are read beside a book."""
    holidays = given["calendar"] and Path(given["calendar"])
    return [*(given[name] for name in ("model", "market", "history")), holidays]


def whole_model(given: Typed) -> Model:
    stated = parameters(given)
    if isinstance(stated, Basket):
        raise InputError(f"{given['model']} is a basket, but this command takes one asset's model.")
    if given["model"]:
        return load_model(given["model"])
    if missing := [f"--{name}" for name in PARAMETERS if name not in stated]:
        raise InputError(f"Give --model FILE, or {', '.join(missing)} too.")
    return RoughBergomi(**stated)


def _devices(text: str | None) -> list[int] | str | None:
    if text is None or text == "all":
        return text
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--devices is {text!r}, but must be all, or numbers like 0,1.") from None


def _numbers(flag: str, text: str | None) -> list[float]:
    numbers = [read_number(part.strip(), ".") for part in text.split(",")] if text else []
    if None in numbers:
        raise InputError(f"{flag} is {text!r}, but must be numbers with commas between them.")
    return [number for number in numbers if number is not None]


def _columns(pairs: Sequence[str] | None) -> dict[str, list[str]]:
    headers: dict[str, list[str]] = {}
    for pair in pairs or ():
        meaning, equals, header = pair.partition("=")
        if not equals:
            raise InputError(f"--column is {pair!r}, but must be MEANING=HEADER or ignore=HEADER.")
        headers.setdefault(meaning.strip(), []).append(header)
    return headers


def _codes(triples: Sequence[str] | None) -> dict[str, dict[str, str]]:
    codes: dict[str, dict[str, str]] = {}
    for triple in triples or ():
        parts = re.fullmatch("(.+):(.*)=(.*)", triple)
        if not parts:
            raise InputError(
                f"--code is {triple!r}, but must be HEADER:CODE=WORD, as in cp:1=call."
            )
        codes.setdefault(parts[1], {})[parts[2]] = parts[3]
    return codes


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
