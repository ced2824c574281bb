"""The family of models that rough Bergomi belongs to."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from gpu_rbergomi import documents
from gpu_rbergomi.errors import InputError, ModelWarning, warn
from gpu_rbergomi.models import files
from gpu_rbergomi.models.forward_variance import ForwardVariance, as_curve, checked_xi
from gpu_rbergomi.models.kernels import Kernel, PowerKernel
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.models.volatilities import Lognormal, Volatility
from gpu_rbergomi.rules import checked_number


@dataclass(frozen=True)
class VolterraModel:
    """The vol is √ξ(t) · g(t, X(t)), with X(t) = ∫ K(t − s) dW¹(s) and E[g²] = 1.

    Args:
        kernel: K, a `PowerKernel` or an `ExponentialKernel`.
        volatility: g, a `Lognormal`, a `MixedLognormal` or a `Polynomial`.
        rho: With `xi`, as for `RoughBergomi`.

    >>> kernel = PowerKernel(hurst=0.1, shift=0.01)
    >>> VolterraModel(kernel, Lognormal(eta=1.9), rho=-0.8, xi=0.04).parameters()
    {'hurst': 0.1, 'shift': 0.01, 'eta': 1.9, 'rho': -0.8}
    """

    kernel: Kernel
    volatility: Volatility
    rho: float
    xi: float | ForwardVariance

    def __post_init__(self) -> None:
        for name, kind, example in (
            ("kernel", Kernel, "PowerKernel"),
            ("volatility", Volatility, "Lognormal"),
        ):
            if not isinstance(part := getattr(self, name), kind):
                raise InputError(f"{name} is {part!r:.60}, but must be one such as a {example}.")
        object.__setattr__(self, "rho", checked_number("rho", self.rho))
        object.__setattr__(self, "xi", checked_xi(self.xi))
        if not self.kernel.variance(np.ones(1))[0] > 1e-20:
            raise InputError(f"The terms of {self.kernel} cancel, so the kernel is 0.")

    @property
    def curve(self) -> ForwardVariance:
        """ξ as a curve, even if it is a number."""
        return as_curve(self.xi)

    def parameters(self) -> dict[str, float]:
        """All but ξ, by name."""
        return self.kernel.parameters() | self.volatility.parameters() | {"rho": self.rho}

    def with_parameter(self, name: str, value: float) -> Self:
        if name in self.kernel.parameters():
            return replace(self, kernel=self.kernel.with_parameter(name, value))
        if name in self.volatility.parameters():
            return replace(self, volatility=self.volatility.with_parameter(name, value))
        if name != "rho":
            raise InputError(f"The model has no {name}, but only {', '.join(self.parameters())}.")
        return replace(self, rho=value)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. `load` gives back exactly the same numbers."""
        documents.save(path, files.encoded(checked_model(self)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read any model that was saved, a `RoughBergomi` too."""
        with files.opened(path) as parts:
            return cls(**parts)


Model: TypeAlias = RoughBergomi | VolterraModel


def checked_model(model: object, name: str = "model") -> Model:
    """A `VolterraModel` that is rough Bergomi becomes one, and so has its speed and its prices."""
    if not isinstance(model, RoughBergomi | VolterraModel):
        raise InputError(f"{name} is {model!r}, but must be a RoughBergomi or a VolterraModel.")
    if isinstance(model, VolterraModel):
        kernel, volatility = model.kernel, model.volatility
        if type(kernel) is PowerKernel and not kernel.shift and type(volatility) is Lognormal:
            return RoughBergomi(kernel.hurst, volatility.eta, model.rho, model.xi)
    return model


def load_model(path: str | os.PathLike[str]) -> Model:
    return checked_model(VolterraModel.load(path))


def direction(model: Model) -> int:
    """1 if W¹ pushes the vol up at both ends of its range, −1 if down, and 0 if neither.

    Where ρ has that sign, a rising price feeds its own vol, and is no true martingale.
    """
    if isinstance(model, RoughBergomi):
        return 1
    _, weight = model.kernel.own_weights(np.array(1e-3))
    return int(np.sign(weight)) * model.volatility.direction


def warn_of_rho(models: Sequence[Model]) -> None:
    if feeding := [model.rho for model in models if model.rho * direction(model) > 0]:
        rho = max(feeding, key=abs)
        warn(
            f"rho is {rho:g}. {'Above' if rho > 0 else 'Below'} 0 the model's price is not a true "
            "martingale (Gassiat 2019): distrust calls far from the money, and their error bars.",
            ModelWarning,
        )
