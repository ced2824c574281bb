"""The rough Bergomi model's parameters, and the file that holds them."""

import os
from dataclasses import dataclass
from typing import Any, Self

from gpu_rbergomi import documents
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
        documents.save(path, model_file(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote."""
        with documents.opened(path, _FORMAT, _VERSION, PARAMETERS) as content:
            return cls(**_parameters(content))


def model_file(model: RoughBergomi) -> bytes:
    return documents.encoded(_FORMAT, _VERSION, model_content(model))


def model_content(model: RoughBergomi) -> dict[str, Any]:
    content = {name: getattr(model, name) for name in PARAMETERS}
    if isinstance(model.xi, ForwardVariance):
        content["xi"] = {"times": model.xi.times.tolist(), "values": model.xi.values.tolist()}
    return content


def checked_model(model: object, name: str = "model") -> RoughBergomi:
    if not isinstance(model, RoughBergomi):
        raise InputError(f"{name} is {model!r}, but must be a RoughBergomi.")
    return model


def _parameters(content: dict[str, Any]) -> dict[str, Any]:
    parameters = {name: content[name] for name in PARAMETERS}
    if isinstance(curve := parameters["xi"], dict):
        if set(curve) != {"times", "values"}:
            raise InputError('xi must be a number, or hold "times" and "values".')
        parameters["xi"] = ForwardVariance(curve["times"], curve["values"])
    return parameters
