"""The one way to price again after a move of the spot, of time, of the curve or of the model.

A `Valuation` is some products that have been priced. It prices them again under a table of moves,
on common random numbers. Greeks, shocks and skews are all made from that.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats, Integers, distinct_rows, slices
from gpu_rbergomi.engine.pricer import Purpose
from gpu_rbergomi.models.forward_variance import rolled, shifted, with_values
from gpu_rbergomi.models.jump import after_jump
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Leveraged, Model, is_segment, with_parts
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.products.market import RateMove

GREEKS = Purpose("greeks", "Greeks")
FEWEST_PATHS = 2**10  # for the slopes of the controls
PRICES_AT_ONCE, _KEY_LENGTH = 2**17, 11

Amount: TypeAlias = float | Floats
"""One number, or one for each row."""


class Move(NamedTuple):
    """How things differ from today."""

    spot: Amount = 0.0
    """In its logarithm. The forwards and the smile move with it, and a deal's terms do not."""
    years: Amount = 0.0
    """By which every date draws nearer. It keeps its zero rates."""
    vol: Amount = 0.0
    """A parallel shift of √ξ."""
    parameter: str = ""
    by: Amount = 0.0
    """What is added to that parameter, or to a segment of the curve such as `xi_0`."""
    until: float = np.inf
    """Where the shift of √ξ ends."""
    rolls: bool = False
    """Whether the curve rolls with the date. If not, the model stays as it is."""
    jump: Amount = 0.0
    """Of W¹, which moves the whole future of the vol, by about this share. The spot stays."""
    span: tuple[Amount, Amount] = 0.0, 0.0
    """The first and the last date that the jump is to be right for."""
    along: Amount = 0.0
    """A log-return that has moved the spot along a leverage, which then stays where it was."""
    asset: int | None = None
    """For a basket, the one asset whose spot or model moves. None moves them all."""
    correlation: float = 0.0
    """What is added to that of every two assets."""
    rates: RateMove | None = None
    model: Model | None = None
    """One to take the place of the asset's own. Only exotics take these two."""


class Budget(NamedTuple):
    """Many moved prices go into a Greek, so each gets only a part of its own price's work."""

    purpose: Purpose
    share: float
    fewest: float = 0
    """A moved price gets its own price's paths over `share`, but no fewer than this."""
    halves_easy_grids: bool = False
    """Whether a price that needed only the first grids takes two coarser ones."""
    finer: int = 1
    """An exotic's moved prices take this many times its steps."""

    def paths(self, of_price: Integers | int) -> Integers:
        paths = np.maximum(of_price // self.share, max(self.fewest, FEWEST_PATHS))
        return np.asarray(paths, np.int64)

    def divided(self, purpose: Purpose, by: float) -> Self:
        return self._replace(purpose=purpose, share=self.share * by, fewest=self.fewest / by)


class Valuation(ABC):
    """Its arrays have an entry for each row. The first three may have one that serves all."""

    models: ModelTable
    row_model: Integers
    dates: Floats
    """In a second axis."""
    maturity: Floats
    """Each row's own last date."""
    spot: Amount
    status: NDArray[np.str_]
    cash: Amount = 0.0
    """The part of each value that is known not to move with the spot."""
    vol_steps: Floats
    time_steps: Floats
    """The sizes of move to try, which double: as shares of a usual √ξ, and of the first date. One
    small step suits a price that is smooth on each path."""
    segment_steps: Floats
    """For a part of the curve, where one size must do: a step on each side, or one small one."""
    jump_steps: Floats
    """The same for a jump of W¹."""
    has_spot = True
    """If not, no move of the spot changes its values."""

    budget = Budget(GREEKS, 1)
    """For each price of `reprice`."""
    paths = steps = 0
    """The steps and paths that were spent, where the rows share them."""

    @property
    @abstractmethod
    def value(self) -> Estimate: ...

    @property
    def has_curves(self) -> bool:
        """Whether any of its ξ is not flat, or it has a leverage. Those roll with the date."""
        return bool(self.models.curves or self.models.leverages)

    @property
    def moved_paths(self) -> int:
        """The most that a moved price gets."""
        return self.paths and int(self.budget.paths(self.paths))

    @abstractmethod
    def spot_steps(self) -> tuple[Floats, Floats]:
        """The moves of its logarithm to try, down and up, each of shape (steps, rows)."""

    @abstractmethod
    def reprice(self, moves: Sequence[Move]) -> Estimate:
        """Of shape (moves, rows)."""

    def condensed(self, weight: Floats) -> "tuple[Valuation, Floats]":
        """Rows and weights that give the same Greeks in total, at less cost."""
        return self, weight

    def in_groups(self) -> "Iterator[tuple[Integers | slice, Valuation]]":
        """Its rows, in groups whose models are few enough for each to have a curve of its own."""
        yield slice(None), self

    def on(self, budget: Budget) -> Self:
        other = copy(self)
        other.budget = budget
        return other

    def roughly(self) -> Self:
        """The same with less work, for the moves that only share out a total."""
        return self

    def shocked(self, weight: Floats, spot_moves: Floats, vol_moves: Floats) -> Estimate:
        """The weighted sum of the values, for each move of the spot and each of the vol."""
        totals = Estimate.zeros(len(spot_moves), len(vol_moves))
        for some in slices(len(vol_moves), PRICES_AT_ONCE // (len(spot_moves) * len(weight))):
            moves = [Move(spot, vol=vol) for spot in spot_moves for vol in vol_moves[some]]
            weighted = np.tensordot(self.reprice(moves).parts, weight, (1, 0))
            totals.parts[:, some] = weighted.reshape(totals.parts[:, some].shape)
        return totals


def moved_models(
    models: Sequence[Model], row_model: Integers, moves: Sequence[Move]
) -> tuple[ModelTable, Integers]:
    """The distinct ones, and the place of each move's and row's. Each model is followed by its own
    moved versions, so that they share their paths."""
    names = list(dict.fromkeys(["", *(move.parameter for move in moves)]))
    table = ModelTable.of(models)
    has_curve = table.has_curve[row_model] | bool(table.leverages)
    # A row of numbers for each move and row. Their order is that in which models are sorted.
    keys = np.empty((len(moves), len(row_model), _KEY_LENGTH))
    for key, move in zip(keys, moves, strict=True):
        columns = (
            row_model,
            np.where(move.by != 0, names.index(move.parameter), 0),
            move.vol != 0,
            move.vol,
            move.by,
            np.where(move.vol, move.until, 0),
            move.years * (move.rolls & has_curve),
            move.along,
            move.jump,
            *move.span,
        )
        for place, column in enumerate(columns):
            key[:, place] = column
    rows = keys.reshape(-1, _KEY_LENGTH)
    is_used = rows.any(axis=0) | (np.arange(_KEY_LENGTH) == 0)
    firsts, places = distinct_rows(rows[:, is_used])
    moved_list, shift, roll = [], cache(shifted), cache(rolled)  # for the models that share a curve
    moved = cache(lambda leverage, years, along: leverage.rolled(years).after_return(along))
    for place, parameter, _, vol, by, until, years, along, jump, *span in rows[firsts].tolist():
        model = models[int(place)]
        model = with_parts(model, xi=shift(model.xi, vol, until)) if vol else model
        model = with_parts(model, xi=roll(model.xi, years)) if years else model
        if isinstance(model, Leveraged) and (years or along):
            model = replace(model, leverage=moved(model.leverage, years, along))
        model = after_jump(model, jump, *span) if jump else model
        moved_list.append(nudged(model, names[int(parameter)], by) if by else model)
    return ModelTable.of(moved_list), places.reshape(len(moves), -1)


def nudged(model: Model, parameter: str, by: float) -> Model:
    if is_segment(parameter):
        values = model.curve.values
        values[int(parameter[3:] or 0)] += by
        return with_parts(model, xi=with_values(model.xi, values))
    return model.with_parameter(parameter, model.parameters()[parameter] + by)
