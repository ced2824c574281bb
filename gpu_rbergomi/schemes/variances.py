"""The variance processes of many scenarios, as arrays with a row for each."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.schemes.base import Scenario


class Variances(NamedTuple):
    """What decides the paths of V: all of a scenario but ρ."""

    hurst: Floats
    eta: Floats
    maturity: Floats
    flat: Floats
    """ξ, or 0 where it is a curve."""
    curves: dict[ForwardVariance, list[int]]
    """The rows that have each curve."""

    @classmethod
    def distinct(cls, scenarios: Sequence[Scenario]) -> tuple["Variances", Integers]:
        """In the order of their first use, and each scenario's place among them."""
        places: dict[Hashable, int] = {}
        rows: list[tuple[object, ...]] = []
        path_of, curves = [], defaultdict(list)
        for model, maturity, aim in scenarios:
            assert isinstance(model, RoughBergomi)
            # A drift depends on ρ.
            key = model.hurst, model.eta, maturity, model.xi, aim and (aim, model.rho)
            path_of.append(row := places.setdefault(key, len(places)))
            if row == len(rows):
                if is_curve := isinstance(model.xi, ForwardVariance):
                    curves[model.curve].append(row)
                rows.append((model.hurst, model.eta, maturity, 0.0 if is_curve else model.xi))
        hursts, etas, maturities, flat = np.array(rows).T
        return cls(hursts, etas, maturities, flat, curves), np.array(path_of)

    @property
    def log_variance(self) -> Floats:
        """That of ln V at the maturity, in a column."""
        of_volterra = np.exp(2 * self.hurst * np.log(self.maturity))
        return np.asarray(self.eta * self.eta * of_volterra)[:, None]

    def scales(self, steps: Sequence[int]) -> Floats:
        """The slope of ln √V on the Volterra process of unit steps, with a column for each grid."""
        dt = self.maturity[:, None] / steps
        return np.asarray(self.eta[:, None] / 2 * np.exp(self.hurst[:, None] * np.log(dt)))

    def by_step(self, steps: Sequence[int], of_root: bool = False) -> list[Floats]:
        """For each grid, the integral of ξ, or of √ξ, over each step. The finest comes first."""
        averages = (np.sqrt(self.flat) if of_root else self.flat)[:, None].repeat(steps[0], axis=1)
        for curve, rows in self.curves.items():
            averages[rows] = curve.step_averages(self.maturity[rows], steps[0], of_root)
        finest = averages * (self.maturity[:, None] / steps[0])
        return [finest, *(finest.reshape(len(finest), n, -1).sum(axis=2) for n in steps[1:])]

    def evenness(self, forward_variances: Sequence[Floats]) -> Floats:
        """`evenness`, with a column for each grid."""
        if not self.curves:
            return np.ones((len(self.flat), len(forward_variances)))
        steps = [each.shape[1] for each in forward_variances]
        grids = zip(forward_variances, self.by_step(steps, of_root=True), strict=True)
        maturity, power = self.maturity[:, None], self.hurst[:, None] + 0.5
        found = np.column_stack([evenness(*grid, maturity, power) for grid in grids])
        return np.where(self.flat[:, None] > 0, 1.0, found)


def evenness(
    variances: Floats, vols: Floats, maturity: Floats | float, power: Floats | float = 1.0
) -> Floats:
    """The mean of √ξ over a cell as a share of its root mean square. The arguments are the
    integrals of ξ and of √ξ over each cell, in a last axis.

    A cell's increment drives only that share of the price's move, so it multiplies ρ. Cells count
    by their part in the skew: their vol, and this power of the variance that is still to come.
    """
    to_come = variances[..., ::-1].cumsum(axis=-1)[..., ::-1] - variances / 2
    reach = np.exp(power * np.log(to_come))
    roots = np.sqrt(variances * (maturity / variances.shape[-1]))
    return np.asarray(((reach * vols).sum(axis=-1) / (reach * roots).sum(axis=-1)).clip(0, 1))
