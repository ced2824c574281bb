"""A *scenario* is a model up to one maturity: all that the strikes of a smile have in common."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, Integers
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model


@dataclass(frozen=True)
class Scenarios:
    """Each array has a row for each."""

    models: ModelTable
    model: Integers
    """Its place in the table."""
    maturity: Floats
    drift_to: Floats
    """The far log-strike that its paths are sent towards, or 0 for none."""
    breakpoints: Floats | None = None
    """Where its grid is cut to follow the curve, as `cuts.py` gives them. None if nowhere."""

    @classmethod
    def of(cls, model: Model, maturity: float) -> Self:
        """Just one."""
        return cls(ModelTable.of([model]), np.zeros(1, np.int64), np.array([maturity]), np.zeros(1))

    def __len__(self) -> int:
        return len(self.model)

    def only(self, rows: Integers | slice) -> "Scenarios":
        breakpoints = None if self.breakpoints is None else self.breakpoints[rows]
        return Scenarios(
            self.models, self.model[rows], self.maturity[rows], self.drift_to[rows], breakpoints
        )

    def under(self, models: ModelTable) -> "Scenarios":
        """All of them under each of these models in turn."""
        tiled = self.only(np.tile(np.arange(len(self)), len(models)))
        model = np.arange(len(models)).repeat(len(self))
        return Scenarios(models, model, tiled.maturity, tiled.drift_to, tiled.breakpoints)

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        """A cluster's worker is sent only the models that it needs."""
        used, places = np.unique(self.model, return_inverse=True)
        return type(self), (
            self.models.only(used),
            places,
            self.maturity,
            self.drift_to,
            self.breakpoints,
        )

    def one_by_one(self) -> list[tuple[Model, float]]:
        """With their maturities, for a product that takes them so."""
        pairs = zip(self.model.tolist(), self.maturity.tolist(), strict=True)
        return [(self.models[place], maturity) for place, maturity in pairs]

    @cached_property
    def hurst(self) -> Floats:
        return self.models.hurst[self.model]

    @property
    def eta(self) -> Floats:
        return self.models.eta[self.model]

    @property
    def rho(self) -> Floats:
        return self.models.rho[self.model]

    @property
    def pair(self) -> Integers:
        return self.models.pair[self.model]

    @property
    def skew_power(self) -> Floats:
        """The skew grows as this power of the time that is left. It is 1 for a model with no H."""
        return np.asarray(np.fmin(self.hurst + 0.5, 1))

    @property
    def difficulty(self) -> Floats:
        """|ρ| η T^H times the vol, which the noise in a smile roughly follows. A model that has no
        closed forms is taken to have a usual η T^H."""
        vol_of_vol = np.where(
            self.models.has_closed_forms[self.model], self.eta * self.maturity**self.hurst, 2
        )
        vol = np.sqrt(self.models.total_variance(self.model, self.maturity) / self.maturity)
        return np.asarray(np.abs(self.rho) * vol_of_vol * vol)

    @property
    def intervals(self) -> Integers:
        """How many the breakpoints make."""
        if self.breakpoints is None:
            return np.ones(len(self), np.int64)
        return np.asarray(1 + (self.breakpoints < np.inf).sum(axis=1))

    @cached_property
    def has_closed_forms(self) -> Flags:
        """Whether it has them all. Uneven cells are not self-similar, whatever the model."""
        is_rough_bergomi: Flags = self.models.has_closed_forms[self.model]
        return (
            is_rough_bergomi
            if self.breakpoints is None
            else is_rough_bergomi & (self.intervals == 1)
        )
