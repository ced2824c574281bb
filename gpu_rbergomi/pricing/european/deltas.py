"""Strikes given by their delta, solved on the model's own smile."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from gpu_rbergomi.backends.workload import BLOCK_PATHS
from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import checked_option
from gpu_rbergomi.common.rules import LEAST_DELTA, checked, first_index
from gpu_rbergomi.engine.pricer import Accuracy, Purpose
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.european.leveraged import price_rows
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.products.european import Contracts, are_calls

CONVENTIONS = {"d_plus": -0.5, "d_minus": 0.5}
"""The c in −d = k / s + c s, where s = σ√T."""

_DELTAS = Purpose("deltas", "strikes by delta")
# The second is the step in the strike that gives the smile's slope, in deviations.
_MOST_ROUGH_STEPS, _NUDGE = 12, 0.05
_ROUGHLY, _NEAR_ENOUGH = 1e-3, 0.02  # in d


@dataclass(frozen=True)
class DeltaTargets:
    """One entry for each row, flattened. `delta` is NaN where the row has a strike already."""

    delta: Floats
    kind: NDArray[np.str_]
    convention: str

    @classmethod
    def of(cls, delta: Floats, kind: NDArray[np.str_], convention: str) -> Self | None:
        """None if no row has a delta."""
        checked_option("delta_convention", convention)
        return None if np.isnan(delta).all() else cls(delta.ravel(), kind.ravel(), convention)

    @property
    def minus_d(self) -> Floats:
        """A call's delta is N(d). Any other is N(−d), with or without a put's minus sign."""
        is_calls = (self.kind == "call") & (self.delta > 0)
        return np.asarray(np.where(is_calls, -1, 1) * ndtri(np.abs(self.delta)))

    def miss(self, log_strike: Floats, deviation: Floats) -> Floats:
        return log_strike / deviation + CONVENTIONS[self.convention] * deviation - self.minus_d

    def are_missed(self, contracts: Contracts, vol: Floats) -> NDArray[np.bool_]:
        return (
            np.abs(self.miss(contracts.log_strike, vol * np.sqrt(contracts.maturity)))
            > _NEAR_ENOUGH
        )


def checked_deltas(name: str, values: ArrayLike) -> Floats:
    deltas = checked(name, values, "strike_delta")
    tiny = np.abs(deltas) < LEAST_DELTA
    if tiny.any():
        raise InputError(
            f"{name}{first_index(tiny)} is {deltas[tiny][0]:g}, but must be at least "
            f"{LEAST_DELTA:g} in size."
        )
    return deltas


def solve_strikes(
    models: ModelTable, row_model: Integers, contracts: Contracts, targets: DeltaTargets, job: Job
) -> Contracts:
    """By Newton's method: on few paths until it settles, and then once at the accuracy asked for.

    Each row stops by itself, so its strike does not depend on the others.
    """
    accuracy = job.accuracy
    maturity = contracts.maturity
    k = contracts.log_strike.copy()
    solved = np.flatnonzero(~np.isnan(targets.delta))
    start = np.sqrt(models.total_variance(row_model[solved], maturity[solved]))
    k[solved] = start * (targets.minus_d[solved] - CONVENTIONS[targets.convention] * start)
    unit = np.full_like(k, np.nan)
    unit[solved] = start

    def step(rows: Integers, how: Accuracy) -> Floats:
        """Moves those rows' strikes, and returns by how much their d was out."""
        of_rows = DeltaTargets(targets.delta[rows], targets.kind[rows], targets.convention)
        pair = np.array([k[rows], k[rows] + _NUDGE * unit[rows]])
        terms = np.tile(row_model[rows], 2), np.tile(maturity[rows], 2), pair.ravel()
        vol = price_rows(models, *terms, job._replace(accuracy=how)).pricing.estimates.vol.reshape(
            2, -1
        )
        here, beside = of_rows.miss(pair, vol * np.sqrt(maturity[rows]))
        slope = np.maximum((beside - here) / _NUDGE, 0.1)
        # Where there is no vol, the strike is too far out.
        moved = k[rows] - unit[rows] * np.clip(here / slope, -2, 2)
        k[rows] = np.where(np.isnan(moved), 0.7 * k[rows], moved).clip(-50, 50)
        return np.asarray(np.abs(here))

    few = min(accuracy.paths or BLOCK_PATHS, BLOCK_PATHS)
    rough = accuracy.fixed(_DELTAS, paths=few, steps=accuracy.first_steps)
    unsettled = solved
    for _ in range(_MOST_ROUGH_STEPS):
        if len(unsettled):
            unsettled = unsettled[~(step(unsettled, rough) < _ROUGHLY)]
    if accuracy.paths != few and len(solved):
        step(solved, accuracy)

    strike = np.where(np.isnan(targets.delta), contracts.strike, contracts.forward * np.exp(k))
    return replace(contracts, log_strike=k, strike=strike, is_call=are_calls(targets.kind, k))
