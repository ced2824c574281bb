"""The key that a run's saved work is filed under.

It lists, by name, all that decides the run's prices: numbers and short fixed words, with no text
that is meant for people. Threads, devices and clusters change no price, and are not in it.

Saved arrays follow the order of the worklist, so that order is part of the key. A release that
changes the key or the order must raise `VERSION`, and keep a reader for the old one.
"""

import datetime
import hashlib
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.engine.pricer import Task
from gpu_rbergomi.models.table import ModelTable

VERSION = 3


def key(task: Task, backend: str) -> dict[str, object]:
    pricer, worklist, accuracy = task
    scenarios = worklist.scenarios
    return {
        "version": VERSION,
        "purpose": accuracy.purpose.key,
        "backend": backend,
        "accuracy": dict(accuracy.asked),
        "pricer": dict(pricer.identity),
        "models": _models(scenarios.models.only(scenarios.model)),
        "maturities": _digest(scenarios.maturity),
        "options": [_digest(worklist.counts), _digest(worklist.strike)],
    }


def folder_name(task: Task, backend: str) -> str:
    text = json.dumps(key(task, backend), sort_keys=True, default=_plain)
    return f"v{VERSION}-{hashlib.sha256(text.encode()).hexdigest()[:32]}"


def _models(table: ModelTable) -> dict[str, object]:
    # The key writes a missing Hurst exponent as 1, and any other missing number as 0.
    hurst = np.nan_to_num(table.hurst, nan=1)
    columns = np.array([hurst, table.eta, table.rho, table.level, table.curve, table.pair])
    arrays = [(e.times, e.log_moneyness, e.values) if e else () for e in table.leverages]
    leverages = {"leverages": [list(map(_digest, array)) for array in arrays]} if arrays else {}
    return leverages | {
        "columns": _digest(np.nan_to_num(columns)),
        "curves": [_digest(np.array([curve.times, curve.values])) for curve in table.curves],
        "parts": [[part.content() for part in pair] for pair in table.pairs],
    }


def _digest(numbers: NDArray[Any]) -> str:
    return hashlib.sha256(np.ascontiguousarray(numbers, "<f8").tobytes()).hexdigest()


def _plain(value: object) -> object:
    """What JSON has no form for."""
    if isinstance(value, ModelTable):
        return _models(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a key cannot hold {value!r:.60}")
