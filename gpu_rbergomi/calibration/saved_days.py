"""The fits of a file's days, saved one by one so that the same command can carry on after a kill.

Each day has a folder of saved work that is named for its quotes and its options, so no other run
uses or harms it. That holds the fit's arrays, the rest of it as JSON, and the signature of the
method that priced the quotes.
"""

import datetime
import hashlib
import json
from typing import Any

import numpy as np

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.calibration.calibrate import calibrate
from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.calibration.swaps import Swaps
from gpu_rbergomi.engine import fingerprint
from gpu_rbergomi.engine.fingerprint import Signature
from gpu_rbergomi.engine.saved_work import SavedWork, Shards
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.models import files
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.volterra import Model, model_of
from gpu_rbergomi.pricing.european.price import PriceResult
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.job import open_job

_PARTS: dict[str, Any] = {"quotes": Quotes, "repriced": PriceResult, "variance_swaps": Swaps}
_CHANGE_NO_FIT = "threads", "devices"


def fit_or_recall(
    saved: SavedWork, day: datetime.date, quotes: Quotes, options: dict[str, Any]
) -> Calibration:
    """A fit that another method made is kept, as a finished price is, and the user is told."""
    number = day.toordinal()
    digest = _digest(quotes, options)
    shards = saved.shards(f"day-{digest[:32]}")
    if arrays := shards.load(number) or _moved_from_release_0_3(saved, shards, number, digest):
        saved.note_resumed()
        signature = arrays.pop("signature", None)
        if signature is not None and not _signature(options).matches(Signature(*signature)):
            saved.say_once(
                "Some days were fitted by a version that simulates differently, and are kept as "
                f"they were. To fit them again, delete {saved.root}."
            )
        return _restored(arrays, quotes.date)
    fit = calibrate(quotes, **options)
    shards.save(number, _flattened(fit) | {"signature": np.array(_signature(options))})
    return fit


def _moved_from_release_0_3(
    saved: SavedWork, shards: Shards, number: int, digest: str
) -> dict[str, Any] | None:
    """That kept the days of every run in one folder, each with its digest and with no signature."""
    shared = Shards(saved.root / "v2-days")
    arrays = shared.load(number)
    if not arrays or arrays.pop("digest") != digest:
        return None
    shards.save(number, arrays)
    shared.remove(number)
    return arrays


def _signature(options: dict[str, Any]) -> Signature:
    choices = {name: options[name] for name in ("estimator", "steps") if name in options}
    return fingerprint.signature(EuropeanPricer(open_job(backend="numpy", **choices).method))


def _digest(quotes: Quotes, options: dict[str, Any]) -> str:
    choices = {name: option for name, option in options.items() if name not in _CHANGE_NO_FIT}
    if not choices.get("leverage"):  # which release 0.3 did not have
        choices.pop("leverage", None)
    earlier = choices.get("initial")
    if isinstance(earlier, Calibration):
        choices["initial"] = earlier.model
    digest = hashlib.sha256(json.dumps(choices, sort_keys=True, default=_as_json).encode())
    digest.update(np.array(list(quotes.columns().values())).tobytes())
    return digest.hexdigest()


def _as_json(option: Any) -> Any:
    """What Python may give that a flag cannot."""
    if isinstance(option, Model):
        return files.content(option)
    if isinstance(option, ForwardVariance):
        return option.times, option.values
    return option.name if isinstance(option, Backend) else np.asarray(option, float).tolist()


def _flattened(fit: Calibration) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    rest: dict[str, Any] = vars(fit) | {"model": files.content(fit.model)}
    if fit.before is not None:
        rest["before"] = fit.before.tolist()
    for name in _PARTS:
        members = rest[name]._asdict() if name == "variance_swaps" else vars(rest[name])
        arrays |= {
            f"{name}.{n}": each for n, each in members.items() if isinstance(each, np.ndarray)
        }
        rest[name] = {
            n: v for n, v in members.items() if f"{name}.{n}" not in arrays and n != "date"
        }
    return arrays | {"rest": np.array(json.dumps(rest, default=np.generic.item))}


def _restored(arrays: dict[str, Any], date: datetime.date | None) -> Calibration:
    rest = json.loads(arrays.pop("rest").item())
    rest["quotes"]["date"] = date
    for key, array in arrays.items():
        name, _, field = key.partition(".")
        rest[name][field] = array
    model = model_of(files.arguments(rest["model"]))
    rest["before"] = np.array(rest["before"]) if rest.get("before") else None
    return Calibration(
        **rest | {n: kind(**rest[n]) for n, kind in _PARTS.items()} | {"model": model}
    )
