"""Model files. Version 1 holds rough Bergomi, and version 2 any kernel with any volatility. Version
3 holds either of those with a leverage."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Any

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_choice, checked_number
from gpu_rbergomi.common.storage import document, opened_document
from gpu_rbergomi.common.wording import listed
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.kernels import ExponentialKernel, PowerKernel
from gpu_rbergomi.models.leverage import Leverage
from gpu_rbergomi.models.misfit import Misfit
from gpu_rbergomi.models.parts import ModelPart
from gpu_rbergomi.models.volatilities import Lognormal, MixedLognormal, Polynomial

_FORMAT = "gpu-rbergomi model"
_KEYS = {
    1: ("hurst", "eta", "rho", "xi"),
    2: ("kernel", "volatility", "rho", "xi"),
    3: ("model", "leverage"),
}

PARTS: dict[str, dict[str, type[ModelPart]]] = {
    "kernel": {"power": PowerKernel, "exponential": ExponentialKernel},
    "volatility": {"lognormal": Lognormal, "mixed": MixedLognormal, "polynomial": Polynomial},
}
"""What a file may name as its `type`."""


def content(model: Any) -> dict[str, Any]:
    if hasattr(model, "leverage"):
        return {"model": content(model.model), "leverage": model.leverage.content()}
    members = {each.name: getattr(model, each.name) for each in fields(model)}
    for role in members.keys() & PARTS:
        names = {kind: name for name, kind in PARTS[role].items()}
        part = members[role]
        if type(part) not in names:
            raise InputError(
                f"A {type(part).__name__} cannot be saved until PARTS gives it a name."
            )
        members[role] = {"type": names[type(part)], **asdict(part)}
    if isinstance(model.xi, ForwardVariance):
        members["xi"] = {"times": model.xi.times.tolist(), "values": model.xi.values.tolist()}
        if model.xi.misfit:  # under a key that earlier releases pass over
            members["_misfit"] = model.xi.misfit._asdict()
    return members


def model_file(model: Any) -> bytes:
    written = content(model)
    return document(
        _FORMAT, 3 if "leverage" in written else 2 if "kernel" in written else 1, written
    )


@contextmanager
def opened(
    path: str | os.PathLike[str], may_have_leverage: bool = False
) -> Iterator[dict[str, Any]]:
    """What `arguments` gives. An `InputError` within the block names the file."""
    with opened_document(path, _FORMAT, _KEYS) as document:
        if document["version"] == 3 and not may_have_leverage:
            raise InputError("the model has a leverage. Read it with Leveraged.load.")
        yield arguments(document)


def arguments(document: dict[str, Any]) -> dict[str, Any]:
    """Those of a `VolterraModel`, and any `leverage`, from a model's `content`."""
    if "leverage" in document:
        inner, table = document["model"], document["leverage"]
        names = set(inner) - {"_misfit"} if isinstance(inner, dict) else set()
        if names not in (set(_KEYS[1]), set(_KEYS[2])):
            raise InputError(f"model must hold {listed(_KEYS[1])}; or {listed(_KEYS[2])}.")
        if not isinstance(table, dict) or set(table) != {"times", "log_moneyness", "values"}:
            raise InputError('leverage must hold "times", "log_moneyness" and "values".')
        return arguments(inner) | {"leverage": Leverage(**table)}
    xi = document["xi"]
    if isinstance(xi, dict):
        if set(xi) != {"times", "values"}:
            raise InputError('xi must be a number, or hold "times" and "values".')
        xi = ForwardVariance(xi["times"], xi["values"])
        xi.misfit = Misfit.read(document.get("_misfit"))
    if "kernel" in document:
        parts = {role: _part(role, document[role]) for role in PARTS}
    else:
        kernel = PowerKernel(checked_number("hurst", document["hurst"]))
        parts = {"kernel": kernel, "volatility": Lognormal(document["eta"])}
    return {**parts, "rho": document["rho"], "xi": xi}


def _part(role: str, given: object) -> ModelPart:
    terms = dict(given) if isinstance(given, dict) else {}
    kind = PARTS[role][checked_choice(f"the {role}'s type", terms.pop("type", None), PARTS[role])]
    try:
        return kind(**terms)
    except TypeError:
        names = " and ".join(each.name for each in fields(kind))
        raise InputError(f"the {role} must have {names}, but has {sorted(terms)}.") from None
