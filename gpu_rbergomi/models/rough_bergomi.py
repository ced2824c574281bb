"""The rough Bergomi model's parameters."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_number
from gpu_rbergomi.common.storage import write_whole
from gpu_rbergomi.models import files
from gpu_rbergomi.models.forward_variance import ForwardVariance, as_curve, checked_xi, rolled
from gpu_rbergomi.models.kernels import PowerKernel
from gpu_rbergomi.models.volatilities import Lognormal

PARAMETERS = ("hurst", "eta", "rho", "xi")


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
        for name in PARAMETERS[:-1]:
            object.__setattr__(self, name, checked_number(name, getattr(self, name)))
        object.__setattr__(self, "xi", checked_xi(self.xi))

    @property
    def curve(self) -> ForwardVariance:
        """ξ as a curve, even if it is a number."""
        return as_curve(self.xi)

    @property
    def kernel(self) -> PowerKernel:
        """With `volatility`, what makes it a `VolterraModel`."""
        return PowerKernel(self.hurst)

    @property
    def volatility(self) -> Lognormal:
        return Lognormal(self.eta)

    def parameters(self) -> dict[str, float]:
        """All but ξ, by name."""
        return {name: getattr(self, name) for name in PARAMETERS[:-1]}

    def with_parameter(self, name: str, value: float) -> Self:
        return self.with_parameters({name: value})

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        return replace(self, **values)

    def rolled(self, years: float) -> Self:
        """The model that much later, as its curve rolls: ξ(t) becomes ξ(t + years)."""
        return replace(self, xi=rolled(self.xi, years))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. `load` gives back exactly the same numbers."""
        write_whole(path, files.model_file(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote."""
        with files.opened(path) as parts:
            given = parts.pop("kernel").parameters() | parts.pop("volatility").parameters() | parts
            if tuple(given) != PARAMETERS:
                raise InputError("the model is not rough Bergomi. Read it with VolterraModel.load.")
            return cls(**given)
