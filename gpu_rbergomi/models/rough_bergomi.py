"""The rough Bergomi model's parameters, and the file that holds them."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from gpu_rbergomi.atomic import replacing
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.rules import checked_number

PARAMETERS = ("hurst", "eta", "rho", "xi")
_FORMAT, _VERSION = "gpu-rbergomi model", 1


@dataclass(frozen=True)
class RoughBergomi:
    """V(t) = ξ(t) exp(η Y(t) − η² t^(2H) / 2), with Y(t) = √(2H) ∫ (t − u)^(H − ½) dW¹(u).

    Args:
        hurst: H, in (0, 0.5]. It is the paper's α + ½.
        eta: η, the volatility of variance. At 0 the model is Black-Scholes.
        rho: ρ, the correlation of the price with W¹.
        xi: ξ, the forward variance: a number such as 0.2**2, or a `ForwardVariance`.

    >>> RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.04)
    RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.04)
    """

    hurst: float
    eta: float
    rho: float
    xi: float | ForwardVariance

    def __post_init__(self) -> None:
        for name in PARAMETERS:
            value = getattr(self, name)
            if name == "xi" and isinstance(value, ForwardVariance):
                continue
            if name == "xi" and callable(value):
                raise InputError(
                    "xi is a function. Pass ForwardVariance.from_function(xi, horizon) instead."
                )
            object.__setattr__(self, name, checked_number(name, value))

    @property
    def curve(self) -> ForwardVariance:
        """ξ as a curve, even if it is a number."""
        return self.xi if isinstance(self.xi, ForwardVariance) else ForwardVariance([1], [self.xi])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. `load` gives back exactly the same numbers."""
        content: dict[str, Any] = {"format": _FORMAT, "version": _VERSION}
        content |= {name: getattr(self, name) for name in PARAMETERS}
        if isinstance(self.xi, ForwardVariance):
            content["xi"] = {"times": self.xi.times.tolist(), "values": self.xi.values.tolist()}
        with replacing(Path(path)) as file:
            file.write(json.dumps(content, indent=2).encode() + b"\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote."""
        try:
            content = json.loads(Path(path).read_bytes())
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not a model file, as it is not JSON: {error}.") from None
        try:
            return cls(**_parameters(content))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def checked_model(model: object, name: str = "model") -> RoughBergomi:
    if not isinstance(model, RoughBergomi):
        raise InputError(f"{name} is {model!r}, but must be a RoughBergomi.")
    return model


def _parameters(content: object) -> dict[str, Any]:
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise InputError(f'a model file must hold "format": "{_FORMAT}".')
    if content.get("version") != _VERSION:
        raise InputError(
            f"version is {content.get('version')!r}, but this release reads only version "
            f"{_VERSION}. A later release of gpu-rbergomi may read it."
        )
    if missing := [name for name in PARAMETERS if name not in content]:
        raise InputError(f"the model has no {' and no '.join(missing)}.")
    parameters = {name: content[name] for name in PARAMETERS}
    if isinstance(curve := parameters["xi"], dict):
        if set(curve) != {"times", "values"}:
            raise InputError('xi must be a number, or hold "times" and "values".')
        parameters["xi"] = ForwardVariance(curve["times"], curve["values"])
    return parameters
