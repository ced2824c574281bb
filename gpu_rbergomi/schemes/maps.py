"""The volatility map's part of a discretisation: each step's level, and its tie to the price.

Every array has a row for each scenario. Its columns are the lengths that its cells have, which are
those of several grids or of the stretches between dates; or else they are the steps themselves.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from gpu_rbergomi.backends.types import UNEVEN_LOGNORMAL, Shape
from gpu_rbergomi.common.arrays import Floats, Integers, distinct_rows, grouped
from gpu_rbergomi.models.kernels import Kernel
from gpu_rbergomi.models.table import NONE
from gpu_rbergomi.models.volatilities import Volatility
from gpu_rbergomi.schemes import extrapolation, shapes
from gpu_rbergomi.schemes.cells import Tie, hidden_part, price_tie
from gpu_rbergomi.schemes.scenarios import Scenarios


class Cells(NamedTuple):
    """What a map is told of the cells, or of the hybrid scheme's steps."""

    dt: Floats
    """For each length."""
    lengths: Integers
    """Which of them each step has."""
    sizes: Floats
    """For each length, X over Y."""
    variances: Floats
    compensators: Floats
    """These two are by step, as in `Driver`."""


class Vols(NamedTuple):
    scales: Floats
    """For each length, the slope of ln √V on Y."""
    levels: Floats
    """By step, as multiples of √(ξ dt)."""
    mean_vols: Floats
    """By step, E[√V] over √ξ. It is NaN where it is not known."""
    mean_variances: Floats | float
    """By step, E[V] over ξ."""
    shape: Shape | None
    """Its constants are for each length."""


class VolatilityMap(Protocol):
    log_variance: Floats
    """ln E[V²] / ξ² at the maturity, in one column. For rough Bergomi it is η² T^(2H)."""

    def vols(self, cells: Cells) -> Vols: ...

    def tie(self, cells: Cells, rho: Floats, steps: Sequence[int]) -> Tie:
        """For each length of cell, which has this ρ and lies on a grid of so many steps."""

    def blends(self, typical: Floats) -> Floats:
        """As `Coupling` has them, from the `Tie.typical` of each grid."""


def volatility_map(scenarios: Scenarios, by_cells: bool) -> VolatilityMap:
    """The scenarios must all have one of the `forms`."""
    if scenarios.pair[0] != NONE:
        return _Shaped(scenarios, by_cells)
    return _Lognormal(scenarios) if scenarios.has_short_cuts[0] else _UnevenLognormal(scenarios)


def forms(scenarios: Scenarios) -> Integers:
    """A number for each, which is the same for those that a back end can simulate together."""
    if (has_short_cuts := scenarios.has_short_cuts).all():
        return np.zeros(len(scenarios), np.int64)
    by_pair = [shapes.form_of(volatility) for _, volatility in scenarios.models.pairs]
    form, size = np.array([*by_pair, (UNEVEN_LOGNORMAL, 1)])[scenarios.pair].T
    return np.where(has_short_cuts, 0, 1000 * scenarios.pieces + 100 * form + size)


class _Lognormal:
    """Rough Bergomi's, whose closed forms give the cell scheme its third step."""

    def __init__(self, scenarios: Scenarios) -> None:
        self._hurst, self._half_eta = scenarios.hurst, scenarios.eta[:, None] / 2
        of_volterra = np.exp(2 * self._hurst * np.log(scenarios.maturity))
        self.log_variance = 4 * self._half_eta**2 * of_volterra[:, None]

    def vols(self, cells: Cells) -> Vols:
        # With s the scale and c the compensator, √V = √ξ exp(s Y − s² c), and Y is normal.
        scales = self._half_eta * cells.sizes
        squares = (scales * scales).take(cells.lengths, axis=1)
        levels = np.exp(-squares * cells.compensators)
        if cells.compensators is cells.variances:
            return Vols(scales, levels, np.sqrt(levels), 1.0, None)
        mean_vols = np.exp(squares * (cells.variances / 2 - cells.compensators))
        mean_variances = np.exp(2 * squares * (cells.variances - cells.compensators))
        return Vols(scales, levels, mean_vols, mean_variances, None)

    def tie(self, cells: Cells, rho: Floats, steps: Sequence[int]) -> Tie:
        return price_tie(self._hurst, self._scales(cells.dt), rho, steps)

    def blends(self, typical: Floats) -> Floats:
        return extrapolation.blends(self._hurst, *typical)

    def _scales(self, dt: Floats) -> Floats:
        """On unit steps."""
        return np.asarray(self._half_eta * np.exp(self._hurst[:, None] * np.log(dt)))


class _UnevenLognormal(_Lognormal):
    """The same as a `Shape`, which lets each length of cell have a tie of its own to the price."""

    def vols(self, cells: Cells) -> Vols:
        vols, (damping, own) = super().vols(cells), self._damping_and_own(cells.dt)
        constants = [vols.scales, damping, own, 1 - damping * damping * (1 + own * own)]
        shape = Shape(UNEVEN_LOGNORMAL, 1, np.stack(constants, axis=-1), cells.variances)
        return vols._replace(shape=shape)

    def tie(self, cells: Cells, rho: Floats, steps: Sequence[int]) -> Tie:
        """The integrals take in the slope b, and so the correction must leave it out."""
        tie, (damping, own) = super().tie(cells, rho, steps), self._damping_and_own(cells.dt)
        assert tie.correction is not None
        slope = np.maximum(damping * own, 1e-9)[..., None]
        correction = tie.correction / (slope * slope) / np.where([True, False, True], slope, 1)
        correction *= (
            slope > 1e-4
        )  # below which it is nothing, and would leave the range of a float
        return tie._replace(rho=rho, own_slope=np.ones_like(rho), correction=correction)

    def _damping_and_own(self, dt: Floats) -> tuple[Floats, Floats]:
        scales, hidden = self._scales(dt), hidden_part(self._hurst)
        own = scales * hidden.own_weight
        damping = np.exp(-0.5 * scales * scales * hidden.variance)
        return np.minimum(damping, 1 / np.hypot(1, own)), own


class _Shaped:
    """Any map, as a `Shape`. A map is an object, which is asked once for all its rows. Each row is
    a matrix of its own to it, so that the row's bits do not depend on the others."""

    def __init__(self, scenarios: Scenarios, by_cells: bool) -> None:
        self._by_cells = by_cells
        self._kernels = scenarios.models.kernels(scenarios.model)
        self._maps = list(grouped(*scenarios.models.volatilities(scenarios.model)))
        self._largest = self._ask(_variance, scenarios.maturity[:, None])
        self.log_variance = np.empty_like(self._largest)
        for volatility, rows in self._maps:
            variances, places = np.unique(self._largest[rows, 0], return_inverse=True)
            kurtoses = np.array([volatility.log_kurtosis(each) for each in variances.tolist()])
            self.log_variance[rows, 0] = kurtoses[places]

    def vols(self, cells: Cells) -> Vols:
        (hidden, own), largest = self._hidden_and_own(cells.dt), self._largest
        form = shapes.form_of(self._maps[0][0])
        variances = cells.variances + hidden.take(cells.lengths, axis=1)
        levels, constants = np.empty_like(variances), np.empty(0)
        for volatility, rows in self._alive(np.column_stack([variances[:, 1:2], largest])[:, 0]):
            levels[rows] = shapes.levels(volatility, variances[rows], largest[rows])
            found = shapes.constants(volatility, hidden[rows], own[rows], largest[rows])
            constants = constants if constants.size else np.empty((len(own), *found.shape[1:]))
            constants[rows] = found
        shape = Shape(*form, constants, cells.variances)
        return Vols(np.ones_like(own), levels, np.nan * levels, 1.0, shape)

    def tie(self, cells: Cells, rho: Floats, steps: Sequence[int]) -> Tie:
        hidden, ones = self._hidden_and_own(cells.dt)[0], np.ones_like(rho)
        typical = np.array([hidden, self.log_variance * hidden / self._largest])
        return Tie(rho, ones, None, ones, typical)

    def blends(self, typical: Floats) -> Floats:
        return extrapolation.shaped_blends(typical[0], typical[1, :, 0])

    def _hidden_and_own(self, dt: Floats) -> Floats:
        """The variance that a cell hides, and the weight of its own normal."""
        if not self._by_cells:
            return np.zeros((2, *dt.shape))
        return self._ask(_hidden_and_own, dt).swapaxes(0, 1)

    def _ask(
        self, question: Callable[[Kernel, tuple[float, ...]], Floats], times: Floats
    ) -> Floats:
        kernels, kernel_of = self._kernels
        firsts, places = distinct_rows(np.column_stack([kernel_of, times]))
        rows = zip(kernel_of[firsts].tolist(), map(tuple, times[firsts].tolist()), strict=True)
        return np.asarray(np.array([question(kernels[place], own) for place, own in rows])[places])

    def _alive(self, second_variances: Floats) -> Iterator[tuple[Volatility, Integers]]:
        """The maps with their rows, and for the hybrid scheme made `alive_at_zero`."""
        for volatility, rows in self._maps:
            if self._by_cells or not shapes.may_die_at_zero(volatility):
                yield volatility, rows
                continue
            for row in rows:
                yield shapes.alive_at_zero(volatility, second_variances[row]), np.array([row])


@lru_cache(maxsize=1024)
def _variance(kernel: Kernel, times: tuple[float, ...]) -> Floats:
    return kernel.variance(np.array(times))


@lru_cache(maxsize=1024)
def _hidden_and_own(kernel: Kernel, dt: tuple[float, ...]) -> Floats:
    return np.array([kernel.hidden_variance(np.array(dt)), kernel.own_weights(np.array(dt))[0]])
