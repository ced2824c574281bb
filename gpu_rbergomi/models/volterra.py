"""The family of models that rough Bergomi belongs to."""

import os
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self, TypeAlias

import numpy as np

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_number
from gpu_rbergomi.common.storage import write_whole
from gpu_rbergomi.models import files
from gpu_rbergomi.models.forward_variance import ForwardVariance, as_curve, checked_xi, rolled
from gpu_rbergomi.models.kernels import Kernel, PowerKernel
from gpu_rbergomi.models.leverage import ONE, Leverage
from gpu_rbergomi.models.misfit import Misfit
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.models.volatilities import Lognormal, Volatility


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
            part = getattr(self, name)
            if not isinstance(part, kind):
                raise InputError(f"{name} is {part!r:.60}, but must be one such as a {example}.")
        object.__setattr__(self, "rho", checked_number("rho", self.rho))
        object.__setattr__(self, "xi", checked_xi(self.xi))
        if _cancels(self.kernel):
            raise InputError(f"The terms of {self.kernel} cancel, so the kernel is 0.")

    @property
    def curve(self) -> ForwardVariance:
        """ξ as a curve, even if it is a number."""
        return as_curve(self.xi)

    def parameters(self) -> dict[str, float]:
        """All but ξ, by name. One of the kernel's gets `kernel_` first if its name is taken."""
        others = self.volatility.parameters() | {"rho": self.rho}
        of_kernel = self.kernel.parameters().items()
        return {
            ("kernel_" if name in others else "") + name: value for name, value in of_kernel
        } | others

    def with_parameter(self, name: str, value: float) -> Self:
        return self.with_parameters({name: value})

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """By the names that `parameters` has."""
        names, of_volatility = self.parameters(), self.volatility.parameters()
        if unknown := values.keys() - names.keys():
            raise InputError(f"The model has no {min(unknown)}, but only {', '.join(names)}.")
        of_kernel = zip(self.kernel.parameters(), names, strict=False)  # which come first
        return replace(
            self,
            kernel=self.kernel.with_parameters({o: values[n] for o, n in of_kernel if n in values}),
            volatility=self.volatility.with_parameters(
                {name: values[name] for name in of_volatility if name in values}
            ),
            rho=values.get("rho", self.rho),
        )

    def rolled(self, years: float) -> Self:
        """The model that much later, as its curve rolls: ξ(t) becomes ξ(t + years)."""
        return replace(self, xi=rolled(self.xi, years))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. `load` gives back exactly the same numbers."""
        write_whole(path, files.model_file(checked_model(self)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read any model that was saved with no leverage, a `RoughBergomi` too."""
        with files.opened(path) as parts:
            return cls(**parts)


@lru_cache(maxsize=256)  # for the many models that differ in another part
def _cancels(kernel: Kernel) -> bool:
    return not kernel.variance(np.ones(1))[0] > 1e-20


@dataclass(frozen=True)
class Leveraged:
    """A model whose vol is multiplied by L(t, ln(S / forward)). `calibrate(leverage=True)` fits one
    that gives back the market's quotes.

    Its parameters, and its ξ, are those of the model within it.
    """

    model: "PlainModel"
    leverage: Leverage

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", checked_model(self.model))
        if isinstance(self.model, Leveraged):
            raise InputError("model has a leverage already. Give the one within it: model.model.")
        if not isinstance(self.leverage, Leverage):
            raise InputError(f"leverage is {self.leverage!r:.60}, but must be a Leverage.")

    @property
    def kernel(self) -> Kernel:
        return self.model.kernel

    @property
    def volatility(self) -> Volatility:
        return self.model.volatility

    @property
    def rho(self) -> float:
        return self.model.rho

    @property
    def xi(self) -> float | ForwardVariance:
        return self.model.xi

    @property
    def curve(self) -> ForwardVariance:
        """ξ as a curve. With a leverage, it is no longer the forward variance of the price."""
        return self.model.curve

    def parameters(self) -> dict[str, float]:
        return self.model.parameters()

    def with_parameter(self, name: str, value: float) -> Self:
        return self.with_parameters({name: value})

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        return replace(self, model=self.model.with_parameters(values))

    def rolled(self, years: float) -> Self:
        """The model that much later, as its curve and its leverage roll."""
        return replace(self, model=self.model.rolled(years), leverage=self.leverage.rolled(years))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. `load` gives back exactly the same numbers."""
        write_whole(path, files.model_file(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read any model that was saved. One that had no leverage gets a leverage of 1."""
        model = load_model(path)
        return cls(plain(model), leverage_of(model) or ONE)


PlainModel: TypeAlias = RoughBergomi | VolterraModel
Model: TypeAlias = RoughBergomi | VolterraModel | Leveraged


def plain(model: Model) -> PlainModel:
    """Without any leverage."""
    return model.model if isinstance(model, Leveraged) else model


def leverage_of(model: Model) -> Leverage | None:
    return model.leverage if isinstance(model, Leveraged) else None


def with_leverage(model: Model, leverage: Leverage | None) -> Model:
    """In the place of any that it has."""
    return Leveraged(plain(model), leverage) if leverage else plain(model)


def with_parts(model: Model, **parts: Any) -> Model:
    """`replace`, of the model within any leverage."""
    return with_leverage(replace(plain(model), **parts), leverage_of(model))


def with_misfit(model: Model, misfit: Misfit | None) -> Model:
    """On a copy of its curve. A ξ that is a number can carry none."""
    curve = copy(model.xi)
    if isinstance(curve, float) or curve.misfit is misfit:
        return model
    curve.misfit = misfit
    return with_parts(model, xi=curve)


def checked_model(model: object, name: str = "model") -> Model:
    """A `VolterraModel` that is rough Bergomi becomes one, and so has its speed and its prices."""
    if not isinstance(model, Model):
        is_a_fit = isinstance(getattr(model, "model", None), Model)
        raise InputError(
            f"{name} is {model!r}, but must be a RoughBergomi or a VolterraModel, or a Leveraged."
            + (" Give its model." if is_a_fit else "")
        )
    if isinstance(model, VolterraModel):
        kernel, volatility = model.kernel, model.volatility
        if type(kernel) is PowerKernel and not kernel.shift and type(volatility) is Lognormal:
            return RoughBergomi(kernel.hurst, volatility.eta, model.rho, model.xi)
    return model


def segment_names(model: Model) -> list[str]:
    """Of the numbers that make its ξ."""
    return (
        ["xi"] if isinstance(model.xi, float) else [f"xi_{i}" for i in range(len(model.xi.times))]
    )


def is_segment(name: str) -> bool:
    return name.partition("_")[0] == "xi"


def load_model(path: str | os.PathLike[str]) -> Model:
    with files.opened(path, may_have_leverage=True) as parts:
        return model_of(parts)


def model_of(parts: Mapping[str, Any]) -> Model:
    """From what `files.arguments` gives."""
    arguments = {name: each for name, each in parts.items() if name != "leverage"}
    return with_leverage(checked_model(VolterraModel(**arguments)), parts.get("leverage"))


def closed_forms(model: Model) -> tuple[float, float] | None:
    """H and η, if the kernel is a pure power and the vol one lognormal, as in rough Bergomi.

    X is then self-similar, and the vol's moments have closed forms.
    """
    model = model.model if type(model) is Leveraged else model
    return (model.hurst, model.eta) if isinstance(model, RoughBergomi) else None
