"""What made a result, for a validator: the version, the options, and each input's name and hash."""

import dataclasses
import datetime
import hashlib
import json
import os
import platform
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpu_rbergomi.baskets.basket import Basket, basket_file
from gpu_rbergomi.common.storage import document
from gpu_rbergomi.common.version import VERSION
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.models.files import model_file
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.products.market import Market, market_file

FORMAT = "gpu-rbergomi provenance"
_INPUTS = "book", "quotes", "model", "market", "history", "vix", "initial"
_CHANGE_NO_RESULT = {"progress", "checkpoint", "executor", "scheduler", "provenance"}
_CHANGE_NO_RESULT |= {"output", "report", "save_market", "plot"}

Provenance = dict[str, Any]
"""It holds only what JSON can."""


def provenance(
    call: str, arguments: Mapping[str, Any], backend: str, seed: int, date: datetime.date | None
) -> Provenance:
    """`arguments` are those of the call or the command, by name. None is one that was not given."""
    given = {n: v for n, v in arguments.items() if v is not None and n not in _CHANGE_NO_RESULT}
    calendar = given.get("calendar", "")
    is_a_table = hasattr(calendar, "columns") or (_is_a_path(calendar) and Path(calendar).is_file())
    inputs = [name for name in given if name in _INPUTS or (name == "calendar" and is_a_table)]
    return {
        "call": call,
        "release": VERSION,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "backend": backend,
        "seed": seed,
        "valuation_date": date and date.isoformat(),
        "options": {name: _as_json(given[name]) for name in sorted(given.keys() - {*inputs})},
        "inputs": {name: _identified(given[name]) for name in inputs},
    }


def provenance_file(content: Provenance) -> bytes:
    return document(FORMAT, 1, content)


def _is_a_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _identified(value: Any) -> dict[str, str | None]:
    """A pipe cannot be read twice, and so has no hash."""
    if not _is_a_path(value):
        return {"name": f"<{type(value).__name__}>", "sha256": _hash_of(value)}
    if not Path(value).is_file():
        return {"name": os.fspath(value), "sha256": None}
    with Path(value).open("rb") as file:
        return {"name": os.fspath(value), "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def _hash_of(value: Any) -> str:
    """A model and a market have that of the file that they would save."""
    if dataclasses.is_dataclass(value):
        value = getattr(value, "model", value)  # of an earlier fit
    digest = hashlib.sha256()
    if isinstance(value, Basket):
        digest.update(basket_file(value))
    elif isinstance(value, dict) and any(
        isinstance(v, Market | Quotes | Path) for v in value.values()
    ):
        digest.update(json.dumps({str(n): _identified(v) for n, v in value.items()}).encode())
    elif isinstance(value, Model | Market):
        digest.update(market_file(value) if isinstance(value, Market) else model_file(value))
    elif hasattr(value, "iloc"):
        columns = value.items() if hasattr(value, "columns") else [(value.name, value)]
        for name, column in [("index", value.index), *columns]:
            digest.update(str(name).encode() + _column_bytes(column.to_numpy()))
    elif isinstance(value, Quotes):
        digest.update(f"{value.date} {value.spot}".encode())
        for column in value.columns().values():
            digest.update(_column_bytes(column))
    else:
        digest.update(json.dumps(_as_json(value)).encode())
    return digest.hexdigest()


def _column_bytes(cells: Any) -> bytes:
    if cells.dtype.kind != "O":
        return str(cells.dtype).encode() + bytes(cells.tobytes())
    return json.dumps([cell if type(cell) is str else _as_json(cell) for cell in cells]).encode()


def _as_json(value: Any) -> Any:
    """With every digit, and with nothing that changes from run to run, such as an address."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, ForwardVariance):
        return _as_json({"times": value.times, "values": value.values})
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {"type": type(value).__name__, **_as_json(vars(value))}
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, type):
        return [_as_json(item) for item in value]
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return str(value if _is_a_path(value) else getattr(value, "name", value))
