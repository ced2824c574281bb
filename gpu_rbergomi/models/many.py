"""`Models`: a sequence of models that is kept as a column for each parameter."""

import copy
import operator
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, SupportsIndex, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.results import data_frame
from gpu_rbergomi.common.rules import as_floats, check_aligned, checked, did_you_mean
from gpu_rbergomi.models.forward_variance import ForwardVariance, with_values
from gpu_rbergomi.models.rough_bergomi import PARAMETERS, RoughBergomi
from gpu_rbergomi.models.table import NONE, ModelTable
from gpu_rbergomi.models.volterra import Model, checked_model, segment_names, with_parts

if TYPE_CHECKING:
    import pandas as pd


class Models(Sequence[Model]):
    """Many models that are like `model`, but for the parameters that are given.

    Args:
        model: Any model. It supplies what is not given.
        **columns: By the names of `model.parameters()`, a number for each model, or one for all.
            `xi` may instead have a row for each model, with a number for each segment of its curve;
            or a `ForwardVariance` for each, if they have the same times.

    >>> models = Models(RoughBergomi(0.1, 1.9, -0.8, 0.04), eta=[1, 2, 3])
    >>> len(models), models[1]
    (3, RoughBergomi(hurst=0.1, eta=2.0, rho=-0.8, xi=0.04))
    """

    def __init__(self, model: Model, **columns: Any) -> None:
        self._model = checked_model(model)
        if curves := _curves(columns.get("xi")):
            self._model = with_parts(self._model, xi=curves[0])
            columns["xi"] = [curve.values for curve in curves]
        names = [*self._model.parameters(), "xi"]
        for name in columns.keys() - set(names):
            raise InputError(
                f"The model has no {name}, but only {', '.join(names)}.{did_you_mean(name, names)}"
            )
        check_aligned(**columns)
        given = {name: _column(name, column, self._model) for name, column in columns.items()}
        counts = {name: len(each) for name, each in given.items() if each.ndim}
        if len(set(counts.values())) > 1:
            lengths = ", ".join(f"{name} has {count:,}" for name, count in counts.items())
            raise InputError(f"There must be as many of each parameter, but {lengths}.")
        self._count = max(counts.values(), default=1)
        self._columns = {
            name: np.broadcast_to(each, (self._count, *each.shape[1:]))
            for name, each in given.items()
        }
        if not self._are_valid(self._count):
            first = bisect_left(range(self._count), True, key=lambda n: not self._are_valid(n + 1))
            self[first]  # which raises the model's own complaint

    def _are_valid(self, count: int) -> bool:
        """Whether the first so many are. Only a model knows its own rules, so it is asked about the
        rows at the ends of each range: of a parameter, or of a sum such as that of the shares. A 0
        can change the rules, as a shift's does, so rows with other zeros have ranges of their own.
        """
        columns = {name: column[:count] for name, column in self._columns.items() if name != "xi"}
        sums: dict[str, Any] = {}
        zeros = np.zeros(count, np.uint64)
        with np.errstate(invalid="ignore", over="ignore"):
            for name, given_column in columns.items():
                kind = name.partition("_")[0]
                sums[kind] = sums.get(kind, 0) + given_column
                zeros = zeros * np.uint64(3) + (given_column == 0)
        groups = [np.arange(count)] if count else []
        if zeros.any():
            order = np.argsort(zeros, kind="stable")
            groups = np.split(order, np.flatnonzero(np.diff(zeros[order])) + 1)
        ends = {
            int(rows[end(each[rows])])
            for rows in groups
            for each in (*columns.values(), *(sums[n] for n in sums.keys() - columns.keys()))
            for end in (np.argmin, np.argmax)  # which both find a NaN
        }
        with suppress(InputError):
            return len([self[row] for row in ends]) == len(ends)
        return False

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, place: SupportsIndex) -> Model: ...
    @overload
    def __getitem__(self, place: slice | list[int]) -> Self: ...
    def __getitem__(self, place: Any) -> Any:
        """One model; or for a slice, a mask or an array of places, those as `Models`."""
        if isinstance(place, slice) or np.ndim(place):
            some = copy.copy(self)
            some._columns = {name: column[place] for name, column in self._columns.items()}
            some._count = len(np.broadcast_to(0, self._count)[place])
            return some
        row = range(self._count)[operator.index(place)]
        values = {name: column[row] for name, column in self._columns.items()}
        xi = values.pop("xi", None)
        try:
            model = self._model.with_parameters({n: float(each) for n, each in values.items()})
        except InputError as error:
            raise InputError(f"In row {row} of the models, {error}") from None
        return model if xi is None else with_parts(model, xi=self._xi(xi))

    def __iter__(self) -> Iterator[Model]:
        return map(self.__getitem__, range(self._count))

    def _xi(self, values: Floats) -> float | ForwardVariance:
        return with_values(self._model.xi, values) if values.ndim else float(values)

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every parameter, and then each segment of ξ, as the axis of a `jacobian` has them."""
        parameters = self._model.parameters().items()
        columns = {
            name: self._columns.get(name, np.full(self._count, each)) for name, each in parameters
        }
        if any(name.startswith("share") for name in self._columns):  # which move one another
            rows = [each.parameters() for each in self]
            columns = {name: np.array([row[name] for row in rows]) for name in columns}
        values = self._model.curve.values
        xi = self._columns.get("xi", np.broadcast_to(values, (self._count, len(values))))
        if xi.ndim == 1:
            return columns | {"xi": xi}
        return columns | dict(zip(segment_names(self._model), xi.T, strict=True))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each model."""
        return data_frame(self.columns())

    def table(self) -> ModelTable:
        """Rough Bergomi's is made of the columns, with no model made on the way."""
        if not isinstance(self._model, RoughBergomi):
            return ModelTable.of([checked_model(each) for each in self])
        xi = self._columns.get("xi")
        flat = self._model.xi
        level = (
            xi if xi is not None and xi.ndim == 1 else flat if isinstance(flat, float) else np.nan
        )
        parameters = self._model.parameters() | self._columns | {"xi": level}
        rows = np.column_stack(
            [np.broadcast_to(parameters[name], self._count) for name in PARAMETERS]
        )
        table = ModelTable.of_columns(rows.astype(float), {"xi": flat})
        if xi is None or xi.ndim == 1:
            return table
        curves: list[Any] = [self._xi(row) for row in xi]
        return replace(table, curve=np.arange(self._count), curves=curves)

    def __repr__(self) -> str:
        return f"<Models: {self._count:,} that differ in {', '.join(self._columns) or 'nothing'}>"


def _curves(xi: object) -> Sequence[ForwardVariance]:
    """Empty unless that is what it lists."""
    if not isinstance(xi, list | tuple) or not all(isinstance(c, ForwardVariance) for c in xi):
        return ()
    for place, curve in enumerate(xi):
        if not np.array_equal(curve.times, xi[0].times):
            raise InputError(
                f"xi[{place}] has other times than xi[0]. For such curves, make a list of models."
            )
    return xi


def _column(name: str, given: ArrayLike, model: Model) -> Floats:
    if name != "xi":
        values = as_floats(name, given)
        if values.ndim > 1:
            raise InputError(
                f"{name} has the shape {values.shape}, but must have one number for each model."
            )
        return values
    values = checked("xi", given)
    segments = len(model.curve.values)
    if values.ndim > 2 or values.shape[1:] not in [(), (segments,)]:
        raise InputError(
            f"xi has the shape {values.shape}, but must have one number for each model, or a row "
            f"of {segments}: one for each segment of the given model's curve."
        )
    return values[:, 0] if values.ndim > 1 and isinstance(model.xi, float) else values


def checked_models(given: object) -> Sequence[Model]:
    """One, or several."""
    if type(given) is RoughBergomi:
        return [given]
    if isinstance(given, Models):
        return given.table()
    if isinstance(given, ModelTable):
        return given
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        return [checked_model(given)]
    return [
        each if type(each) is RoughBergomi else checked_model(each, f"model[{place}]")
        for place, each in enumerate(given)
    ]


def shape_of(given: object, models: Sequence[Model]) -> tuple[int, ...]:
    """What `checked_models` found adds to a result's: nothing if one was given alone."""
    return (len(models),) if isinstance(given, Iterable) else ()


def kind_of(models: ModelTable) -> set[str]:
    """In words, for each kind that there is. Models of one kind differ only in their numbers."""
    kinds = {
        f"a {type(kernel).__name__} and a {type(volatility).__name__} that have "
        + ", ".join([*kernel.parameters(), *volatility.parameters()])
        for kernel, volatility in models.pairs
    }
    has_rough_bergomi = NONE in models.pair if kinds else len(models)
    kinds = kinds | {"rough Bergomi"} if has_rough_bergomi else kinds
    if not models.leverages:
        return kinds
    return {f"{kind}, with a leverage" for kind in kinds} | (
        set() if all(models.leverages) else kinds
    )
