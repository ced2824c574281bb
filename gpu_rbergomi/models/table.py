"""Many models as columns. All that prices more than one model works on this."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, Integers, distinct_rows
from gpu_rbergomi.common.errors import ModelWarning, warn
from gpu_rbergomi.models.forward_variance import Curves, ForwardVariance
from gpu_rbergomi.models.kernels import Kernel, PowerKernel
from gpu_rbergomi.models.leverage import Leverage
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.models.volatilities import Volatility
from gpu_rbergomi.models.volterra import (
    Leveraged,
    Model,
    VolterraModel,
    closed_forms,
    leverage_of,
    with_leverage,
)

NONE = -1
"""The place of what is not listed. Ask `has_curve` and `has_closed_forms`."""


@dataclass(frozen=True, eq=False)
class ModelTable(Sequence[Model]):
    """Each array has an entry for each model. What cannot be a number is listed once, and the
    models hold its place in the list."""

    hurst: Floats
    eta: Floats
    """These two are the `closed_forms`, or NaN for a model that has none."""
    rho: Floats
    level: Floats
    """ξ, or NaN where it is a curve."""
    curve: Integers
    pair: Integers
    curves: Sequence[ForwardVariance] = ()
    pairs: Sequence[tuple[Kernel, Volatility]] = ()
    leverages: Sequence[Leverage | None] = ()
    """One for each model, or empty if none has one. The columns are of the models within them."""

    @classmethod
    def of(cls, models: Sequence[Model]) -> "ModelTable":
        if type(models) is ModelTable:  # which is far sooner than `isinstance` of a Sequence
            return models
        curves: dict[ForwardVariance, int] = {}
        pairs: dict[tuple[Kernel, Volatility], int] = {}
        rows: list[float] = []
        for model in models:
            hurst_and_eta = closed_forms(model)
            level, curve, pair = np.nan, NONE, NONE
            if not hurst_and_eta:
                pair = pairs.setdefault((model.kernel, model.volatility), len(pairs))
            if isinstance(model.xi, float):
                level = model.xi
            else:
                curve = curves.setdefault(model.xi, len(curves))
            rows += (*(hurst_and_eta or (np.nan, np.nan)), model.rho, level, curve, pair)
        columns = np.array(rows, float).reshape(-1, 6).T.copy()
        places = columns[4:].astype(np.int64)
        numbers = columns[0], columns[1], columns[2], columns[3]
        table = cls(*numbers, places[0], places[1], list(curves), list(pairs))
        if Leveraged in map(type, models):
            table = replace(table, leverages=list(map(leverage_of, models)))
        vars(table)["_models"] = models
        return table

    @classmethod
    def of_columns(cls, columns: Floats, default: Mapping[str, Any]) -> Self:
        """From valid rows of hurst, eta, rho and xi. `default` has the curve for an xi of NaN, and
        any kernel and volatility that are to take the place of hurst and eta."""
        hurst, eta, rho, level = np.array(columns.T, order="C")
        has_curve = np.isnan(level)
        curve = np.where(has_curve, 0, NONE)
        pair = np.full(len(rho), NONE)
        table = cls(hurst, eta, rho, level, curve, pair, [default["xi"]] if has_curve.any() else [])
        if "leverage" in default:
            table = replace(table, leverages=[default["leverage"]] * len(rho))
        if "kernel" not in default:
            return table
        pairs = [(default["kernel"], default["volatility"])]
        unused = np.full(len(rho), np.nan)
        return replace(table, hurst=unused, eta=unused, pair=np.zeros_like(pair), pairs=pairs)

    @cached_property
    def has_curve(self) -> Flags:
        return np.asarray(self.curve != NONE)

    @cached_property
    def has_closed_forms(self) -> Flags:
        """Whether it is rough Bergomi."""
        return np.asarray(self.pair == NONE)

    @property
    def hurst_order(self) -> Floats:
        """Sorts the models by their Hurst exponents, with those that have none last."""
        return np.where(self.has_closed_forms, self.hurst, np.inf) if self.pairs else self.hurst

    def variance_keys(self) -> Floats:
        """A row for each model, which is the same for those that differ only in ρ."""
        columns = self.hurst, self.eta, self.level, self.curve, self.pair
        return np.nan_to_num(np.column_stack(columns))

    def of_xi(self, of_curve: Callable[[ForwardVariance], Any]) -> Floats:
        """Each model's ξ where it is a number, and else this function of its curve."""
        by_curve = np.array([*map(of_curve, self.curves), np.nan])
        return np.where(self.has_curve, by_curve[self.curve], self.level)

    def __len__(self) -> int:
        return len(self.rho)

    def __getitem__(self, place: Any) -> Any:
        return self._models[place]

    def __iter__(self) -> Iterator[Model]:
        return iter(self._models)

    @cached_property
    def _models(self) -> Sequence[Model]:
        kinds = [RoughBergomi if pair == NONE else VolterraModel for pair in self.pair.tolist()]
        models = [kind(*arguments) for kind, arguments in zip(kinds, self.arguments(), strict=True)]
        return list(map(with_leverage, models, self.leverages)) if self.leverages else models

    @property
    def plain(self) -> "ModelTable":
        """Without their leverages."""
        return replace(self, leverages=()) if self.leverages else self

    def arguments(self) -> list[tuple[Any, ...]]:
        """Those that would make each model."""
        columns = self.hurst, self.eta, self.rho, self.level, self.curve, self.pair
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [
            (
                *((hurst, eta) if pair == NONE else self.pairs[pair]),
                rho,
                xi if curve == NONE else self.curves[curve],
            )
            for hurst, eta, rho, xi, curve, pair in rows
        ]

    def only(self, places: Integers) -> "ModelTable":
        """These models, with no more in the lists than they need."""
        curve, curves = _used(self.curve[places], self.curves)
        pair, pairs = _used(self.pair[places], self.pairs)
        hurst, eta, rho, level = (a[places] for a in (self.hurst, self.eta, self.rho, self.level))
        leverages = [self.leverages[place] for place in places] if self.leverages else ()
        return ModelTable(hurst, eta, rho, level, curve, pair, curves, pairs, leverages)

    def kernels(self, places: Integers) -> tuple[list[Kernel], Integers]:
        """The distinct kernels of these models, and which of them each has."""
        pair, hurst = self.pair[places], self.hurst_order[places]
        firsts, key_of = distinct_rows(np.column_stack([pair, hurst]))
        keys = zip(pair[firsts].tolist(), hurst[firsts].tolist(), strict=True)
        return _distinct(
            [PowerKernel(h) if p == NONE else self.pairs[p][0] for p, h in keys], key_of
        )

    def volatilities(self, places: Integers) -> tuple[list[Volatility], Integers]:
        """Likewise, for models that have no closed forms."""
        pairs, pair_of = np.unique(self.pair[places], return_inverse=True)
        return _distinct([self.pairs[pair][1] for pair in pairs.tolist()], pair_of)

    @cached_property
    def all_curves(self) -> Curves:
        return Curves(self.curves)

    def averages(self, places: Integers, edges: Floats, of_root: bool = False) -> Floats:
        """Of ξ, or of √ξ, between the times in each row of `edges`."""
        level = np.sqrt(self.level[places]) if of_root else self.level[places]
        averages = level[:, None].repeat(edges.shape[1] - 1, axis=1)
        if self.curves and (has_curve := self.has_curve[places]).any():
            curve = self.curve[places[has_curve], None]
            averages[has_curve] = self.all_curves.averages(curve, edges[has_curve], of_root)
        return averages

    def total_variance(self, places: Integers, maturity: Floats) -> Floats:
        """The integral of ξ."""
        total = self.level[places] * maturity
        if self.curves and (has_curve := self.has_curve[places]).any():
            curve = self.curve[places[has_curve]]
            total[has_curve] = self.all_curves.integrals(curve, maturity[has_curve])
        return total

    def spreads(self, places: Integers, maturity: Floats) -> Floats:
        """`spread_at` in a row for each, for models that have no closed forms."""
        keys = np.column_stack([self.pair[places], maturity])
        firsts, key_of = distinct_rows(keys)
        spreads = [spread_at(*self.pairs[int(pair)], time) for pair, time in keys[firsts].tolist()]
        return np.reshape(spreads, (-1, 2))[key_of]

    def log_kurtosis(self, places: Integers, maturity: Floats) -> Floats:
        """How far the vol has spread by then. For a lognormal it is the variance of ln V."""
        spread = np.square(self.eta.take(places) * maturity ** self.hurst.take(places))
        if not self.pairs:
            return np.asarray(spread)
        rows = np.flatnonzero(~self.has_closed_forms[places])
        spread[rows] = self.spreads(places[rows], maturity[rows])[:, 1]
        return np.asarray(spread)

    @cached_property
    def direction(self) -> Integers:
        """1 if W¹ pushes the vol up at both ends of its range, −1 if down, and 0 if neither.

        Where ρ has that sign, a rising price feeds its own vol, and is no true martingale.
        """
        by_pair = [
            int(np.sign(kernel.own_weights(np.array(1e-3))[1])) * volatility.direction
            for kernel, volatility in self.pairs
        ]
        return np.array([*by_pair, 1])[self.pair]


@lru_cache(maxsize=1024)  # as a run asks for it to discretise, and again to estimate
def spread_at(kernel: Kernel, volatility: Volatility, time: float) -> tuple[float, float]:
    """The variance of X then, and the vol's `log_kurtosis`."""
    variance = float(kernel.variance(np.array([time]))[0])
    return variance, volatility.log_kurtosis(variance)


def _distinct(parts: Sequence[Any], places: Integers) -> tuple[list[Any], Integers]:
    numbers: dict[Any, int] = {}
    kinds = np.array([numbers.setdefault(part, len(numbers)) for part in parts])
    return list(numbers), kinds[places]


def _used(places: Integers, listed: Sequence[Any]) -> tuple[Integers, list[Any]]:
    used = np.unique(places[places != NONE])
    return np.where(places == NONE, NONE, used.searchsorted(places)), [listed[i] for i in used]


def warn_of_rho(models: Sequence[Model]) -> None:
    table = ModelTable.of(models)
    if not table.pairs and np.maximum.reduce(table.rho, initial=0) == 0:
        return
    feeding = table.rho[table.rho * table.direction > 0]
    if len(feeding):
        rho = feeding[np.abs(feeding).argmax()]
        warn(
            f"rho is {rho:g}. {'Above' if rho > 0 else 'Below'} 0 the model's price is not a true "
            "martingale (Gassiat 2019): distrust calls far from the money, and their error bars.",
            ModelWarning,
        )


def warn_of_misfit(models: ModelTable, row_model: Integers, maturity: Floats) -> None:
    """Of deals that end where the fit of their model was poor."""
    for place, curve in enumerate(models.curves):
        if curve.misfit:
            curve.misfit.warn_at(maturity[models.curve[row_model] == place])
